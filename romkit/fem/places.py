"""Where the fields of any Firedrake space lie, as geometries that need no Firedrake from then on.

Lagrange elements up to degree 2 on straight simplices are romkit's own. Any other field is given by
its values at the nodes of discontinuous Lagrange elements, on the cells or on simplices that fill
them. That is exact on straight simplices, and of the elements' own order on other cells.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.domain.reference_cells import lattice
from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError, RomkitError
from romkit.fem.assembly import match
from romkit.fem.firedrake import assemble_matrix, load_firedrake, node_positions
from romkit.inputs.arrays import Array, Indices, Sparse, row_norms
from romkit.io.vtk_grids import reference_cell
from romkit.space.fields import Field

log = logging.getLogger(__name__)

NODAL = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
_PLAIN_ELEMENTS = (("Lagrange", 1), ("Lagrange", 2), ("Discontinuous Lagrange", 0))
_PLAIN_VARIANTS = (None, "spectral", "equispaced")
# VTK's linear, quadratic and Lagrange cell, by the dimension and the number of corners.
_VTK_TYPES = {
    (1, 2): (3, 21, 68),
    (2, 3): (5, 22, 69),
    (2, 4): (9, 28, 70),
    (3, 4): (10, 24, 71),
    (3, 6): (13, 32, 73),
    (3, 8): (12, 29, 72),
}
_WEDGE = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1.0]])
_NEWTON_STEPS = 4  # the most that are taken to invert a cell's map
_MOST_SIMPLICES = 200_000  # a finer mesh is near enough to its chords
_ROUNDING = 1e-12


def geometry_of(space: Any, fields: Sequence[Field]) -> Geometry | None:
    """The geometry of a space with these fields. A field of global constants has none."""
    if space.comm.size > 1:
        raise InputError(
            "Start romkit without mpiexec, and set cluster.ranks: it starts the ranks."
        )
    spaces = [each.collapse() for each in space.subspaces] if len(space) > 1 else [space]
    try:
        if len(spaces) == 1 and _is_plain_lagrange(space):
            return Geometry.joined([_lagrange_geometry(space)], fields)
        return Geometry.joined(_drawn_geometries(spaces), fields)
    except RomkitError:
        raise
    except Exception as error:  # Firedrake has many elements and meshes, and many kinds of refusal
        log.warning(
            f"Firedrake could not evaluate this space at points ({error!r:.120}), so it has no sensors "
            "or pictures. Interpolate the solution into a plainer space, and give that."
        )
        return None


def _drawn_geometries(spaces: Sequence[Any]) -> list[Geometry | None]:
    """The geometry of each space, with the VTK cells that draw all those on its mesh."""
    geometries: list[Geometry | None] = [None] * len(spaces)
    placed = [at for at, each in enumerate(spaces) if each.ufl_element().family() != "Real"]
    for mesh in dict.fromkeys(spaces[at].mesh() for at in placed):
        here = [at for at in placed if spaces[at].mesh() is mesh]
        is_split = any(is_macro(spaces[at]) for at in here)
        cells = _Cells(mesh, is_split)
        degree = max(_degree(spaces[at]) * (1 + is_macro(spaces[at])) for at in here)
        is_continuous = all(_is_plain_lagrange(spaces[at]) for at in here)
        if is_split:
            log.warning(
                "The space has macro elements. Sensors and pictures see their interpolant on finer "
                "simplices, which is exact only for a continuous field of the variant 'iso'."
            )
        drawing = cells.drawing(degree, is_continuous)
        for at in here:
            if _is_plain_lagrange(spaces[at]):
                geometry = _lagrange_geometry(spaces[at])
            else:
                geometry = cells.geometry(spaces[at])
            geometries[at] = replace(geometry, drawing=drawing)
    return geometries


def _degree(space: Any) -> int:
    """That of its polynomials, which bubbles may raise above the degree in its name."""
    element = space.ufl_element()
    highest = element.embedded_superdegree if space.mesh().ufl_cell().is_simplex else 0
    return int(max(np.max(element.degree()), highest))


def is_macro(space: Any) -> bool:
    element = space.finat_element  # a global constant has none
    return element is not None and bool(element.complex.is_macrocell())


def _is_plain_lagrange(space: Any) -> bool:
    """Whether `Geometry.lagrange` has this space's elements, on straight simplices."""
    element = space.ufl_element()
    corners = space.mesh().coordinates.ufl_element()
    is_straight = corners.family() == "Lagrange" and corners.degree() == 1
    is_known = (element.family(), element.degree()) in _PLAIN_ELEMENTS
    return is_straight and is_known and is_plain_variant(space)


