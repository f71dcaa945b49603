"""The user's own mesh, of any kinds of cell, in the arrays that VTK describes it with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Indices, Mask

VERTEX = 1
POLYHEDRON = 42

_SAME_POINT = 1e-6  # a distance, over the mesh's extent, that single precision may account for

# By dimension: the type of a box, and its corners in VTK's order, with the fastest axis last.
_BOXES = {
    1: (3, ["0", "1"]),
    2: (9, ["00", "01", "11", "10"]),
    3: (12, ["000", "001", "011", "010", "100", "101", "111", "110"]),
}


@dataclass(frozen=True, eq=False)
class VtkMesh:
    """Cell c has the VTK type `types[c]`, and the `points` `connectivity[offsets[c]:offsets[c + 1]]`.

    faces: where there are polyhedra, four arrays: the offsets and the connectivity of the faces,
        and the offsets and the faces of the cells.
    homes: for each point, a simplex of romkit's own mesh that holds it. None if the points, in
        order, are the nodes of the fields on them.
    """

    points: Array
    types: Indices
    offsets: Indices
    connectivity: Indices
    faces: tuple[Indices, ...] = ()
    homes: Indices | None = None

    @classmethod
    def uniform(cls, points: Array, kind: int, cells: Indices) -> Self:
        """Cells of one type, each a row. Points in fewer than three dimensions are padded."""
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        offsets = cells.shape[1] * np.arange(len(cells) + 1)
        return cls(padded, np.full(len(cells), kind), offsets, cells.ravel())

    @classmethod
    def cloud(cls, points: Array) -> Self:
        """Points alone, each in a cell of its own so that ParaView shows it."""
        return cls.uniform(points, VERTEX, np.arange(len(points))[:, None])

    @classmethod
    def structured(cls, points: Array) -> Self:
        """Lines, quadrilaterals or hexahedra between points (…, d) that are indexed like a grid."""
        numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1]).squeeze()
        flat = points.reshape(-1, points.shape[-1])
        if not numbers.ndim:
            return cls.cloud(flat)
        kind, corners = _BOXES[numbers.ndim]
        ends = slice(None, -1), slice(1, None)
        cells = [numbers[tuple(ends[int(side)] for side in corner)].ravel() for corner in corners]
        return cls.uniform(flat, kind, np.column_stack(cells))

    @classmethod
    def joined(cls, parts: Sequence[Self], share_points: bool = False) -> Self:
        """The cells of them all; and their points too, unless each has the same ones."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(0 if share_points else len(each.points) for each in parts)])
        cells = _stacked([(each.offsets, each.connectivity) for each in parts], firsts)
        faces: tuple[Indices, ...] = ()
        if any(each.faces for each in parts):
            none = np.arange(0)
            lists = [each.faces or (np.arange(1), none, 0 * each.offsets, none) for each in parts]
            first_faces = np.cumsum([0, *(len(each[0]) - 1 for each in lists)])
            faces = _stacked([each[:2] for each in lists], firsts)
            faces += _stacked([each[2:] for each in lists], first_faces)
        points = parts[0].points if share_points else np.vstack([each.points for each in parts])
        return cls(points, np.concatenate([each.types for each in parts]), *cells, faces)

    def with_cells(self, kept: Mask) -> Self:
        """Only these cells, and all the points."""
        if kept.all():
            return self
        cells = np.flatnonzero(kept)
        faces = self.faces and (*self.faces[:2], *gathered(self.faces[2], self.faces[3], cells))
        lists = gathered(self.offsets, self.connectivity, cells)
        return type(self)(self.points, self.types[cells], *lists, faces)

    @property
    def sizes(self) -> Indices:
        """The number of points of each cell."""
        return np.diff(self.offsets)

    def rows(self, cells: Indices) -> Indices:
        """The points of these cells, which must all have as many."""
        size = self.offsets[cells[0] + 1] - self.offsets[cells[0]]
        return self.connectivity[self.offsets[cells, None] + np.arange(size)]

    def equals(self, other: "VtkMesh", cells: bool = True) -> bool:
        """Whether the points are the same, up to single precision, and if asked the cells too."""
        if other is self:
            return True
        if other.points.shape != self.points.shape:
            return False
        if cells and not np.array_equal(self.connectivity, other.connectivity):
            return False
        extent = np.ptp(self.points, axis=0).max()
        return bool(np.abs(other.points - self.points).max() <= _SAME_POINT * extent)


def gathered(offsets: Indices, entries: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """The offsets and the entries of some of the lists that these hold."""
    sizes = np.diff(offsets)[chosen]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    return starts, entries[np.repeat(offsets[chosen] - starts[:-1], sizes) + np.arange(starts[-1])]


def _stacked(lists: Sequence[Sequence[Indices]], shifts: Indices) -> tuple[Indices, Indices]:
    sizes = np.concatenate([[0], *(np.diff(offsets) for offsets, _ in lists)])
    shifted = [entries + shift for (_, entries), shift in zip(lists, shifts, strict=False)]
    return np.cumsum(sizes), np.concatenate(shifted)
