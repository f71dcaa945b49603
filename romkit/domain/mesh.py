"""Simplicial meshes: intervals, triangles and tetrahedra."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from math import factorial
from typing import Any, Self

import numpy as np

from romkit.inputs.arrays import Array, Indices

EDGES = {
    0: [],
    1: [(0, 1)],
    2: [(0, 1), (1, 2), (0, 2)],
    3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)],
}
"""The edges of a simplex by its dimension, in the order in which VTK lists their midpoints."""

_OFF_A_SURFACE = (
    0.1  # how far a point may lie from a cell of a surface, relative to the cell's size
)
_NEAREST_CELLS = 12  # that are tried for such a point
_OUTSIDE = 1e-9  # how far below zero a barycentric coordinate of a point in a cell may be
_OFF_PLANE = 1e-6  # how far that point may lie off the cell's plane, relative to the search radius
_ROUNDING = 4 * float(np.finfo(float).eps)  # of a coordinate, relative to the largest one
_MOST_OUTSIDE = 1e-3  # as _OUTSIDE, however coarsely the coordinates are rounded


@dataclass(frozen=True, eq=False)
class Mesh:
    """`vertices` (v, d), and `cells` (c, dim + 1) that index them.

    measures: where they stand for curved or warped cells, the share of the true volume of each.
    """

    vertices: Array
    cells: Indices
    measures: Array | None = field(default=None, compare=False)

    def identity(self) -> object:
        return self.vertices, self.cells

    @classmethod
    def unit_box(cls, resolution: Sequence[int]) -> Self:
        """[0, 1]ᵈ in boxes, each cut into d! simplices around parallel diagonals; x runs fastest."""
        counts = np.array(resolution)
        lattice = np.indices(tuple(counts[::-1] + 1)).reshape(len(counts), -1)[::-1].T
        strides = np.cumprod([1, *(counts[:-1] + 1)])
        corners = np.flatnonzero((lattice < counts).all(axis=1))
        paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
        return cls(lattice / counts, (corners[:, None, None] + paths).reshape(-1, len(counts) + 1))

    @property
    def dim(self) -> int:
        """The dimension of a cell."""
        return int(self.cells.shape[1] - 1)

    @cached_property
    def centroids(self) -> Array:
        """The centre of each cell, (c, d)."""
        return np.asarray(self.vertices[self.cells].mean(axis=1))

    @cached_property
    def volumes(self) -> Array:
        """The length, area or volume of each cell."""
        if self.measures is not None:
            return self.measures
        sides = self._sides(slice(None))
        return np.asarray(np.sqrt(np.abs(np.linalg.det(sides @ sides.mT))) / factorial(self.dim))

    @cached_property
    def boundary_facets(self) -> Indices:
        """The facets that belong to one cell only, each by its vertices in increasing order."""
        corners = np.sort(self.cells, axis=1)
        facets = np.vstack([np.delete(corners, corner, axis=1) for corner in range(self.dim + 1)])
        distinct, counts = np.unique(facets, axis=0, return_counts=True)
        return np.asarray(distinct[counts == 1])

    def cells_of(self, facets: Indices) -> tuple[Indices, Indices]:
        """The cell of each of these outer facets, and its corner that the facet lacks."""
        near = np.flatnonzero(np.isin(self.cells, facets).sum(axis=1) >= self.dim)
        sides = [np.delete(self.cells[near], corner, axis=1) for corner in range(self.dim + 1)]
        places = {tuple(side): at for at, side in enumerate(np.sort(np.vstack(sides)).tolist())}
        opposite, found = np.divmod(
            [places[tuple(each)] for each in np.sort(facets).tolist()], len(near)
        )
        return near[found], opposite

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """The cell of each point (−1 outside the mesh), and its barycentric coordinates there."""
        cells = np.full(len(points), -1)
        barycentric = np.zeros((len(points), self.dim + 1))
        tree, reach, slack = self._search
        pending = np.arange(len(points))
        tried = 0
        while len(pending) and tried < len(self.cells):  # ever more neighbours, while in reach
            # From the first again: among equally near cells, the order differs between queries.
            ranks = np.arange(min(4 * tried + 2, len(self.cells))) + 1
            distances, near = tree.query(points[pending], ranks)
            for candidates in near.T:
                if not (left := cells[pending] < 0).any():
                    break
                weights, gaps = self.barycentric(points[pending[left]], candidates[left])
                inside = weights.min(axis=1) > -slack[candidates[left]]
                inside &= gaps < _OFF_PLANE * reach + self._rounding
                cells[pending[left][inside]] = candidates[left][inside]
                barycentric[pending[left][inside]] = weights[inside]
            pending = pending[(cells[pending] < 0) & (distances[:, -1] <= reach)]
            tried = ranks[-1]
        if self.dim < points.shape[1] and (missed := cells < 0).any():
            cells[missed], barycentric[missed] = self._beside(points[missed])
        return cells, barycentric

    def _beside(self, points: Array) -> tuple[Indices, Array]:
        """A point of a curved surface lies a little off the flat cells that stand for it."""
        near = self._search[0].query(points, np.arange(min(_NEAREST_CELLS, len(self.cells))) + 1)[1]
        weights, gaps = self.barycentric(np.repeat(points, near.shape[1], axis=0), near.ravel())
        sizes = np.abs(self._sides(near.ravel())).max(axis=(1, 2))
        off_plane = gaps / np.maximum(sizes, 1e-300)
        misses = np.maximum(off_plane, -weights.min(axis=1)).reshape(near.shape)
        rows = np.arange(len(points))
        best = misses.argmin(axis=1)
        cells = np.where(misses[rows, best] < _OFF_A_SURFACE, near[rows, best], -1)
        return cells, weights.reshape(*near.shape, -1)[rows, best]

    def barycentric(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """Each point's coordinates in its cell, and its distance from that cell's line or plane."""
        sides = self._sides(cells)
        offsets = points - self.vertices[self.cells[cells, 0]]
        solid = self.volumes[cells] > 0
        gramians = np.where(solid[:, None, None], sides @ sides.mT, np.eye(self.dim))
        local = np.linalg.solve(gramians, sides @ offsets[..., None])[..., 0]
        gap = np.abs(np.einsum("ki,kid->kd", local, sides) - offsets).max(axis=1)
        return np.column_stack([1 - local.sum(axis=1), local]), np.where(solid, gap, np.inf)

    def _sides(self, cells: Indices | slice) -> Array:
        corners = self.vertices[self.cells[cells]]
        return np.asarray(corners[:, 1:] - corners[:, :1])

    @cached_property
    def _rounding(self) -> float:
        """By how much a position may be off, which grows with its distance from the origin."""
        return _ROUNDING * float(np.abs(self.vertices).max())

    @cached_property
    def _search(self) -> tuple[Any, float, Array]:
        """A tree of the centroids, a radius about its centroid that holds any cell, and the slacks.

        A cell's slack is how far below zero a barycentric coordinate of a point in it may be.
        """
        from scipy.spatial import KDTree

        spokes = self.vertices[self.cells] - self.centroids[:, None]
        radii = np.linalg.norm(spokes, axis=2).max(axis=1)
        # A cell's least height is at least its volume over (2 radius)^(dim − 1).
        swept = self._rounding * (2 * radii) ** max(self.dim - 1, 0)
        shares = np.divide(swept, self.volumes, out=np.zeros(len(radii)), where=self.volumes > 0)
        slack = np.minimum(_OUTSIDE + shares, _MOST_OUTSIDE)
        return KDTree(self.centroids), 1.001 * float(radii.max()), slack

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.vertices, self.cells, self.measures)