def is_plain_variant(space: Any) -> bool:
    """Whether the unknowns of a Lagrange space are sure to be values at points, and no moments."""
    return _scalar(space.ufl_element()).variant() in _PLAIN_VARIANTS


def _scalar(element: Any) -> Any:
    fd = load_firedrake()
    is_repeated = isinstance(element, fd.VectorElement | fd.TensorElement)
    return element.sub_elements[0] if is_repeated else element


def _lagrange_geometry(space: Any) -> Geometry:
    nodes = node_positions(space)
    corners = space.mesh().coordinates
    columns = np.arange(len(nodes) * space.block_size).reshape(len(nodes), -1)
    vertices = np.array(corners.dat.data_ro).reshape(-1, nodes.shape[1])
    mesh = Mesh(vertices, corners.cell_node_map().values.astype(np.intp))
    ours = Geometry.lagrange(mesh, _degree(space))
    return Geometry(ours.nodes, columns[match(ours.nodes, nodes)], ours.mesh, ours.cell_nodes)


class _Polynomials:
    """A space whose functions are, on each cell, plain combinations of those of the reference cell."""

    def __init__(self, space: Any) -> None:
        element = space.finat_element
        self._element = getattr(element, "base_element", element)
        self.size = int(space.node_count)
        self.cell_nodes = _cell_nodes(space)

    def at(self, points: Array, along: int | None = None) -> Array:
        """The basis functions (…, nodes) at reference points (…, d), or a derivative of them."""
        dim = points.shape[-1]
        order = tuple(int(axis == along) for axis in range(dim))
        return _tabulated(self._element, points.reshape(-1, dim), order).reshape(
            *points.shape[:-1], -1
        )


def _tabulated(element: Any, points: Array, order: tuple[int, ...]) -> Array:
    """A FInAT element's functions (columns) at the points. FIAT multiplies no three factors."""
    element = getattr(element, "product", element)
    if not hasattr(element, "factors"):
        return np.asarray(element.fiat_equivalent.tabulate(sum(order), points)[order].T)
    table = np.ones((len(points), 1))
    start = 0
    for factor in element.factors:
        axes = slice(start, start + factor.cell.get_spatial_dimension())
        start = axes.stop
        own = _tabulated(factor, points[:, axes], order[axes])
        table = (table[:, :, None] * own[:, None]).reshape(len(points), -1)
    return table


