"""Where the entries of a state lie in space: what sensors, plots and exports need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.arrays import Array, Indices, Mask, Sparse, as_rows, as_states
from romkit.errors import InputError
from romkit.mesh import EDGES, Mesh


@dataclass(frozen=True, eq=False)
class Geometry:
    """The nodes of a Lagrange space of degree 0, 1 or 2; or, with no mesh, a cloud of points.

    nodes: (q, d), their positions.
    columns: (q, components), the entry of a state that holds each value; −1 where it is held at 0.
    cell_nodes: the nodes of each cell: one, or its vertices and then (degree 2) its `EDGES`.
    """

    nodes: Array
    columns: Indices
    mesh: Mesh | None = None
    cell_nodes: Indices | None = None

    @classmethod
    def of(
        cls, given: "Geometry | ArrayLike", unknowns: int, what: str = "The coordinates"
    ) -> "Geometry":
        """A checked geometry from itself, or from the entries' positions (N, d), either way round."""
        if isinstance(given, Geometry):
            if given.unknowns != unknowns:
                raise InputError(
                    f"The geometry has {given.unknowns} unknowns, but a state has {unknowns}."
                )
            return given
        points = as_rows(given, what)
        points = points if len(points) == unknowns else points.T
        if len(points) != unknowns or not 1 <= points.shape[1] <= 3:
            raise InputError(
                f"{what} has the shape {np.shape(given)}, but there are {unknowns} unknowns "
                "in 1 to 3 dimensions."
            )
        return cls.cloud(np.ascontiguousarray(points))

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

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return int(self.nodes.shape[1])

    @property
    def unknowns(self) -> int:
        """N, the length of a state."""
        return int(self.columns.max() + 1)

    @property
    def components(self) -> int:
        """The number of values at a node."""
        return int(self.columns.shape[1])

    @property
    def degree(self) -> int:
        """The polynomial degree on a cell; 0 for a cloud."""
        if self.mesh is None or self.cell_nodes is None:
            return 0
        return {1: 0, self.mesh.dim + 1: 1}.get(self.cell_nodes.shape[1], 2)

    @property
    def coordinates(self) -> Array:
        """The position of each entry of a state, (N, d)."""
        node, component = np.nonzero(self.columns >= 0)
        coordinates = np.empty((self.unknowns, self.dim))
        coordinates[self.columns[node, component]] = self.nodes[node]
        return coordinates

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
        dim, scale = self.mesh.dim, [len(self.nodes), 1]
        wanted = np.sort(facets[:, EDGES[dim - 1]], axis=2) @ scale
        on_facets = np.isin(np.sort(self.mesh.cells[:, EDGES[dim]], axis=2) @ scale, wanted)
        return np.union1d(facets, self.cell_nodes[:, dim + 1 :][on_facets])

    def restricted(self, kept: Indices) -> Self:
        """The space of the entries `kept`; the others are held at zero."""
        renumbered = np.full(self.unknowns + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        return replace(self, columns=renumbered[self.columns])

    def on_nodes(self, state: ArrayLike) -> Array:
        """A state's values at every node, (q, components)."""
        values = as_states(state, self.unknowns, "The state")
        if values.size != self.unknowns:
            raise InputError(f"Expected one state, but found the shape {values.shape}.")
        return np.append(values, 0.0)[self.columns]

    def contains(self, points: Array) -> Mask:
        """Which points lie in the mesh or, for a cloud, in its bounding box."""
        if self.mesh is not None:
            return self.mesh.locate(points)[0] >= 0
        low, high = self.bounds
        return np.asarray(((points >= low) & (points <= high)).all(axis=1))

    def evaluation(self, points: Array, component: int = 0) -> Sparse:
        """The matrix from a state to its values at `points`: zero outside the mesh.

        A cloud gives the value at the nearest node.
        """
        if self.mesh is None or self.cell_nodes is None:
            from scipy.spatial import KDTree

            nearest = KDTree(self.nodes).query(points)[1][:, None]
            return self._gather(nearest, np.ones(nearest.shape), component)
        cells, barycentric = self.mesh.locate(points)
        shapes = self._shape_functions(barycentric) * (cells >= 0)[:, None]
        return self._gather(self.cell_nodes[cells], shapes, component)

    def quadrature(self, component: int = 0) -> tuple[Array, Array, Sparse]:
        """Points, weights, and the matrix from a state to its values at those points.

        On a mesh the rule is exact to degree 5. A cloud shares its bounding box equally.
        """
        if self.mesh is None or self.cell_nodes is None:
            sides = np.ptp(self.nodes, axis=0)
            weights = np.full(len(self.nodes), sides[sides > 0].prod() / len(self.nodes))
            each = np.arange(len(self.nodes))[:, None]
            return self.nodes, weights, self._gather(each, np.ones(each.shape), component)
        barycentric, shares = _reference_rule(self.mesh.dim)
        points = (barycentric @ self.mesh.vertices[self.mesh.cells]).reshape(-1, self.dim)
        nodes = np.repeat(self.cell_nodes, len(shares), axis=0)
        shapes = np.tile(self._shape_functions(barycentric), (len(self.mesh.cells), 1))
        weights = np.outer(self.mesh.volumes, shares).ravel()
        return points, weights, self._gather(nodes, shapes, component)

    @cached_property
    def mass(self) -> Sparse:
        """The matrix of the L² product."""
        rules = map(self.quadrature, range(self.components))
        return sparse.csr_array(sum(at.T @ (at * weights[:, None]) for _, weights, at in rules))

    def _shape_functions(self, barycentric: Array) -> Array:
        if self.degree < 2:
            return barycentric if self.degree else np.ones((len(barycentric), 1))
        on_edges = 4 * barycentric[:, EDGES[barycentric.shape[1] - 1]].prod(axis=2)
        return np.hstack([barycentric * (2 * barycentric - 1), on_edges])

    def _gather(self, nodes: Indices, shapes: Array, component: int) -> Sparse:
        columns = self.columns[nodes, component]
        held = columns >= 0
        starts = np.concatenate([[0], np.cumsum(held.sum(axis=1))])
        return sparse.csr_array((shapes[held], columns[held], starts), (len(nodes), self.unknowns))


def _reference_rule(dim: int) -> tuple[Array, Array]:
    """Barycentric points, and weights that sum to one."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefLine, RefTet, RefTri

    points, weights = get_quadrature((RefLine, RefTri, RefTet)[dim - 1], 6 if dim == 3 else 5)
    return np.column_stack([1 - points.sum(axis=0), points.T]), weights / weights.sum()
