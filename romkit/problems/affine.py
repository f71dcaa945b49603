"""Linear problems whose operator and load are affine in the parameter."""

from dataclasses import dataclass

from romkit.affine import AffineSum
from romkit.arrays import Array, Indices, Sparse
from romkit.errors import InputError
from romkit.expressions import Expression
from romkit.problems.base import Problem, Solver, require_problem
from romkit.solvers.affine import AffineSolver
from romkit.solvers.stepping import ImplicitEuler


@dataclass(frozen=True, eq=False)
class Lifting:
    """Dirichlet values that are not zero: u = `values`(θ) + a vector with only `free` entries.

    The values are extended inwards orthogonally to all such vectors.
    """

    free: Indices
    values: AffineSum


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineProblem(Problem):
    """Σ_q a_q(θ) A_q u = Σ_r b_r(θ) f_r; with a `lifting`, that is the system of the free entries.

    outputs: linear functionals of the state, as rows, called `output_names`.
    coercivity: a lower bound of vᵀA(θ)v / ‖v‖², if the user knows one.
    interpolation_error: of the coefficient, where the problem stands in for one that is not affine.
    mass: M, for M u′ + A(θ)u = f(θ) from u = 0, in equal implicit Euler steps to the `times`.
    """

    operator: AffineSum
    load: AffineSum
    lifting: Lifting | None = None
    outputs: Array | None = None
    output_names: tuple[str, ...] = ()
    coercivity: Expression | None = None
    mass: Sparse = None
    interpolation_error: float | None = None

    @property
    def time_step(self) -> float:
        """Δt, of a problem with a `mass`."""
        assert self.times is not None
        return float(self.times[0])

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        if self.mass is not None:
            return ImplicitEuler(self.operator, self.load, self.mass / self.time_step, self.steps)
        centre, lifting = self.parameters.centre, self.lifting
        solve = AffineSolver(self.operator, self.load, queries, memory, centre=centre)
        if lifting is None:
            return solve

        def lifted(parameters: Array) -> Array:
            states = lifting.values.vectors(parameters)
            states[:, lifting.free] += solve(parameters)
            return states

        return lifted

    def definition(self) -> object:
        return self.operator, self.load, self.lifting, self.mass


def require_affine(problem: Problem) -> AffineProblem:
    """The problem, if it has the operators that a Galerkin projection needs."""
    if not isinstance(problem, AffineProblem):
        raise no_operators(require_problem(problem).name)
    return problem


def no_operators(name: str) -> InputError:
    """The refusal of a Galerkin projection for the problem of this name."""
    return InputError(
        f"A Galerkin model, and so the weak greedy, needs affine operators, and the problem "
        f"'{name}' has none. A POD or greedy basis, and a regression on it, need none."
    )