class _Cells:
    """The cells of a Firedrake mesh: the map from the reference cell to each, and their simplices."""

    def __init__(self, mesh: Any, is_split: bool) -> None:
        self._mesh = mesh
        coordinates = mesh.coordinates
        self._map = _Polynomials(coordinates.function_space())
        positions = coordinates.dat.data_ro.reshape(self._map.size, -1)
        self._controls: Array = positions[self._map.cell_nodes]
        self._order = _degree(coordinates.function_space())
        cell = mesh.ufl_cell()
        dim = int(cell.topological_dimension)
        corners = int(cell.num_vertices)
        self._types = _VTK_TYPES[dim, corners]
        if corners == dim + 1:
            self._reference = Mesh(np.eye(corners, dim, -1), np.arange(corners)[None])
        elif corners == len(_WEDGE):
            self._reference = Mesh(_WEDGE, np.arange(3)[:, None] + np.arange(4))
        else:
            self._reference = Mesh.unit_box([1] * dim)
        self._outline = self._reference
        if is_split or self._order > 1:  # smaller simplices follow a curve, or a kink, more closely
            count = len(self._controls) * len(self._reference.cells)
            parts = max(
                (each for each in (2, 4) if count * each**dim <= _MOST_SIMPLICES), default=1
            )
            self._reference = _refined(self._reference, max(parts, 1 + is_split))

    @cached_property
    def simplices(self) -> Mesh:
        """Those of each cell in turn. No two cells share a vertex, which suits a periodic mesh too."""
        corners = self._map.at(self._reference.vertices) @ self._controls
        firsts = corners.shape[1] * np.arange(len(corners))
        cells = (firsts[:, None, None] + self._reference.cells).reshape(-1, self._reference.dim + 1)
        return Mesh(corners.reshape(-1, corners.shape[2]), cells)

    def geometry(self, space: Any) -> Geometry:
        """The geometry of any space on this mesh, through its values at the simplices' nodes."""
        polynomials, to_polynomials, width = self._as_polynomials(space)
        degree = _degree(space)
        count = len(self._controls)
        if degree == 1 and len(self._outline.cells) > 1:
            degree = 2  # for the term xy
        sites, cell_nodes, nodes = self._nodes(degree)
        values = np.broadcast_to(
            polynomials.at(sites), (*nodes.shape[:2], polynomials.cell_nodes.shape[1])
        )
        cell, node, function = np.nonzero(np.abs(values) > _ROUNDING)
        places = cell * nodes.shape[1] + node, polynomials.cell_nodes[cell, function]
        shape = count * nodes.shape[1], polynomials.size
        scalar = sparse.csr_array((values[cell, node, function], places), shape)
        expansion = sparse.csr_array(sparse.kron(scalar, sparse.eye_array(width)) @ to_polynomials)
        cell_nodes = nodes.shape[1] * np.arange(count)[:, None, None] + cell_nodes
        return Geometry(
            nodes.reshape(-1, nodes.shape[2]),
            np.arange(expansion.shape[0]).reshape(-1, width),
            self.simplices,
            cell_nodes.reshape(len(self.simplices.cells), -1),
            expansion=expansion,
            positions=self._positions(space),
        )

    def drawing(self, degree: int, is_continuous: bool) -> VtkMesh:
        """The cells as VTK's of this degree. They share their points only if every field may."""
        degree = max(degree, self._order, 1)
        kind = self._types[min(degree, 3) - 1]
        reference = self._reference
        outline = self._outline
        steps = lattice(outline.dim, degree) @ outline.vertices[outline.cells]
        size = len(np.unique(steps.reshape(-1, outline.dim), axis=0))
        sites = reference_cell(kind, size)[1]
        points = (self._map.at(sites) @ self._controls).reshape(-1, self._controls.shape[2])
        firsts = len(reference.cells) * np.arange(len(self._controls))
        homes = (firsts[:, None] + reference.locate(sites)[0]).ravel()
        cells = np.arange(len(points))
        if is_continuous:  # a point is then a vertex or a midpoint, and is known by its vertices
            ends = np.where(self._map.at(sites) > _ROUNDING, self._map.cell_nodes[:, None], -1)
            keys = np.sort(ends, axis=2).reshape(len(points), -1)
            _, kept, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            points, homes = points[kept], homes[kept]
        return replace(VtkMesh.uniform(points, kind, cells.reshape(-1, size)), homes=homes)

    def _as_polynomials(self, space: Any) -> tuple[_Polynomials, Sparse, int]:
        """A space that holds it, the matrix into that space, and the number of components."""
        fd = load_firedrake()
        if space.ufl_element().family() in NODAL:
            return _Polynomials(space), sparse.eye_array(space.dim()), int(space.block_size)
        holder = fd.FunctionSpace(self._mesh, "DG", _degree(space))
        if shape := space.value_shape:
            holder = fd.TensorFunctionSpace(self._mesh, holder.ufl_element(), shape=shape)
        matrix = assemble_matrix(fd.interpolate(fd.TrialFunction(space), holder))
        return _Polynomials(holder), matrix, int(holder.block_size)

    def _nodes(self, degree: int) -> tuple[Array, Indices, Array]:
        """The nodes of a cell's simplices: on the reference cell, for each simplex, and in space."""
        reference = self._reference
        if degree == 0:
            centre = reference.vertices.mean(axis=0, keepdims=True)
            return (
                centre,
                np.zeros((len(reference.cells), 1), np.intp),
                self._map.at(centre) @ self._controls,
            )
        # Each node as a combination of the cell's corners.
        shares = lattice(reference.dim, degree) @ np.eye(len(reference.vertices))[reference.cells]
        shares, cell_nodes = np.unique(
            shares.reshape(-1, shares.shape[2]), axis=0, return_inverse=True
        )
        shares = shares / degree
        nodes = shares @ self.simplices.vertices.reshape(len(self._controls), shares.shape[1], -1)
        sites = self._pulled_back(nodes, shares @ reference.vertices)
        return sites, cell_nodes.reshape(len(reference.cells), -1), nodes

    def _pulled_back(self, nodes: Array, sites: Array) -> Array:
        """The reference points that map to `nodes`, by Newton's method from `sites`.

        The two differ where a cell is curved or is no parallelogram.
        """
        sizes = row_norms(np.ptp(nodes, axis=1))[:, None]
        for _ in range(_NEWTON_STEPS):
            misses = nodes - self._map.at(sites) @ self._controls
            if (row_norms(misses) <= _ROUNDING * (sizes + np.abs(nodes).max())).all():
                break
            axes = range(sites.shape[-1])
            tangents = np.stack([self._map.at(sites, axis) @ self._controls for axis in axes], -2)
            steps = np.linalg.solve(tangents @ tangents.mT, tangents @ misses[..., None])
            sites = sites + steps[..., 0]
        return sites

    def _positions(self, space: Any) -> Array:
        """Each unknown's position: its node or, if it is no value at a point, a cell's centre."""
        if space.ufl_element().family() in NODAL:
            return np.repeat(node_positions(space), space.block_size, axis=0)
        cell_nodes = _cell_nodes(space)
        _, firsts = np.unique(cell_nodes, return_index=True)
        centres = self._controls.mean(axis=1)[firsts // cell_nodes.shape[1]]
        return np.repeat(centres, space.block_size, axis=0)


def _refined(mesh: Mesh, parts: int) -> Mesh:
    """Each edge cut into so many parts. The simplex x₁ ≥ x₂ ≥ … of a box lends the pattern."""
    box = Mesh.unit_box([parts] * mesh.dim)
    corners = box.vertices[box.cells[(np.diff(box.centroids, axis=1) < 0).all(axis=1)]]
    barycentric = -np.diff(corners, axis=2, prepend=1, append=0)
    points = barycentric @ mesh.vertices[mesh.cells][:, None]
    vertices, cells = np.unique(points.reshape(-1, mesh.dim), axis=0, return_inverse=True)
    return Mesh(vertices, cells.reshape(-1, mesh.dim + 1))


def _cell_nodes(space: Any) -> Indices:
    """The nodes of each cell. An extruded mesh lists only those of its lowest layer."""
    nodes: Indices = space.cell_node_list.astype(np.intp)
    if not space.extruded:
        return nodes
    layers = np.arange(space.mesh().layers - 1)[:, None] * space.offset
    return np.asarray((nodes[:, None] + layers).reshape(-1, nodes.shape[1]))
