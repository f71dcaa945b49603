"""Where the entries of a state lie in space: what sensors, plots and exports need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from math import comb
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.domain.mesh import EDGES, Mesh
from romkit.domain.reference_cells import shape_functions, simplex_rule
from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError, require_choice
from romkit.inputs.arrays import Array, Indices, Mask, Sparse, as_rows, as_states, batches
from romkit.printing import Brief
from romkit.space.fields import UNNAMED, Field

_HELD, _GAP = -1, -2  # in `columns`: a value that is held at zero, and one that does not exist
_CELLS_AT_ONCE = 200_000  # whose quadrature points are formed together
_NEGLIGIBLE_SHAPE = 1e-9  # a shape function below this at a point does not need its node's value


@dataclass(frozen=True, eq=False)
class Geometry(Brief):
    """Where a state's fields lie: on the nodes of Lagrange elements or, with no mesh, on a cloud.

    With several fields, `fields` has the geometry of each. What concerns one field alone, such as
    `nodes`, `components` and `evaluation`, is then that of the first.

    Attributes
    ----------
    nodes : ndarray (q, d)
        The positions of the nodes.
    name : str
        That of the field.

    Examples
    --------
    >>> import romkit
    >>> geometry = romkit.bump(4).geometry
    >>> list(geometry.fields), geometry.nodes.shape, geometry.components
    (['u'], (25, 2), 1)
    """

    nodes: Array
    # (q, components): the entry of a state that holds each value, or _HELD, or _GAP.
    columns: Indices = field(repr=False)
    mesh: Mesh | None = field(default=None, repr=False)
    # The nodes of each cell: one, or those of `reference_cells.lattice`.
    cell_nodes: Indices | None = field(default=None, repr=False)
    name: str = field(default=UNNAMED, compare=False)
    # The user's own cells. Values of degree 0 belong to them one by one.
    drawing: VtkMesh | None = field(default=None, compare=False, repr=False)
    # Where the unknowns are not the values at the nodes: the matrix from a state to those values,
    # which `columns` then index, and the position of each unknown.
    expansion: Sparse | None = field(default=None, compare=False, repr=False)
    positions: Array | None = field(default=None, compare=False, repr=False)
    # Where the state has more than this field: its length, and the fields that follow.
    length: int | None = field(default=None, compare=False, repr=False)
    others: tuple[Geometry, ...] = field(default=(), compare=False, repr=False)

    def identity(self) -> object:
        """What places the entries of a state. The rest only describes or draws them."""
        return self.nodes, self.columns, self.mesh, self.cell_nodes

    @classmethod
    def of(
        cls, given: Geometry | ArrayLike, unknowns: int, what: str = "The coordinates"
    ) -> Geometry:
        """A checked geometry from itself, or from the entries' positions (N, d), either way round."""
        if isinstance(given, Geometry):
            if given.unknowns != unknowns:
                raise InputError(
                    f"The geometry has {given.unknowns} unknowns, but a state has {unknowns}."
                )
            return given
        return cls.cloud(as_coordinates(given, unknowns, what))

    @classmethod
    def cloud(cls, coordinates: Array) -> Self:
        """Values at these points. Where each point comes c times, they are c components."""
        _, first, node, counts = np.unique(
            coordinates, return_index=True, return_inverse=True, return_counts=True, axis=0
        )
        if counts.min() == counts.max() > 1:
            return cls(coordinates[first], np.argsort(node, kind="stable").reshape(len(first), -1))
        return cls(coordinates, np.arange(len(coordinates))[:, None])

    @classmethod
    def lagrange(cls, mesh: Mesh, degree: int) -> Self:
        """A scalar space on `mesh`. For degrees 1 and 2, the first nodes are its vertices."""
        nodes, cell_nodes = mesh.vertices, mesh.cells
        if degree == 0:
            nodes, cell_nodes = mesh.centroids, np.arange(len(mesh.cells))[:, None]
        elif degree == 2:
            ends = np.sort(mesh.cells[:, EDGES[mesh.dim]], axis=2)
            keys, edge = np.unique(ends[..., 0] * len(nodes) + ends[..., 1], return_inverse=True)
            cell_nodes = np.hstack([cell_nodes, len(nodes) + edge.reshape(len(ends), -1)])
            nodes = np.vstack([nodes, (nodes[keys // len(nodes)] + nodes[keys % len(nodes)]) / 2])
        return cls(nodes, np.arange(len(nodes))[:, None], mesh, cell_nodes)

    @staticmethod
    def joined(parts: Sequence[Geometry | None], fields: Sequence[Field]) -> Geometry | None:
        """That of a state, from each field's own; None stands for a field with no place."""
        placed = [
            part._within(each, fields[-1].stop)
            for part, each in zip(parts, fields, strict=True)
            if part is not None
        ]
        return replace(placed[0], others=tuple(placed[1:])) if placed else None

    @cached_property
    def fields(self) -> dict[str, Geometry]:
        """The geometry of each field, by its name. Each acts on whole states."""
        first = replace(self, others=()) if self.others else self
        return {each.name: each for each in (first, *self.others)}

    def of_field(self, name: str | None) -> Geometry:
        """That of one of the `fields`; by default, of the first."""
        if name is not None:
            require_choice("field with a place:", name, self.fields)
        return self.fields[name or self.name]

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return int(self.nodes.shape[1])

    @property
    def unknowns(self) -> int:
        """N, the length of a state."""
        return self.length or int(self.columns.max() + 1)

    @property
    def components(self) -> int:
        """The number of values at a node."""
        return int(self.columns.shape[1])

    @property
    def degree(self) -> int:
        """The polynomial degree on a cell; 0 for a cloud."""
        if self.mesh is None or self.cell_nodes is None:
            return 0
        dim = self.mesh.dim
        nodes = self.cell_nodes.shape[1]
        return next(degree for degree in count() if comb(degree + dim, dim) >= nodes)

    @property
    def coordinates(self) -> Array:
        """The position of each entry of a state, (N, d); NaN for one that has none."""
        parts = self.fields.values()
        coordinates = np.full((self.unknowns, max(each.dim for each in parts)), np.nan)
        for each in parts:
            if each.positions is None:
                node, component = np.nonzero(each.columns >= 0)
                coordinates[each.columns[node, component], : each.dim] = each.nodes[node]
            else:
                coordinates = np.fmax(coordinates, each.positions)
        return coordinates

    @property
    def sites(self) -> Array:
        """The nodes at which the field has a value that may vary."""
        return np.asarray(self.nodes[(self.columns >= 0).any(axis=1)])

    @property
    def has_gaps(self) -> bool:
        return bool(self._gaps.any())

    @cached_property
    def whole_cells(self) -> Mask:
        """Which cells of the mesh have a value at every node."""
        assert self.cell_nodes is not None
        return np.asarray(~self._gaps[self.cell_nodes].any(axis=1))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners of the bounding box."""
        points = self.nodes if self.mesh is None else self.mesh.vertices
        return points.min(axis=0), points.max(axis=0)

    @property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        low, high = self.bounds
        return float((high - low).max())

    def nodes_on(self, facets: Indices) -> Indices:
        """The nodes on these facets of the mesh, which are given by their vertices."""
        if self.degree < 2 or self.mesh is None or self.cell_nodes is None:
            return np.unique(facets)
        dim = self.mesh.dim
        scale = [len(self.nodes), 1]  # makes one number of an edge's two vertices
        wanted = np.sort(facets[:, EDGES[dim - 1]], axis=2) @ scale
        on_facets = np.isin(np.sort(self.mesh.cells[:, EDGES[dim]], axis=2) @ scale, wanted)
        return np.union1d(facets, self.cell_nodes[:, dim + 1 :][on_facets])

    def restricted(self, kept: Indices) -> Self:
        """The space of the entries `kept`; the others are held at zero."""
        others = tuple(each.restricted(kept) for each in self.others)
        space = replace(self, length=self.length and len(kept), others=others)
        if self.expansion is None or self.positions is None:
            return replace(space, columns=self._renumbered(kept, _HELD))
        return replace(space, expansion=self.expansion[:, kept], positions=self.positions[kept])

    def with_gaps(self, kept: Mask) -> Self:
        """The space of the entries where `kept` is true; the others have no value."""
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        return replace(self, columns=self._renumbered(places, _GAP), length=len(places))

    def on_nodes(self, state: ArrayLike) -> Array:
        """A state's values at every node, including those that are held at zero.

        Parameters
        ----------
        state : array_like (N,)
            One state.

        Returns
        -------
        ndarray (q, components)
            The values at `nodes`; NaN in the gaps.

        Raises
        ------
        InputError
            If it is not one state of N entries.
        """
        values = as_states(state, self.unknowns, "The state")
        if values.size != self.unknowns:
            raise InputError(f"Expected one state, but found the shape {values.shape}.")
        if self.expansion is not None:
            values = self.expansion @ values.ravel()
        # As indices, _GAP and _HELD pick the two values that are appended.
        return np.append(values, [np.nan, 0.0])[self.columns]

    def contains(self, points: Array) -> Mask:
        """Which points lie in the domain.

        Parameters
        ----------
        points : ndarray (m, d)
            Their positions.

        Returns
        -------
        ndarray (m,) of bool
            True for a point in the mesh or, for a cloud, in its bounding box; and in no gap.
        """
        if self.mesh is None:
            low, high = self.bounds
            inside = ((points >= low) & (points <= high)).all(axis=1)
            return np.asarray(inside & self._stencils(points)[2] if self.has_gaps else inside)
        return self._stencils(points)[2]

    def evaluation(self, points: Array, component: int = 0) -> Sparse:
        """The matrix that takes a state to its values at some points.

        A cloud gives the value at the nearest node.

        Parameters
        ----------
        points : ndarray (m, d)
            Their positions.
        component : int
            Which component of the field, counted from 0.

        Returns
        -------
        sparse array (m, N)
            A row for each point. It is zero outside the mesh, and in gaps.
        """
        nodes, shapes, is_known = self._stencils(points)
        return self.gather(nodes, shapes * is_known[:, None], component)

    def shapes_at(self, points: Array, cells: Indices) -> Array:
        """The shape functions of these cells, each at its point."""
        assert self.mesh is not None
        return shape_functions(self.mesh.barycentric(points, cells)[0], self.degree)

    def quadrature(
        self, component: int = 0, cells: slice = slice(None)
    ) -> tuple[Array, Array, Sparse]:
        """Points, weights, and the matrix from a state to its values at those points.

        On a mesh the rule is exact for the product of two states. A cloud shares its bounding box
        equally. Gaps, and the cells that touch one, have no weight.
        """
        if self.mesh is None or self.cell_nodes is None:
            sides = np.ptp(self.nodes, axis=0)
            weights = ~self._gaps * (sides[sides > 0].prod() / len(self.nodes))
            each = np.arange(len(self.nodes))[:, None]
            return self.nodes, weights, self.gather(each, np.ones(each.shape), component)
        barycentric, shares = simplex_rule(self.mesh.dim, 2 * self.degree)
        corners = self.mesh.vertices[self.mesh.cells[cells]]
        points = (barycentric @ corners).reshape(-1, self.dim)
        nodes = np.repeat(self.cell_nodes[cells], len(shares), axis=0)
        shapes = np.tile(shape_functions(barycentric, self.degree), (len(corners), 1))
        weights = np.outer(self.mesh.volumes[cells] * self.whole_cells[cells], shares).ravel()
        return points, weights, self.gather(nodes, shapes, component)

    @cached_property
    def mass(self) -> Sparse:
        """The matrix of the L² product. A cell that touches a gap is shared among its nodes."""
        if self.others:
            return sparse.csr_array(sum(each.mass for each in self.fields.values()))
        parts = list(batches(len(self.mesh.cells) if self.mesh else 1, _CELLS_AT_ONCE))
        rules = (self.quadrature(each, part) for each in range(self.components) for part in parts)
        mass = sparse.csr_array(sum(at.T @ (at * weights[:, None]) for _, weights, at in rules))
        if self.mesh is None or self.cell_nodes is None or self.whole_cells.all():
            return mass
        broken = self.cell_nodes[~self.whole_cells]
        columns = self.columns[broken]
        shares = self.mesh.volumes[~self.whole_cells] / broken.shape[1]
        shares = np.broadcast_to(shares[:, None, None], columns.shape)
        lumped = np.bincount(columns[columns >= 0], shares[columns >= 0], self.unknowns)
        return sparse.csr_array(mass + sparse.diags_array(lumped.astype(float)))

    @cached_property
    def _gaps(self) -> Mask:
        return np.asarray((self.columns == _GAP).any(axis=1))

    def _stencils(self, points: Array) -> tuple[Indices, Array, Mask]:
        """The nodes that give the value at each point, their weights, and whether it has a value."""
        if self.mesh is None or self.cell_nodes is None:
            from scipy.spatial import KDTree

            nearest = KDTree(self.nodes).query(points)[1]
            return nearest[:, None], np.ones((len(points), 1)), ~self._gaps[nearest]
        cells, barycentric = self.mesh.locate(points)
        nodes = self.cell_nodes[cells]
        shapes = shape_functions(barycentric, self.degree)
        needs_a_gap = (self._gaps[nodes] & (np.abs(shapes) > _NEGLIGIBLE_SHAPE)).any(axis=1)
        return nodes, shapes, (cells >= 0) & ~needs_a_gap

    def gather(self, nodes: Indices, shapes: Array, component: int) -> Sparse:
        """The matrix from a state to sums of a component at `nodes`, weighted by `shapes`."""
        columns = self.columns[nodes, component]
        varies = columns >= 0
        starts = np.concatenate([[0], np.cumsum(varies.sum(axis=1))])
        width = self.unknowns if self.expansion is None else self.expansion.shape[0]
        matrix = sparse.csr_array((shapes[varies], columns[varies], starts), (len(nodes), width))
        return matrix if self.expansion is None else matrix @ self.expansion

    def _renumbered(self, kept: Indices, dropped: int) -> Indices:
        """`columns` for a state of the entries `kept`, with the mark `dropped` for the others."""
        numbers = np.append(np.full(self.unknowns, dropped), [_GAP, _HELD])
        numbers[kept] = np.arange(len(kept))
        return numbers[self.columns]

    def _within(self, part: Field, length: int) -> Self:
        """As this field of a state of `length` entries."""
        named = replace(self, name=part.name, length=length)
        if self.expansion is None or self.positions is None:
            return replace(named, columns=self.columns + part.start * (self.columns >= 0))
        positions = np.full((length, self.dim), np.nan)
        positions[part.entries] = self.positions
        selection = sparse.eye_array(len(self.positions), length, k=part.start, format="csr")
        return replace(named, expansion=self.expansion @ selection, positions=positions)


def as_coordinates(given: ArrayLike, count: int, what: str) -> Array:
    """Checked positions (count, d), which may be given either way round."""
    points = as_rows(given, what)
    points = points if len(points) == count else points.T
    if len(points) != count or not 1 <= points.shape[1] <= 3:
        raise InputError(
            f"{what} has the shape {np.shape(given)}, but there are {count} unknowns "
            "in 1 to 3 dimensions."
        )
    return np.ascontiguousarray(points)
