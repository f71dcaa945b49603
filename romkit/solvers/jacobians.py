"""The Jacobian of an integral, as one sparse product from its slopes at the quadrature points."""

from functools import cached_property

import numpy as np
from scipy import sparse

from romkit.equations.integrals import Integral
from romkit.inputs.arrays import Array, Indices, Sparse

_MOST_PRODUCTS = 10**7  # of two shape functions at a point: some 0.6 GB while they are sorted
_WORTH_PREPARING = 8  # Jacobians, which cost about as much as the preparation


class Jacobians:
    """The Jacobians of an integral on the `free` entries, at one state after another."""

    def __init__(self, integral: Integral, free: Indices) -> None:
        self._integral = integral
        self._free = free
        self._count = 0

    def __call__(self, row: Array, state: Array) -> Sparse:
        self._count += 1
        if self._count <= _WORTH_PREPARING or self._prepared is None:
            own = self._integral.jacobian(row, state)
            free = self._free
            return own if len(free) == own.shape[0] else own[free][:, free]
        pattern, products = self._prepared
        values = products @ self._integral.slopes(row, state).ravel()
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _prepared(self) -> tuple[Sparse, Sparse] | None:
        """The pattern, and the matrix from the slopes to its entries; None if that is too large."""
        own = self._integral.restricted(self._free)
        size = len(self._free)
        pairs = [(own.tests[a], own.trials[b]) for a, b in own.integrand.pairs]
        counts = [np.diff(test.indptr) * np.diff(trial.indptr) for test, trial in pairs]
        if not 0 < sum(int(each.sum()) for each in counts) <= _MOST_PRODUCTS:
            return None
        places, values = [], []
        for (test, trial), count in zip(pairs, counts, strict=True):
            points = np.repeat(np.arange(len(count)), count)
            within = np.arange(len(points)) - (np.cumsum(count) - count)[points]
            left, right = np.divmod(within, np.diff(trial.indptr)[points])
            left, right = left + test.indptr[points], right + trial.indptr[points]
            places.append(test.indices[left].astype(np.int64) * size + trial.indices[right])
            values.append(test.data[left] * trial.data[right] * own.weights[points])
        entries, slots = np.unique(np.concatenate(places), return_inverse=True)
        starts = np.append(0, np.cumsum(counts))
        products = sparse.csc_array(
            (np.concatenate(values), slots, starts), (len(entries), len(starts) - 1)
        )
        pattern = sparse.csr_array((np.ones(len(entries)), np.divmod(entries, size)), (size, size))
        return pattern, products
