"""Sparse direct factorizations: CHOLMOD where the matrix allows, SuperLU otherwise."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.inputs.arrays import Array, Indices, Sparse, as_real
from romkit.solvers.substitution import Substitution, kernels_work

Inverse: TypeAlias = Callable[[Array], Array]
"""Maps right-hand sides (k, N) to solutions (k, N)."""

_SYMMETRIC = 1e-14  # the asymmetry, over a row's largest entry, that is put down to round-off
_STRONG = 0.1  # of its column's sum, which a diagonal entry holds
_PIVOT_THRESHOLD = 0.01  # of its column's largest entry, from which a diagonal one is the pivot
_NO_MEMORY = ("malloc", "memory", "gstrf was called with invalid")  # in SuperLU's errors


def as_sparse(matrix: Any) -> Sparse:
    """A copy in canonical CSR form, with native float64 values and indices, and no stored zeros."""
    given = sparse.csr_array(matrix if sparse.issparse(matrix) else as_real(matrix, "The matrix"))
    index = np.int32 if max(given.nnz, *given.shape) < 2**31 else np.int64
    values = as_real(given.data, "The matrix").copy()
    parts = values, given.indices.astype(index).view(index), given.indptr.astype(index).view(index)
    result = sparse.csr_array(parts, given.shape)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def is_symmetric(matrix: Sparse, tolerance: float = _SYMMETRIC) -> bool:
    """Whether each entry equals its mirror image, relative to the largest of its row."""
    scale = abs(matrix).max(axis=1).toarray()
    return bool(np.all(abs(matrix - matrix.T).max(axis=1).toarray() <= tolerance * scale))


class Cholesky:
    """LLᵀ factorizations of matrices that share a pattern, which is analysed only once.

    `upper` is the upper triangle in canonical CSR form: CHOLMOD's lower triangle by columns.
    """

    def __init__(self, upper: Sparse) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        entries = upper.tocoo()
        rows, columns = (matrix(index.astype(np.int64)) for index in (entries.col, entries.row))
        self._matrix = spmatrix(1.0, rows, columns, tuple(map(int, upper.shape)))
        self._factor = cholmod.symbolic(self._matrix)

    def factorize(self, values: Array) -> Inverse:
        """The inverse, valid until the next call; LinAlgError if not positive definite."""
        from cvxopt import cholmod, matrix

        self._matrix.V = matrix(values)
        try:
            cholmod.numeric(self._matrix, self._factor)
        except ArithmeticError as error:
            raise LinAlgError("the matrix is not positive definite") from error
        except MemoryError:  # CHOLMOD's has no message
            raise _no_memory(self._matrix.size[0]) from None
        return self._solve

    def export(self) -> Inverse:
        """Give up the last factor, as an inverse that is several times faster to apply."""
        from cvxopt import cholmod

        order = self._solve(np.arange(self._matrix.size[0], dtype=float)[None], system=7)[0]
        factor = cholmod.getfactor(self._factor)
        starts, rows, values = (np.asarray(part).ravel() for part in factor.CCS)
        index = np.int32 if len(rows) < 2**31 else np.int64
        lower = sparse.csc_array((values, rows.astype(index), starts.astype(index)), factor.size)
        return Substitution(lower, order.astype(np.intp))

    def _solve(self, loads: Array, system: int = 0) -> Array:
        """CHOLMOD's system 0 is Au = f, and its system 7 applies the ordering."""
        from cvxopt import cholmod, matrix

        columns = matrix(0.0, loads.shape[::-1])
        solutions = np.asarray(columns).T
        solutions[:] = loads
        cholmod.solve(self._factor, columns, sys=system)
        return solutions


def cholesky(matrix: Sparse, reused: bool = True) -> Inverse:
    """The inverse of a symmetric matrix; LinAlgError unless it is positive definite.

    reused: whether it will serve more than a few right-hand sides.
    """
    if not np.all(matrix.diagonal() > 0):
        raise LinAlgError("the matrix is not positive definite")
    upper = as_sparse(sparse.triu(matrix))
    analysed = Cholesky(upper)
    inverse = analysed.factorize(upper.data)
    return analysed.export() if reused and kernels_work() else inverse


