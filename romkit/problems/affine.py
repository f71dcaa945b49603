"""Problems whose equation is known, and so can be projected; and the affine ones among them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from romkit.equations.equation import Equation
from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.problems.base import SOLVER_MEMORY, Problem, Solver, require_problem
from romkit.solvers.affine import AffineSolver
from romkit.solvers.full import FullSolver
from romkit.space.product import InnerProduct


@dataclass(frozen=True, eq=False, kw_only=True)
class EquationProblem(Problem):
    """A problem whose equation is known: M u′ + A(θ)u + N(u, θ) = f(θ, t). Any part may be absent.

    `galerkin` and `weak_greedy` project it. What is not affine, N, is hyper-reduced. It has all the
    members of `Problem`.

    Attributes
    ----------
    outputs : ndarray (o, N) or None
        Linear functionals of the state, as rows.
    output_names : tuple of str
        The name of each output.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.inclusion(8, backend="skfem")
    >>> isinstance(problem, romkit.EquationProblem), isinstance(problem, romkit.AffineProblem)
    (True, False)
    """

    equation: Equation = field(repr=False)
    outputs: Array | None = None
    output_names: tuple[str, ...] = ()

    @property
    def assumptions(self) -> dict[str, str]:
        return dict(self.equation.structure.assumptions)

    def solver(self, queries: int = 1, memory: int = SOLVER_MEMORY) -> Solver:
        return FullSolver(self.equation, self.product)

    def definition(self) -> object:
        equation = self.equation
        steady = equation.operator, equation.load, equation.lifting
        more = equation.stored, equation.initial, equation.integrals
        clock = equation.clock
        mass = equation.mass
        # The shorter forms match the fingerprints in the stores of romkit 0.1.
        if not (equation.stored.terms or equation.initial.terms or equation.integrals):
            if clock is None:
                return (*steady, None)
            is_plain = clock.scheme == "implicit_euler" and clock.signals is None
            if is_plain and [each.text for each in mass.coefficients] == ["1"]:
                return (*steady, mass.terms[0])
        return (*steady, mass, clock, *more)


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineProblem(EquationProblem):
    """A linear problem that is affine in functions of θ: A(θ) = Σ aᵢ(θ) Aᵢ and f(θ) = Σ bⱼ(θ) fⱼ.

    Each term is a fixed matrix or vector times a formula, so a Galerkin model projects it once.

    Attributes
    ----------
    outputs : ndarray (o, N) or None
        Linear functionals of the state, as rows.
    output_names : tuple of str
        The name of each output.

    References
    ----------
    O. Mula and A. Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2: the variational form of the guiding example.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> isinstance(problem, romkit.AffineProblem), problem.output_names
    (True, ('mean',))
    >>> (problem.outputs @ problem.solve([1, 1, 1, 1])).round(3)
    array([0.033])
    """

    # A lower bound of vᵀA(θ)v / ‖v‖², if the user knows one.
    coercivity: Expression | None = field(default=None, repr=False)
    # The error of the coefficient, where the problem stands in for one that is not affine.
    interpolation_error: float | None = field(default=None, repr=False)

    @property
    def operator(self) -> AffineSum:
        return self.equation.operator

    @property
    def load(self) -> AffineSum:
        return self.equation.load

    def solver(self, queries: int = 1, memory: int = SOLVER_MEMORY) -> Solver:
        if self.equation.clock or self.equation.structure.multipliers is not None:
            return super().solver(queries, memory)
        centre = self.parameters.centre
        solve = AffineSolver(self.operator, self.load, queries, memory, centre=centre)
        lifting = self.equation.lifting
        if lifting is None:
            return solve

        def lifted(parameters: Array) -> Array:
            states = lifting.values.vectors(parameters)
            states[:, lifting.free] += solve(parameters)
            return states

        return lifted


def require_equation(problem: Problem) -> EquationProblem:
    """The problem, if it has the operators that a Galerkin projection needs."""
    if not isinstance(problem, EquationProblem):
        raise no_operators(require_problem(problem).name)
    return problem


def weighted_as(problem: EquationProblem, product: InnerProduct) -> EquationProblem:
    """The problem with its fields weighted as in `product`, if the two have the same fields."""
    weights = {each.name: each.weight for each in product.fields}
    own = {each.name: each.weight for each in problem.product.fields}
    if weights == own or weights.keys() != own.keys():
        return problem
    return replace(problem, product=problem.product.weighted(weights))


def no_operators(name: str) -> InputError:
    """The refusal of a Galerkin projection for the problem of this name."""
    return InputError(
        f"A Galerkin model, and so the weak greedy, needs affine operators or a residual, and the "
        f"problem '{name}' has neither. A POD or greedy basis, and a regression on it, need none."
    )
