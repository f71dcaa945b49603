"""Triangular solves for many right-hand sides at once.

CHOLMOD's Python binding solves for one right-hand side at a time, streaming the whole factor from
memory for each. SciPy's kernels for y += Ax go through A once for a whole panel of vectors, row by
row or column by column in order. With y = x and A strictly triangular, that is a substitution.
They are private to SciPy, so they are tried once, and CHOLMOD's own solve stands in if they fail.
"""

from functools import cache

import numpy as np
from scipy import sparse

from romkit.inputs.arrays import Array, Indices, Sparse, batches

_PANEL = 16  # right-hand sides that share one pass through the factor
_FEW = 5  # fewer right-hand sides are quicker one by one


class Substitution:
    """Solves Au = f, given A[order][:, order] = LLᵀ with L in canonical CSC form."""

    def __init__(self, lower: Sparse, order: Indices) -> None:
        size = lower.shape[0]
        diagonal = lower.data[lower.indptr[:-1]]
        values = lower.data / -np.repeat(diagonal, np.diff(lower.indptr))
        values[lower.indptr[:-1]] = 0.0
        # A = (I − S) D (I − S)ᵀ. Read backwards, the columns of S are the rows of a lower triangle.
        strict = sparse.csc_array((values, lower.indices, lower.indptr), lower.shape)
        strict.eliminate_zeros()
        self._forward = strict.indptr, strict.indices, strict.data
        self._backward = (
            strict.nnz - strict.indptr[::-1],
            size - 1 - strict.indices[::-1],
            strict.data[::-1].copy(),
        )
        self._order, self._restore = order, np.argsort(order[::-1])
        self._scale = 1 / diagonal[::-1, None] ** 2

    def __call__(self, loads: Array) -> Array:
        from scipy.sparse._sparsetools import csc_matvec, csc_matvecs, csr_matvec, csr_matvecs

        size = len(self._order)
        solutions = np.empty(loads.shape)
        if len(loads) < _FEW:
            for solution, load in zip(solutions, loads, strict=True):
                vector = np.asarray(load, dtype=float).take(self._order)
                csc_matvec(size, size, *self._forward, vector, vector)
                vector = vector[::-1] * self._scale[:, 0]
                csr_matvec(size, size, *self._backward, vector, vector)
                solution[:] = vector.take(self._restore)
            return solutions
        for rows in batches(len(loads), _PANEL):
            panel = np.ascontiguousarray(loads[rows].T, dtype=float).take(self._order, axis=0)
            csc_matvecs(size, size, panel.shape[1], *self._forward, panel.ravel(), panel.ravel())
            panel = np.ascontiguousarray(panel[::-1] * self._scale)
            csr_matvecs(size, size, panel.shape[1], *self._backward, panel.ravel(), panel.ravel())
            solutions[rows] = panel.take(self._restore, axis=0).T
        return solutions


@cache
def kernels_work() -> bool:
    """Whether this SciPy has the private kernels, and they work in place and in order."""
    lower = np.tril(np.arange(1.0, 17).reshape(4, 4))
    exact = np.arange(4.0 * _FEW).reshape(-1, 4)
    loads = exact @ lower @ lower.T
    try:
        inverse = Substitution(sparse.csc_array(lower), np.arange(4))
        return bool(
            np.allclose(inverse(loads), exact) and np.allclose(inverse(loads[1:]), exact[1:])
        )
    except (ImportError, TypeError, ValueError):
        return False
