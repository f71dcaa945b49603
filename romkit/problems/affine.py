"""Problems whose equation is known, and so can be projected; and the affine ones among them."""

from dataclasses import dataclass, replace

from romkit.equations.equation import Equation
from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.problems.base import Problem, Solver, require_problem
from romkit.solvers.affine import AffineSolver
from romkit.solvers.full import FullSolver
from romkit.space.product import InnerProduct


@dataclass(frozen=True, eq=False, kw_only=True)
class EquationProblem(Problem):
    """A problem M u′ + A(θ)u + N(u, θ) = f(θ, t), in which any part may be absent.

    `galerkin` and `weak_greedy` project it. What is not affine, N, is hyper-reduced.

    Attributes
    ----------
    outputs : ndarray (o, N) or None
        Linear functionals of the state, called `output_names`.

    Examples
    --------
    >>> import romkit
    >>> isinstance(romkit.inclusion(8), romkit.EquationProblem)
    True
    """

    equation: Equation
    outputs: Array | None = None
    output_names: tuple[str, ...] = ()

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        return FullSolver(self.equation, self.product)

    def definition(self) -> object:
        equation = self.equation
        steady = equation.operator, equation.load, equation.lifting
        more = equation.stored, equation.initial, equation.integrals
        clock, mass = equation.clock, equation.mass
        # What romkit 0.1 could solve keeps the fingerprint that it had.
        if not (equation.stored.terms or equation.initial.terms or equation.integrals):
            if clock is None:
                return (*steady, None)
            is_plain = clock.scheme == "implicit_euler" and clock.signals is None
            if is_plain and [each.text for each in mass.coefficients] == ["1"]:
                return (*steady, mass.terms[0])
        return (*steady, mass, clock, *more)


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineProblem(EquationProblem):
    """A linear problem, whose terms are each a fixed matrix or vector times a formula.

    outputs: linear functionals of the state, as rows, called `output_names`.
    coercivity: a lower bound of vᵀA(θ)v / ‖v‖², if the user knows one.
    interpolation_error: of the coefficient, where the problem stands in for one that is not affine.
    """

    coercivity: Expression | None = None
    interpolation_error: float | None = None

    @property
    def operator(self) -> AffineSum:
        return self.equation.operator

    @property
    def load(self) -> AffineSum:
        return self.equation.load

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        if self.equation.clock or self.equation.multipliers is not None:
            return super().solver(queries, memory)
        centre, lifting = self.parameters.centre, self.equation.lifting
        solve = AffineSolver(self.operator, self.load, queries, memory, centre=centre)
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
    """With the weights that its fields have in this product, if it has them too."""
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
