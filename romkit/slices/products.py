"""Inner products by slices: ⟨u, v⟩ = Σₛ uₛ · (Xv)ₛ.

The rows of X in a slice reach some entries outside it, its halo. A task reads those too, so X need
not be diagonal, and no task waits for another.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Sparse, batches
from romkit.slices.messages import get, put
from romkit.slices.sliced import Sliced, on_slices
from romkit.slices.slicing import Slicing
from romkit.slices.windows import Window
from romkit.storage.scratch import Scratch

log = logging.getLogger(__name__)

_PAGE = 2048  # values, about the least that a disk reads
_WASTEFUL = 10  # times the slices themselves, from which reading the halos is worth a note
_PANEL = 16  # rows in each sparse product


@dataclass(frozen=True, eq=False)
class MatrixSlice:
    """The rows of X that belong to one slice.

    matrix: those rows, with a column for each entry of the `window`. If X is diagonal it is their
        diagonal, and if X is the identity it is None.
    """

    window: Window
    matrix: Sparse

    def apply(self, values: Array) -> Array:
        """This slice of Xv, for each row v of values in the window."""
        if self.matrix is None:
            return values
        if not sparse.issparse(self.matrix):
            return np.asarray(values * self.matrix)
        images = np.empty((len(values), self.window.width))
        for rows in batches(len(values), _PANEL):
            images[rows] = (self.matrix @ np.ascontiguousarray(values[rows].T)).T
        return images

    def squares(self, values: Array) -> Array:
        """The slice's share of each row's squared norm. It may be negative."""
        return np.asarray(np.vecdot(values[:, : self.window.width], self.apply(values)))


class MatrixSlices:
    """A matrix, or a diagonal, in a scratch file for each slice. None is the identity."""

    def __init__(self, matrix: Sparse | Array | None, slicing: Slicing) -> None:
        self._slicing = slicing
        self._scratch = None if matrix is None else Scratch(slicing.folder)
        if matrix is None or self._scratch is None:
            return
        pages = 0
        for index in range(len(slicing)):
            own = slicing.window(index)
            file = self._scratch.location / str(index)
            rows = matrix[own.start : own.stop]
            if isinstance(rows, np.ndarray):
                put(file, rows)
                continue
            is_outside = (rows.indices < own.start) | (rows.indices >= own.stop)
            halo, places = np.unique(rows.indices[is_outside], return_inverse=True)
            columns = rows.indices - own.start
            columns[is_outside] = own.width + places
            put(file, halo, rows.data, columns, rows.indptr)
            pages += len(np.unique(halo // _PAGE))
        if (waste := pages * _PAGE / slicing.dim) > _WASTEFUL and slicing.width > _PAGE:
            log.warning(
                f"Neighbours in the inner product lie far apart in the states, so a pass by slices "
                f"reads the store about {waste:.0f} times. Renumber the unknowns, lump the product "
                "into weights, or use fewer slices."
            )

    def __getitem__(self, index: int) -> MatrixSlice:
        own = self._slicing.window(index)
        if self._scratch is None:
            return MatrixSlice(own, None)
        first, *rest = get(self._scratch.location / str(index))
        if not rest:
            return MatrixSlice(own, first)
        window = Window(own.start, own.stop, halo=first.astype(np.intp))
        data, columns, row_starts = rest
        parts = data.copy(), columns.astype(np.int32), row_starts.astype(np.int32)
        return MatrixSlice(window, sparse.csr_array(parts, (own.width, len(window))))


def gramian(left: Sliced, right: Sliced, matrix: MatrixSlices | None = None) -> Array:
    """⟨leftᵢ, rightⱼ⟩, on the slices of the first; by default in the Euclidean product."""
    slicing = left.slicing
    is_square = left is right
    if slicing.dim != right.slicing.dim:
        raise InputError(
            f"Expected rows of {right.slicing.dim} values, found rows of {slicing.dim}."
        )
    lefts = on_slices(left, slicing).rows
    rights = on_slices(right, slicing).rows
    parts = MatrixSlices(None, slicing) if matrix is None else matrix

    def share(index: int) -> Array:
        part = parts[index]
        values = rights.within(part.window)
        own = values[:, : part.window.width] if is_square else lefts.within(slicing.window(index))
        return own @ part.apply(values).T

    shape = *left.leading, *right.leading
    return slicing.sum(share).reshape(shape) if lefts.size and rights.size else np.zeros(shape)


def norms(vectors: Sliced, matrix: MatrixSlices) -> Array:
    """‖v‖ for each."""
    rows = vectors.rows

    def share(index: int) -> Array:
        part = matrix[index]
        return part.squares(rows.within(part.window))

    return np.sqrt(np.maximum(rows.slicing.sum(share), 0.0)).reshape(vectors.leading)
