"""The inner product of V."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, Sparse, as_real, as_states, batches
from romkit.printing import Brief
from romkit.slices import products
from romkit.slices.sliced import Rows, Sliced
from romkit.slices.slicing import Slicing
from romkit.solvers.factorization import Inverse, as_sparse, cholesky, is_symmetric
from romkit.solvers.iterative import by_iteration
from romkit.space.fields import UNNAMED, Field, kept_entries

_PANEL = 16  # rows per sparse product: enough to vectorize, few enough to stay in cache
_LONG = 2_000_000  # unknowns, from which memory counts for more than speed
_ASYMMETRY = 1e-10  # the most that a given matrix may have, relative to a row's largest entry
_SINGULAR = 1e14  # an entry of X⁻¹ diag(X) from which X counts as singular


@dataclass(frozen=True, eq=False)
class InnerProduct(Brief):
    """The inner product of V: ⟨u, v⟩ = uᵀXv, for a symmetric positive definite X. Vectors are rows.

    It is the `product` of a problem, a set of snapshots, a basis or a model.

    Attributes
    ----------
    matrix : sparse array (N, N)
        X.
    name : str
        "h1", "h1_scaled", "h1_semi", "l2", "euclidean" or "custom".
    fields : tuple of Field
        The named parts of a state, whose weights X includes. Empty for one field with no name.

    Examples
    --------
    >>> import romkit
    >>> product = romkit.Snapshots.of([[1.0, 2.0]], product=[9.0, 4.0]).product
    >>> float(product.norms([1.0, 2.0]))
    5.0
    >>> representer = product.riesz([0.0, 1.0])  # of the functional that reads the second entry
    >>> float(product.inner(representer, [1.0, 2.0]))
    2.0
    """

    matrix: Sparse
    name: str = "custom"
    fields: tuple[Field, ...] = field(default=(), compare=False)

    def identity(self) -> object:
        """The norm itself. Its fields only name parts of it."""
        return self.matrix, self.name

    @classmethod
    def euclidean(cls, dim: int) -> Self:
        """The dot product of ℝᴺ."""
        if dim < _LONG:
            return cls(sparse.eye_array(dim, format="csr"), "euclidean")
        starts = np.arange(dim + 1, dtype=np.int32 if dim < 2**31 else np.int64)
        parts = np.broadcast_to(1.0, dim), starts[:-1], starts  # a quarter of the memory
        return cls(sparse.csr_array(parts, (dim, dim)), "euclidean")

    @classmethod
    def of(cls, given: Any, dim: int, what: str = "The inner product") -> Self:
        """A checked product on ℝᴺ from a matrix, a vector of weights, or None (Euclidean)."""
        if given is None:
            return cls.euclidean(dim)
        if isinstance(given, str):
            raise InputError(
                f"{what} is given here as a matrix, weights or a problem's `product`, not as "
                f"'{given}'. A name goes to the problem, as in thermal_block(product='l2')."
            )
        if isinstance(given, cls):
            product = given
        elif sparse.issparse(given):
            as_real(given.tocsr().data, what)
            product = cls(as_sparse(given))
        else:
            dense = as_real(given, what)
            is_vector = dense.size in (dim, max(dense.shape, default=0))
            product = cls(as_sparse(sparse.diags_array(dense.ravel()) if is_vector else dense))
        if product.matrix.shape != (dim, dim):
            rows, columns = product.matrix.shape
            raise InputError(f"{what} is {rows} × {columns}, but a state has {dim} entries.")
        if product is not given:
            product.check(what)
        return product

    def check(self, what: str) -> None:
        """Refuse a matrix that is not symmetric positive definite."""
        refusal = f"{what} must be symmetric positive definite, but it is"
        if not np.isfinite(self.matrix.data).all() or not is_symmetric(self.matrix, _ASYMMETRY):
            raise InputError(f"{refusal} not symmetric, or holds NaN.")
        try:
            probe = self.riesz(self.matrix.diagonal()[None])[0]
        except LinAlgError as error:
            raise InputError(f"{refusal} not positive definite.") from error
        # Rounding can let a singular matrix through Cholesky; its inverse is then enormous.
        if not np.abs(probe).max() < _SINGULAR:
            raise InputError(f"{refusal} singular, as a seminorm with no Dirichlet boundary is.")

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return int(self.matrix.shape[0])

    @property
    def is_diagonal(self) -> bool:
        return self._weights is not None

    def apply(self, vectors: ArrayLike) -> Array:
        """Multiply vectors by the matrix X.

        Parameters
        ----------
        vectors : array_like (…, N)
            One vector v, or rows of them.

        Returns
        -------
        ndarray (…, N)
            Xv for each.
        """
        vectors = as_states(vectors, self.dim)
        if self._weights is not None:
            return vectors * self._weights
        images = np.empty(vectors.shape)
        for index in np.ndindex(vectors.shape[:-1]):
            images[index] = self.matrix @ vectors[index]
        return images

    def riesz(self, functionals: ArrayLike) -> Array:
        """The Riesz representers ω = X⁻¹ℓ of linear functionals, for which ⟨ω, v⟩ = ℓ · v.

        Parameters
        ----------
        functionals : array_like (…, N)
            The coefficients ℓ of one functional, or rows of them.

        Returns
        -------
        ndarray (…, N)
            ω for each.
        """
        functionals = as_states(functionals, self.dim, "The functionals")
        if self._weights is not None and self._weights.min() > 0:
            return functionals / self._weights
        return self._inverse(functionals.reshape(-1, self.dim)).reshape(functionals.shape)

    def inner(self, left: ArrayLike, right: ArrayLike) -> Array:
        """The Gramian ⟨leftᵢ, rightⱼ⟩ of two sets of rows.

        Parameters
        ----------
        left : array_like (k, N) or (N,), or Sliced
            The first set, or one vector.
        right : array_like (m, N) or (N,), or Sliced
            The second set, or one vector.

        Returns
        -------
        ndarray (k, m)
            The inner products. A side that is one vector has no axis.
        """
        if isinstance(left, Sliced) and isinstance(right, Sliced):
            return products.gramian(left, right, self.slices(left.slicing))
        if isinstance(left, Sliced):
            return np.asarray(left @ self.apply(right).T)
        if isinstance(right, Sliced):
            flat = as_states(left, self.dim).reshape(-1, self.dim)
            return self.inner(right, flat).T.reshape((*np.shape(left)[:-1], *right.leading))
        left, right = as_states(left, self.dim), as_states(right, self.dim)
        if left.size < right.size:
            return self.apply(left) @ right.T
        return left @ self.apply(right).T

    def norms(self, vectors: ArrayLike) -> Array:
        """The norms ‖v‖ = √(vᵀXv).

        Parameters
        ----------
        vectors : array_like (…, N) or Sliced
            One vector v, or rows of them.

        Returns
        -------
        ndarray (…)
            ‖v‖ for each.
        """
        if isinstance(vectors, Sliced):
            return products.norms(vectors, self.slices(vectors.slicing))
        vectors = as_states(vectors, self.dim)
        if self._weights is not None:
            return np.asarray(np.sqrt(np.square(vectors) @ self._weights))
        flat = vectors.reshape(-1, self.dim)
        squares = np.empty(len(flat))
        for rows in batches(len(flat), _PANEL):
            columns = np.ascontiguousarray(flat[rows].T)
            squares[rows] = np.einsum("ij,ij->j", columns, self._folded @ columns)
        return np.sqrt(np.maximum(squares, 0.0).reshape(vectors.shape[:-1]))

    def split(self, states: ArrayLike) -> dict[str, Array]:
        """Take states apart into their fields.

        Parameters
        ----------
        states : array_like (…, N)
            One state, or rows of them.

        Returns
        -------
        dict of str to ndarray
            Each field by its name, in the shape that it was read in and with NaN in its gaps.

        Examples
        --------
        >>> import numpy as np, romkit
        >>> sea = romkit.Snapshots.of([[1.0, np.nan, 2.0], [3.0, np.nan, 4.0]])
        >>> sea[0], sea.product.split(sea[0])
        (array([1., 2.]), {'u': array([ 1., nan,  2.])})
        """
        states = as_states(states, self.dim)
        return {each.name: each.values(states) for each in self.fields_or_whole}

    def with_gaps(self, states: ArrayLike) -> Array:
        """Put the gaps back into states.

        Parameters
        ----------
        states : array_like (…, N)
            One state, or rows of them.

        Returns
        -------
        ndarray (…, N + gaps)
            The states at the length that they were read with: NaN stands in each gap.
        """
        leading = np.shape(states)[:-1]
        parts = self.split(states).values()
        return np.concatenate([part.reshape(*leading, -1) for part in parts], axis=-1)

    def without_gaps(self, states: ArrayLike) -> Array:
        """Leave the gaps out of states: the reverse of `with_gaps`.

        Parameters
        ----------
        states : array_like (…, N + gaps) or (…, N)
            One state, or rows of them. States that have no gaps pass as they are.

        Returns
        -------
        ndarray (…, N)
            The entries that are not gaps.

        Raises
        ------
        InputError
            If the states have neither length.
        """
        states = as_real(states, "The states")
        if states.shape[-1:] == (self.dim,):
            return states
        kept = kept_entries(self.fields_or_whole)
        return as_states(states[..., kept] if states.shape[-1:] == kept.shape else states, self.dim)

    @property
    def fields_or_whole(self) -> tuple[Field, ...]:
        return self.fields or (Field(UNNAMED, 0, self.dim),)

    @cached_property
    def by_field(self) -> list[tuple[Field, InnerProduct]]:
        """Where there are several fields, each with its own product, which has no weight."""
        return [
            (each, InnerProduct(self.matrix[each.entries, each.entries] / each.weight, self.name))
            for each in (self.fields if len(self.fields) > 1 else ())
        ]

    def field_norms(self, states: Rows) -> Array:
        """For states (k, N), a column with the norms of each field of `by_field`."""
        norms = [
            own.norms(
                states.entries(each.entries)
                if isinstance(states, Sliced)
                else states[:, each.entries]
            )
            for each, own in self.by_field
        ]
        return np.column_stack([np.empty((len(states), 0)), *norms])

    def weighted(self, weights: Mapping[str, float]) -> Self:
        """The product in which the fields have these weights, in place of their present ones."""
        fields = tuple(replace(each, weight=weights[each.name]) for each in self.fields)
        factors = np.empty(self.dim)
        for old, new in zip(self.fields, fields, strict=True):
            factors[new.entries] = np.sqrt(new.weight / old.weight)
        scaling = sparse.diags_array(factors)
        return replace(self, matrix=as_sparse(scaling @ self.matrix @ scaling), fields=fields)

    def restricted(self, kept: Indices) -> Self:
        """The product of the entries `kept`, in increasing order; the others are held at zero."""
        ends = (np.searchsorted(kept, [each.start, each.stop]).tolist() for each in self.fields)
        fields = tuple(
            Field(each.name, start, stop, each.weight)
            for each, (start, stop) in zip(self.fields, ends, strict=True)
            if start < stop
        )
        return replace(self, matrix=self.matrix[kept][:, kept], fields=fields)

    def probes(self, count: int) -> Array:
        """Seeded random functionals whose squared values at v add up, on average, to ‖v‖² or more.

        vᵀXv is a sum of squares: one of vᵢ ± vⱼ for each entry above the diagonal, and one of vᵢ for
        what those leave of the diagonal. Where they leave less than nothing, the sum is larger.
        """
        random = np.random.default_rng(0)
        pairs = sparse.triu(self.matrix, 1, "coo")
        surplus = 2 * self.matrix.diagonal() - abs(self.matrix).sum(axis=1)
        on_pairs = np.sqrt(np.abs(pairs.data))
        on_diagonal = np.sqrt(np.maximum(surplus, 0.0))
        probes = random.normal(size=(count, self.dim)) * on_diagonal
        for probe in probes:
            weights = random.normal(size=pairs.nnz) * on_pairs
            probe += np.bincount(pairs.row, weights, self.dim)
            probe += np.bincount(pairs.col, weights * np.sign(pairs.data), self.dim)
        return np.asarray(probes / np.sqrt(count))

    def slices(self, slicing: Slicing) -> products.MatrixSlices:
        """X as the workers read it. It is written once for each slicing."""
        if slicing.dim != self.dim:
            raise InputError(f"Expected rows of {self.dim} values, found rows of {slicing.dim}.")
        if (key := (slicing.folder.url, slicing.width)) not in self._slices:
            weights = self._weights
            if weights is None:
                matrix = self.matrix
            elif weights.min() == weights.max() == 1:
                matrix = None  # the identity
            else:
                matrix = weights
            self._slices[key] = products.MatrixSlices(matrix, slicing)
        return self._slices[key]

    @cached_property
    def _slices(self) -> dict[tuple[str, int], products.MatrixSlices]:
        return {}

    @cached_property
    def _weights(self) -> Array | None:
        """The diagonal of X, if X has no other entry."""
        matrix = self.matrix
        if matrix.nnz == self.dim and np.array_equal(matrix.indices, matrix.indptr[:-1]):
            starts = matrix.indptr
            if (starts[1:] > starts[:-1]).all():
                return np.asarray(matrix.data)  # with no copy
        diagonal: Array = matrix.diagonal()
        return diagonal if matrix.nnz == np.count_nonzero(diagonal) else None

    @cached_property
    def _folded(self) -> Sparse:
        """The triangle with the same quadratic form, and half the entries."""
        return as_sparse(sparse.triu(self.matrix) + sparse.tril(self.matrix, -1).T)

    @cached_property
    def _inverse(self) -> Inverse:
        return (self.dim >= _LONG and by_iteration(self.matrix)) or cholesky(self.matrix)

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.matrix, self.name, self.fields)  # the factor stays behind
