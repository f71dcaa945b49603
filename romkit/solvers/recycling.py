"""A sweep that learns from its own solutions, for systems that conjugate gradients cannot solve.

1. Guess each solution of a panel in the span of the earlier ones.
2. Correct it with one shared factorization and with that span in turn, as two-grid methods do (Dal
   Santo, Deparis, Manzoni and Quarteroni, 2018), while that promises to reach round-off soon.
3. Factorize for the worst of the rest, add what that teaches to the span, and begin again.

Only what is as exact as a factorization would be is kept.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from romkit.inputs.arrays import Array, Indices
from romkit.parametric.affine import AffineSum
from romkit.solvers.factorization import Inverse, factorize
from romkit.solvers.residuals import Residuals
from romkit.solvers.solution_space import SolutionSpace

_WORTH_LEARNING = 100  # the fewest solves for which a space is built
_LARGEST_SPACE = 600  # beyond which a solve in it is no longer cheap
_SMALLEST_SPACE = 50  # with room for fewer vectors, none is built
_SPACE_SHARE = 12  # unknowns for each vector of the space, at least
_MOST_CORRECTIONS = 5  # of one guess
_BEST_GAIN = 30  # of one correction, as a rule
_MISSES_PER_FACTORIZATION = 5  # of a panel, for each factorization before they are tried again
_PATIENCE = 32  # solves with a full space, half of which it must manage


def capacity(size: int, queries: int, memory: int) -> int:
    """How many vectors of this size are worth keeping. They may take up twice their own room."""
    count = min(_LARGEST_SPACE, size // _SPACE_SHARE, memory // (16 * size))
    return count if count >= _SMALLEST_SPACE and queries >= _WORTH_LEARNING else 0


class Recycler:
    """Solves (Σ_q w_q A_q) u = f.

    factorized: gives a checked solution, and the inverse that it came from.
    typical: the weights of the shared factorization.
    factorizations: how many others it has taken.
    """

    def __init__(
        self,
        operator: AffineSum,
        residuals: Residuals,
        factorized: Callable[[Array, Array], tuple[Array, Inverse]],
        typical: Array | None,
        capacity: int,
    ) -> None:
        self._operator, self._residuals, self._factorized = operator, residuals, factorized
        self._typical = typical
        self._diagonals = np.array([each.diagonal() for each in operator.terms])
        varying = [q for q, each in enumerate(operator.coefficients) if each.uses(*each.names)]
        # Scaling all the weights alike only scales the solution.
        directions = varying[1:] if len(varying) == len(operator.terms) else varying
        self._space = SolutionSpace(operator.terms, directions, capacity)
        self.factorizations = self._tried_when_full = self._missed_when_full = 0

    @property
    def pays(self) -> bool:
        """False once the solutions have proved too various."""
        return (
            self._tried_when_full < _PATIENCE or 2 * self._missed_when_full < self._tried_when_full
        )

    def solve(self, weights: Array, loads: Array) -> Array:
        solutions = np.empty(loads.shape)
        rows = np.arange(len(loads))
        while len(rows):
            if len(self._space):
                solutions[rows], excess = self._attempt(weights[rows], loads[rows])
                worst_first = np.argsort(-excess)
                rows = rows[worst_first[: np.count_nonzero(excess > 1)]]
            count = 1 + len(rows) // _MISSES_PER_FACTORIZATION
            new_vectors = []
            if self._space.is_full:
                count = len(rows)
                self._tried_when_full += len(loads)
                self._missed_when_full += count
            for row in rows[:count]:
                solutions[row], inverse = self._factorized(weights[row], loads[row])
                self.factorizations += 1
                if not self._space.is_full:
                    new_vectors.append(self._space.around(solutions[row], inverse))
            if new_vectors:
                self._space.extend(np.vstack(new_vectors))
            rows = rows[count:]
        return solutions

    def _attempt(self, weights: Array, loads: Array) -> tuple[Array, Array]:
        """The best solutions that are cheap, and by what factor each misses round-off."""
        in_space = self._space.inverses(weights)
        rows = np.arange(len(loads))
        solutions = in_space(loads, rows)
        excess = np.empty(len(loads))
        before = np.full(len(loads), np.inf)

        def residuals_of(rows: Indices) -> Array:
            return np.array([self._residuals.of(weights[k], loads[k], solutions[k]) for k in rows])

        for remaining in range(_MOST_CORRECTIONS, -1, -1):
            residuals = residuals_of(rows)
            for k, residual in zip(rows, residuals, strict=True):
                excess[k] = self._residuals.excess(weights[k], loads[k], solutions[k], residual)
            gains = before[rows] / excess[rows]
            before[rows] = excess[rows]
            hoped_gain = np.minimum(gains, _BEST_GAIN) ** remaining
            is_promising = (excess[rows] > 1) & (hoped_gain > excess[rows])
            rows, residuals = rows[is_promising], residuals[is_promising]
            if not len(rows) or self._shared is None:
                break
            scales = np.sqrt(
                np.abs(self._typical @ self._diagonals / (weights[rows] @ self._diagonals))
            )
            scales[~np.isfinite(scales)] = 1.0
            solutions[rows] += scales * self._shared(scales * residuals)
            solutions[rows] += in_space(residuals_of(rows), rows)
        return solutions, excess

    @cached_property
    def _shared(self) -> Inverse | None:
        if self._typical is None:
            return None
        try:
            return factorize(self._operator.combine(self._typical))
        except LinAlgError:
            return None
