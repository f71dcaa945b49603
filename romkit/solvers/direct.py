"""One factorization per parameter, with all that the parameters share done once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack

from romkit.inputs.arrays import Array, Sparse
from romkit.solvers.factorization import Cholesky, Inverse, as_sparse, lu
from romkit.solvers.uniqueness import has_null_vector

_DENSE_FROM = 0.4  # the share of entries above which LAPACK beats a sparse factorization


class SharedPattern:
    """Sparse terms on the union of their patterns, so that one product assembles any sum of them."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        self.pattern = as_sparse(sum(map(abs, terms)))
        self.places = _places(self.pattern)
        slots = [np.searchsorted(self.places, _places(term)) for term in terms]
        parts = (
            np.concatenate([term.data for term in terms]),
            np.concatenate(slots),
            np.cumsum([0, *map(len, slots)]),
        )
        self.values = sparse.csc_array(parts, (self.pattern.nnz, len(terms)))
        if self.values.nnz > self.pattern.nnz * len(terms) / 3:
            self.values = self.values.toarray(order="F")

    def assemble(self, weights: Array) -> Sparse:
        return sparse.csr_array(
            (self.values @ weights, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )


def _places(matrix: Sparse) -> Array:
    entries = matrix.tocoo()
    return np.asarray(entries.row.astype(np.int64) * matrix.shape[1] + entries.col)


class DirectSolver:
    """Solves (Σ_q w_q A_q) u = f: by Cholesky on a shared pattern if it can, else by LU."""

    def __init__(self, terms: Sequence[Sparse], symmetric: bool) -> None:
        self._terms, self._symmetric = terms, symmetric

    def inverse(self, weights: Array) -> Inverse:
        """The inverse at one parameter, valid until the next call; LinAlgError if singular."""
        if self._symmetric:
            with suppress(LinAlgError):
                return self._factorize(self._upper.values @ weights)
        return lu(self._assembled(weights))

    def unit_free_inverse(self, weights: Array) -> Inverse:
        """Less stable as a rule, but right where the fields' units mislead the choice of pivots."""
        return lu(self._assembled(weights), on_diagonal=True)

    def solve(self, weights: Array, loads: Array) -> Array:
        """A solution for each row; NaN where the system is singular."""
        solutions = np.full(loads.shape, np.nan)
        for solution, weight, load in zip(solutions, weights, loads, strict=True):
            with suppress(LinAlgError):
                solution[:] = self.inverse(weight)(load[None])
        return solutions

    def is_undetermined(self, weights: Array, inverse: Inverse | None = None) -> bool:
        """Whether the sum is singular to round-off. LinAlgError if it is exactly so."""
        matrix = self._assembled(weights)
        return has_null_vector(matrix, inverse or self.inverse(weights), np.abs(matrix.diagonal()))

    def _assembled(self, weights: Array) -> Sparse:
        return sum(weight * term for weight, term in zip(weights, self._terms, strict=True))

    @cached_property
    def _upper(self) -> SharedPattern:
        return SharedPattern([as_sparse(sparse.triu(term)) for term in self._terms])

    @cached_property
    def _factorize(self) -> Callable[[Array], Inverse]:
        pattern = self._upper.pattern
        if pattern.nnz > _DENSE_FROM * pattern.shape[0] ** 2 / 2:
            return self._dense_cholesky
        return Cholesky(pattern).factorize

    def _dense_cholesky(self, values: Array) -> Inverse:
        matrix = np.zeros(self._upper.pattern.shape)
        matrix.reshape(-1)[self._upper.places] = values
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise LinAlgError("the matrix is not positive definite")
        return lambda loads: lapack.dpotrs(factor, loads.T, lower=True)[0].T
