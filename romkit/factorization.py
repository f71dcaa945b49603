"""Sparse direct factorizations: CHOLMOD where the matrix allows, SuperLU otherwise."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.arrays import Array, Sparse

Inverse: TypeAlias = Callable[[Array], Array]
"""Maps right-hand sides (k, N) to solutions (k, N)."""


def as_sparse(matrix: object) -> Sparse:
    """A copy in canonical CSR form, with no stored zeros."""
    result = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def is_symmetric(matrix: Sparse, tolerance: float = 1e-14) -> bool:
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
        return self._solve

    def _solve(self, loads: Array) -> Array:
        from cvxopt import cholmod, matrix

        columns = matrix(0.0, loads.shape[::-1])
        solutions = np.asarray(columns).T
        solutions[:] = loads
        cholmod.solve(self._factor, columns)
        return solutions


def cholesky(matrix: Sparse) -> Inverse:
    """The inverse of a symmetric matrix; LinAlgError unless it is positive definite."""
    if not np.all(matrix.diagonal() > 0):
        raise LinAlgError("the matrix is not positive definite")
    upper = as_sparse(sparse.triu(matrix))
    return Cholesky(upper).factorize(upper.data)


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    try:
        cholesky(matrix)
    except LinAlgError:
        return False
    return True


def lu(matrix: Sparse) -> Inverse:
    """The inverse of any square matrix; LinAlgError if it is singular."""
    from scipy.sparse.linalg import splu

    try:
        factor = splu(matrix.tocsc())
    except RuntimeError as error:
        raise LinAlgError("the matrix is singular") from error
    return lambda loads: factor.solve(loads.T).T


def factorize(matrix: Sparse) -> Inverse:
    """The inverse by Cholesky if the matrix is symmetric positive definite, else by LU."""
    try:
        return cholesky(matrix) if is_symmetric(matrix) else lu(matrix)
    except LinAlgError:
        return lu(matrix)
