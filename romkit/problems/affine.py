"""Linear problems whose operator and load are affine in the parameter."""

from dataclasses import dataclass

from romkit.affine import AffineSum
from romkit.problems.base import Problem, Solver
from romkit.solvers.affine import AffineSolver


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineProblem(Problem):
    """Σ_q a_q(θ) A_q u = Σ_r b_r(θ) f_r."""

    operator: AffineSum
    load: AffineSum

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        return AffineSolver(self.operator, self.load, queries, memory)

    def definition(self) -> object:
        return self.operator, self.load
