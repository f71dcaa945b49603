"""The check that stands between a solver and the store.

A norm of the residual sees only the largest field of a state: beside a temperature of 300 K, a
concentration of 1e-9 may be all wrong. So each equation is also held to the size of its own terms
(Oettli and Prager, 1964), which no choice of units changes.
"""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from romkit.inputs.arrays import Array, Sparse
from romkit.solvers.factorization import Inverse

log = logging.getLogger(__name__)

BACKWARD_ERROR = 1e-12
"""The largest ‖f − Au‖ / (‖A‖‖u‖ + ‖f‖) accepted."""

RELATIVE_RESIDUAL = 1e-4
"""The largest ‖f − Au‖ / ‖f‖ accepted: a singular system has a small backward error too."""

EQUATION_ERROR = 1e-13
"""The |f − Au|ᵢ / (|A||u| + |f|)ᵢ below which the equation i holds to round-off."""

NEARLY_EXACT = 100 * EQUATION_ERROR
"""An equation's error within which another factorization is not worth its time."""

DOUBTFUL = 1e-8
"""An equation's error from which its unknown may have no right digit."""

_AS_FACTORIZED = 2e-15  # ‖f − Au‖ over ‖|A||u| + |f|‖
_UNDERFLOW = 1e-280  # an equation whose terms are smaller has lost its digits, and reads 0 = 0


class Residuals:
    """Measures how well a u solves (Σ_q w_q A_q) u = f, without assembling the sum."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        self._norms = np.array([abs(term).sum(axis=1).max() for term in terms])
        self._diagonals = np.array([np.abs(term.diagonal()) for term in terms])
        if np.count_nonzero(self._diagonals) < self._diagonals.size / 8:
            self._diagonals = sparse.csr_array(self._diagonals)
        # A(θ)u is the terms' non-empty rows applied to u, then weighted and added into place.
        supports = [np.flatnonzero(np.diff(term.indptr)) for term in terms]
        parts = [term[rows] for rows, term in zip(supports, terms, strict=True)]
        self._stacked = sparse.vstack(parts, "csr")
        self._stacked_sizes = sparse.csr_array(
            (np.abs(self._stacked.data), self._stacked.indices, self._stacked.indptr),
            self._stacked.shape,
        )
        owners = np.repeat(np.arange(len(terms)), list(map(len, supports)))
        places = np.concatenate(supports), np.arange(len(owners))
        self._owners = sparse.csr_array((owners, places), (terms[0].shape[0], len(owners)))
        self._spread = self._owners.astype(float)

    def of(self, weights: Array, load: Array, solution: Array) -> Array:
        """f − Au."""
        return load - self._weighted(weights, self._stacked @ solution)

    def is_exact(self, weights: Array, load: Array, solution: Array) -> bool:
        """Whether it is at round-off in norm, and in every equation."""
        case = weights, load, solution, self.of(weights, load, solution)
        return self.is_small(*case) and self.holds_everywhere(*case)

    def refined(
        self, inverse: Inverse, weights: Array, load: Array, start: Array | None = None
    ) -> tuple[Array, float]:
        """A solution, refined while that helps (Skeel, 1980), and its worst equation's error.

        That is infinite if the norm of the residual is too large, unless the units alone make it so:
        every equation holds, and one more correction would change none of its terms.
        """
        solution = inverse(load[None])[0] if start is None else start
        before = np.inf
        while True:
            residual = self.of(weights, load, solution)
            worst = self.worst_equation(weights, load, solution, residual)
            if not EQUATION_ERROR / 10 < worst < before / 2:
                break
            solution = solution + inverse(residual[None])[0]
            before = worst
        if self.is_small(weights, load, solution, residual):
            return solution, worst
        changes = self._sizes(weights, 0 * load, inverse(residual[None])[0]) - _UNDERFLOW
        is_settled = (changes <= DOUBTFUL * self._sizes(weights, load, solution)).all()
        return solution, worst if worst <= NEARLY_EXACT and is_settled else np.inf

    def is_small(self, weights: Array, load: Array, solution: Array, residual: Array) -> bool:
        """Whether the residual is at round-off in norm."""
        scale = np.abs(weights) @ self._norms * norm(solution) + norm(load)
        return bool(norm(residual) <= min(BACKWARD_ERROR * scale, RELATIVE_RESIDUAL * norm(load)))

    def holds_everywhere(
        self, weights: Array, load: Array, solution: Array, residual: Array
    ) -> bool:
        """Whether every equation holds to round-off."""
        # The diagonal's share of |A||u| is cheap, and enough unless the solution changes sign.
        least_sizes = np.abs(weights) @ self._diagonals * np.abs(solution)
        if (np.abs(residual) <= EQUATION_ERROR * least_sizes).all():
            return True
        return self.worst_equation(weights, load, solution, residual) <= EQUATION_ERROR

    def worst_equation(
        self, weights: Array, load: Array, solution: Array, residual: Array
    ) -> float:
        """The largest |f − Au|ᵢ / (|A||u| + |f|)ᵢ."""
        return float((np.abs(residual) / self._sizes(weights, load, solution)).max())

    def excess(self, weights: Array, load: Array, solution: Array, residual: Array) -> float:
        """By what factor it is worse than a factorization would leave it, in norm or in any equation."""
        sizes = self._sizes(weights, load, solution)
        allowed = min(_AS_FACTORIZED * norm(sizes), RELATIVE_RESIDUAL * norm(load)) + _UNDERFLOW
        worst = np.max([norm(residual) / allowed, (np.abs(residual) / sizes).max() / NEARLY_EXACT])
        return float(np.fmin(worst, np.inf))

    def _sizes(self, weights: Array, load: Array, solution: Array) -> Array:
        """|A||u| + |f|, and never zero."""
        sizes = self._weighted(np.abs(weights), self._stacked_sizes @ np.abs(solution))
        return np.asarray(sizes + np.abs(load) + _UNDERFLOW)

    def _weighted(self, weights: Array, images: Array) -> Array:
        if len(weights) == 1 and len(images) == self._spread.shape[0]:
            return np.asarray(weights[0] * images)
        self._spread.data = weights.take(self._owners.data)
        return np.asarray(self._spread @ images)


def note_doubtful() -> None:
    """Say that some equation errs by more than DOUBTFUL, however it is solved."""
    log.warning(
        "Some equations hold only beside the size of the whole solution. That is harmless "
        "where a field should be zero; if it is only small, give it units that make it larger."
    )
