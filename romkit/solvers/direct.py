"""One factorization per parameter, with all that the parameters share done once."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack

from romkit.arrays import Array, Sparse
from romkit.factorization import Cholesky, Inverse, as_sparse, lu

_DENSE_FROM = 0.4  # the share of entries above which LAPACK beats a sparse factorization


class DirectSolver:
    """Solves (Σ_q w_q A_q) u = f: by Cholesky on a shared pattern if it can, else by LU."""

    def __init__(self, terms: Sequence[Sparse], symmetric: bool) -> None:
        self._terms = terms
        self._size = size = terms[0].shape[0]
        self._symmetric = symmetric
        if not symmetric:
            return
        uppers = [sparse.triu(term, format="coo") for term in terms]
        places = [upper.row.astype(np.int64) * size + upper.col for upper in uppers]
        pattern = as_sparse(sum(abs(upper).tocsr() for upper in uppers))
        entries = pattern.tocoo()
        self._places = entries.row.astype(np.int64) * size + entries.col
        slots = np.searchsorted(self._places, np.concatenate(places))
        starts = np.cumsum([0, *map(len, places)])
        values = np.concatenate([upper.data for upper in uppers])
        # Column q holds A_q on the shared pattern, so that one product assembles the sum.
        self._values = sparse.csc_array((values, slots, starts), (pattern.nnz, len(terms)))
        dense = pattern.nnz > _DENSE_FROM * size**2 / 2
        self._factorize = self._dense_cholesky if dense else Cholesky(pattern).factorize

    def inverse(self, weights: Array) -> Inverse:
        """The inverse at one parameter, valid until the next call; LinAlgError if singular."""
        if self._symmetric:
            with suppress(LinAlgError):
                return self._factorize(self._values @ weights)
        return lu(sum(weight * term for weight, term in zip(weights, self._terms, strict=True)))

    def solve(self, weights: Array, loads: Array) -> Array:
        """A solution for each row of `weights` (k, Q) and `loads` (k, N); NaN where singular."""
        solutions = np.full(loads.shape, np.nan)
        for row in range(len(loads)):
            with suppress(LinAlgError):
                solutions[row] = self.inverse(weights[row])(loads[row : row + 1])
        return solutions

    def _dense_cholesky(self, values: Array) -> Inverse:
        matrix = np.zeros((self._size, self._size))
        matrix.reshape(-1)[self._places] = values
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise LinAlgError("the matrix is not positive definite")
        return lambda loads: lapack.dpotrs(factor, loads.T, lower=True)[0].T
