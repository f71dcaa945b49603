"""The inner product of V, and orthonormal bases in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.arrays import Array, Indices, Sparse, as_real, batches
from romkit.errors import InputError
from romkit.factorization import Inverse, as_sparse, cholesky, is_symmetric

_NOISE = 2e-15  # what is left of a vector, relatively, after removing a space that holds it
_PANEL = 16  # rows per sparse product: enough to vectorize, few enough to stay in cache


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """⟨u, v⟩ = uᵀXv, for a sparse symmetric positive definite X. Vectors are rows."""

    matrix: Sparse
    name: str = "custom"

    @classmethod
    def euclidean(cls, dim: int) -> Self:
        """The dot product of ℝᴺ."""
        return cls(sparse.eye_array(dim, format="csr"), "euclidean")

    @classmethod
    def of(cls, given: Any, dim: int, what: str = "The inner product") -> Self:
        """A checked product on ℝᴺ from a matrix, a vector of weights, or None (Euclidean)."""
        if given is None:
            return cls.euclidean(dim)
        if isinstance(given, cls):
            product = given
        elif sparse.issparse(given):
            as_real(given.tocsr().data, what)
            product = cls(as_sparse(given))
        else:
            dense = as_real(given, what)
            weights = dense.size == max(dense.shape, default=0)
            product = cls(as_sparse(sparse.diags_array(dense.ravel()) if weights else dense))
        if product.matrix.shape != (dim, dim):
            rows, columns = product.matrix.shape
            raise InputError(f"{what} is {rows} × {columns}, but a state has {dim} entries.")
        if product is not given:
            product.check(what)
        return product

    def check(self, what: str) -> None:
        """Refuse a matrix that is not symmetric positive definite."""
        refusal = f"{what} must be symmetric positive definite, but it is"
        if not np.isfinite(self.matrix.data).all() or not is_symmetric(self.matrix, 1e-10):
            raise InputError(f"{refusal} not symmetric, or holds NaN.")
        try:
            probe = self.riesz(self.matrix.diagonal()[None])[0]
        except LinAlgError as error:
            raise InputError(f"{refusal} not positive definite.") from error
        # Rounding can let a singular matrix through Cholesky; its inverse is then enormous.
        if not np.abs(probe).max() < 1e14:
            raise InputError(f"{refusal} singular, as a seminorm with no Dirichlet boundary is.")

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return int(self.matrix.shape[0])

    def apply(self, vectors: Array) -> Array:
        """The rows Xv, (k, N)."""
        if self._weights is not None:
            return vectors * self._weights
        result = np.empty(vectors.shape)
        for row, vector in enumerate(vectors):
            result[row] = self.matrix @ vector
        return result

    def riesz(self, functionals: Array) -> Array:
        """The representers ω with ⟨ω, v⟩ = ℓ · v, one for each row ℓ."""
        if self._weights is not None and self._weights.min() > 0:
            return functionals / self._weights
        return self._inverse(functionals)

    def inner(self, left: Array, right: Array) -> Array:
        """The Gramian ⟨leftᵢ, rightⱼ⟩."""
        if len(left) < len(right):
            return self.apply(left) @ right.T
        return left @ self.apply(right).T

    def norms(self, vectors: Array) -> Array:
        """‖v‖ for each row."""
        if self._weights is not None:
            return np.asarray(np.sqrt(np.square(vectors) @ self._weights))
        squares = np.empty(len(vectors))
        for rows in batches(len(vectors), _PANEL):
            columns = np.ascontiguousarray(vectors[rows].T)
            squares[rows] = np.einsum("ij,ij->j", columns, self._folded @ columns)
        return np.sqrt(np.maximum(squares, 0.0))

    def gram_schmidt(
        self, vectors: Array, against: Array | None = None, tolerance: float = _NOISE
    ) -> tuple[Array, Indices]:
        """Orthonormalize in order, also against the orthonormal rows `against`.

        Returns the new rows, and which vectors gave them: one that keeps less than `tolerance`
        of its norm is dependent, and is left out.
        """
        start = 0 if against is None else len(against)
        basis = np.empty((start + len(vectors), self.dim))
        if against is not None:
            basis[:start] = against
        kept: list[int] = []
        for index, vector in enumerate(vectors):
            earlier = basis[: start + len(kept)]
            dual = self.matrix @ vector
            norm = original = np.sqrt(max(vector @ dual, 0.0))
            while norm > tolerance * original:  # sweep until one no longer cancels much
                vector = vector - (earlier @ dual) @ earlier
                dual = self.matrix @ vector
                before, norm = norm, np.sqrt(max(vector @ dual, 0.0))
                if norm > 0.5 * before:
                    basis[len(earlier)] = vector / norm
                    kept.append(index)
                    break
        return basis[start : start + len(kept)], np.array(kept, dtype=np.intp)

    def span(self, vectors: Array, against: Array | None = None) -> Array:
        """Orthonormal rows that complete `against` to a basis that also spans `vectors`.

        Much faster than `gram_schmidt`, where order is free. A Gramian resolves six digits of
        the spectrum, so each round peels those off and goes on with the explicit remainder.
        """
        known = [] if against is None or not len(against) else [against]
        start, floor = len(known), 0.0
        if known and len(vectors):
            floor = _NOISE * float(self.norms(vectors).max())

        def remainder(rows: Array) -> Array:
            dual = self.apply(rows) if known else rows
            for part in known:
                rows = rows - (dual @ part.T) @ part
            return rows

        while len(vectors) and sum(map(len, known)) < self.dim:
            for _ in range(2):  # a second sweep, where the first leaves little but its own rounding
                vectors = remainder(vectors)
                squares, directions = np.linalg.eigh(self.inner(vectors, vectors))
                if squares[-1] > (1e9 * floor) ** 2:
                    break
            floor = floor or _NOISE * np.sqrt(max(squares[-1], 0.0))
            sure = squares > max(1e-12 * squares[-1], floor**2)
            if not sure.any():
                break
            rough = remainder((directions[:, sure] / np.sqrt(squares[sure])).T @ vectors)
            known.append(np.linalg.inv(np.linalg.cholesky(self.inner(rough, rough))) @ rough)
            if 1e-12 * squares[-1] < floor**2:  # what is left is resolved, and it is noise
                break
            vectors = directions[:, ~sure].T @ vectors
        return np.vstack([np.empty((0, self.dim)), *known[start:]])

    @cached_property
    def _weights(self) -> Array | None:
        diagonal: Array = self.matrix.diagonal()
        return diagonal if self.matrix.nnz == np.count_nonzero(diagonal) else None

    @cached_property
    def _folded(self) -> Sparse:
        """The triangle with the same quadratic form, and half the entries."""
        return as_sparse(sparse.triu(self.matrix) + sparse.tril(self.matrix, -1).T)

    @cached_property
    def _inverse(self) -> Inverse:
        return cholesky(self.matrix)

    def __reduce__(self) -> tuple[type[Self], tuple[Sparse, str]]:
        return type(self), (self.matrix, self.name)  # the factor stays behind