class Refactorizer:
    """Inverts one matrix after another. A pattern that definite ones share is analysed once."""

    def __init__(self) -> None:
        self._pattern: Sparse = None
        self._mirrors: Indices | None = None
        self._upper: Indices = np.arange(0)
        self._cholesky: Cholesky | None = None

    def __call__(self, matrix: Sparse) -> Inverse:
        """The inverse of a canonical matrix, valid until the next call; LinAlgError if singular."""
        if self._pattern is None or not _same_pattern(matrix, self._pattern):
            self._analyse(matrix)
        if (matrix.diagonal() > 0).all() and self._is_symmetric(matrix):
            if self._cholesky is None:
                self._cholesky = Cholesky(as_sparse(sparse.triu(self._pattern)))
            with suppress(LinAlgError):
                return self._cholesky.factorize(matrix.data[self._upper])
        return lu(matrix)

    def _analyse(self, matrix: Sparse) -> None:
        """Number the entries, to find those of the upper triangle and each one's mirror image."""
        numbers = np.arange(1.0, matrix.nnz + 1)
        self._pattern = sparse.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape)
        self._upper = as_sparse(sparse.triu(self._pattern)).data.astype(np.intp) - 1
        mirrored = as_sparse(self._pattern.T)
        self._cholesky = None
        is_alike = _same_pattern(mirrored, self._pattern)
        self._mirrors = mirrored.data.astype(np.intp) - 1 if is_alike else None

    def _is_symmetric(self, matrix: Sparse) -> bool:
        if self._mirrors is None:  # an entry may cancel on one side, and be round-off on the other
            return is_symmetric(matrix)
        starts = matrix.indptr[:-1]
        gaps = np.abs(matrix.data - matrix.data[self._mirrors])
        scales = np.maximum.reduceat(np.abs(matrix.data), starts)
        return bool((np.maximum.reduceat(gaps, starts) <= _SYMMETRIC * scales).all())


def _same_pattern(one: Sparse, other: Sparse) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    try:
        cholesky(matrix, reused=False)
    except LinAlgError:
        return False
    return True


def lu(matrix: Sparse, on_diagonal: bool = False) -> Inverse:
    """The inverse of any square matrix; LinAlgError if it is singular, MemoryError if too large.

    on_diagonal: pivot there unless it is zero. That is blind to units, as the largest entry is not.
    """
    from scipy.sparse.linalg import splu

    options: dict[str, Any] = {"diag_pivot_thresh": 0.0 if on_diagonal else 1.0}
    if _has_strong_diagonal(matrix):  # so the pivots stay there, and a symmetric order fills least
        options |= {"permc_spec": "MMD_AT_PLUS_A", "panel_size": 4, "relax": 1}
        options["diag_pivot_thresh"] *= _PIVOT_THRESHOLD
    try:
        factor = splu(matrix.tocsc(), **options)
    except (RuntimeError, MemoryError, SystemError) as error:
        raise _superlu_error(error, matrix.shape[0]) from None

    def inverse(loads: Array) -> Array:
        try:
            return np.asarray(factor.solve(loads.T).T)
        except RuntimeError as error:
            raise _superlu_error(error, loads.shape[1]) from None

    return inverse


def _superlu_error(error: Exception, size: int) -> Exception:
    """SciPy raises RuntimeError both for a singular matrix and for an allocation that fails.

    Beyond 2 GB, SuperLU's count of the missing bytes overflows, and reads as an invalid argument.
    """
    text = str(error).lower()
    if "singular" in text:
        return LinAlgError("the matrix is singular")
    if isinstance(error, MemoryError) or any(each in text for each in _NO_MEMORY):
        return _no_memory(size)
    return error


def _no_memory(size: int) -> MemoryError:
    return MemoryError(f"There is not enough memory to factorize a matrix of {size:,} unknowns.")


def _has_strong_diagonal(matrix: Sparse) -> bool:
    return bool((np.abs(matrix.diagonal()) >= _STRONG * abs(matrix).sum(axis=0)).all())


def factorize(matrix: Sparse) -> Inverse:
    """The inverse by Cholesky if the matrix is symmetric positive definite, else by LU."""
    try:
        return cholesky(matrix) if is_symmetric(matrix) else lu(matrix)
    except LinAlgError:
        return lu(matrix)
