"""The check that stands between a solver and the store."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from romkit.arrays import Array, Mask, Sparse

BACKWARD_ERROR = 1e-12
"""The largest ‖f − Au‖ / (‖A‖‖u‖ + ‖f‖) accepted."""

RELATIVE_RESIDUAL = 1e-4
"""The largest ‖f − Au‖ / ‖f‖ accepted: a singular system has a small backward error too."""


class ResidualCheck:
    """Tells which u solve (Σ_q w_q A_q) u = Σ_r g_r f_r, without assembling the sum."""

    def __init__(self, terms: Sequence[Sparse], loads: Array) -> None:
        self._loads = loads
        self._norms = np.array([abs(term).sum(axis=1).max() for term in terms])
        # A(θ)u is the terms' non-empty rows applied to u, then weighted and added into place.
        supports = [np.flatnonzero(np.diff(term.indptr)) for term in terms]
        parts = [term[rows] for rows, term in zip(supports, terms, strict=True)]
        self._stacked = sparse.vstack(parts, "csr")
        self._row_sums = abs(self._stacked).sum(axis=1)
        owners = np.repeat(np.arange(len(terms)), list(map(len, supports)))
        places = np.concatenate(supports), np.arange(len(owners))
        self._spread = sparse.csr_array((owners, places), (loads.shape[1], len(owners)))

    def __call__(
        self, weights: Array, load_weights: Array, solutions: Array, *, by_row: bool = False
    ) -> Mask:
        """One solution at a time, which keeps its vectors in the cache.

        by_row: also with each equation scaled to a unit row. A factorization is blind to such
            scales; an iteration is not, and would see only the huge rows of a penalty method.
        """
        accurate, spread = np.empty(len(solutions), dtype=bool), self._spread.copy()
        for index, (weight, solution) in enumerate(zip(weights, solutions, strict=True)):
            spread.data = weight.take(self._spread.data)
            load, size = load_weights[index] @ self._loads, norm(solution)
            residual, load_norm = load - spread @ (self._stacked @ solution), norm(load)
            scale = np.abs(weight) @ self._norms * size + load_norm
            allowed = np.minimum(BACKWARD_ERROR * scale, RELATIVE_RESIDUAL * load_norm)
            accurate[index] = norm(residual) <= allowed
            if by_row:
                np.abs(spread.data, out=spread.data)
                residual /= spread @ self._row_sums
                accurate[index] &= norm(residual) <= BACKWARD_ERROR * size
        return accurate
