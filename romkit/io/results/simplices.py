"""From a mesh of any cells to romkit's own, of simplices that keep each cell's true volume."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import comb
from typing import Any

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.domain.reference_cells import gauss_rule, lattice
from romkit.domain.vtk_mesh import POLYHEDRON, VtkMesh
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, batches, row_norms
from romkit.io.results.polyhedra import cut_polyhedra
from romkit.io.vtk_grids import dimensions_of, grid_of, reference_cell, vtk_messages

# How the common cells are cut, by their VTK types and VTK's numbering of their corners.
_SPLITS = {
    3: [(0, 1)],  # line
    5: [(0, 1, 2)],  # triangle
    8: [(0, 1, 3), (0, 3, 2)],  # pixel
    9: [(0, 1, 2), (0, 2, 3)],  # quadrilateral
    10: [(0, 1, 2, 3)],  # tetrahedron
    11: [(0, a, b, 7) for a, b in pairwise([1, 3, 2, 6, 4, 5, 1])],  # voxel
    12: [(0, a, b, 6) for a, b in pairwise([1, 2, 3, 7, 4, 5, 1])],  # hexahedron
    13: [(0, 2, 1, 3), (2, 1, 3, 5), (1, 3, 5, 4)],  # wedge
    14: [(0, 1, 2, 4), (0, 2, 3, 4)],  # pyramid
}
_ALWAYS_FLAT = (3, 5, 8, 10, 11)  # the cells whose simplices have their true volume
_IRREGULAR = (4, 6, 7, 36, 41)  # strips, polygons and convex hulls, which VTK cuts one by one
_LAGRANGE_SIMPLICES = (21, 22, 24, 68, 69, 71)
# A reference cell as a product of simplices, by its dimension and its number of edges. VTK's pyramid
# is a cube whose top is collapsed.
_FACTORS = {
    (1, 0): (1,),
    (2, 3): (2,),
    (2, 4): (1, 1),
    (3, 6): (3,),
    (3, 8): (1, 1, 1),
    (3, 9): (2, 1),
    (3, 12): (1, 1, 1),
}
_PYRAMID_EDGES = 8
_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}  # a first derivative, to fourth order
_STEP = 2**-10  # of that stencil, in reference coordinates
_SINGLE_PRECISION = 1e-6  # the relative difference up to which a cell's two volumes are the same
_NUMBERS_AT_ONCE = 2**22  # bounds the entries of the Jacobians in one batch of cells
_LEAST_EXTENT = 1e-12  # of an axis that is kept, relative to the range of the coordinates
_LEAST_VOLUME = 1e-7  # of a simplex that is kept, in a reference cell
_CELL_TYPES = 256  # VTK stores the type of a cell in one byte


@dataclass(frozen=True, eq=False)
class _Cut:
    """Some `cells` as `simplices`, each of one of the `parents`; and their `volumes`, if curved."""

    cells: Indices
    simplices: Indices
    parents: Indices
    volumes: Array | None = None


def geometry_on(drawing: VtkMesh, on_cells: bool, columns: Indices, what: str) -> Geometry:
    """The geometry of a field with a row of `columns` for each point, or for each cell.

    The cells must have one dimension. An axis along which no point moves is dropped.
    """
    varying = np.ptp(drawing.points, axis=0) > _LEAST_EXTENT * np.ptp(drawing.points)
    points = drawing.points[:, varying] if varying.any() else drawing.points
    nodes = points
    if on_cells:
        nodes = np.empty((len(drawing.types), points.shape[1]))
        for cells in _groups(drawing):
            nodes[cells] = points[drawing.rows(cells)].mean(axis=1)
    if not 0 < dimensions_of(drawing.types[:1])[0] <= points.shape[1]:
        cloud = VtkMesh.cloud(nodes if on_cells else drawing.points)
        return Geometry(nodes, columns, drawing=cloud)

    with vtk_messages() as complaints:
        cuts = [_cut(drawing, cells, what) for cells in _groups(drawing)]
    if complaints:
        raise InputError(f"{what} has cells that VTK cannot measure. ({complaints[0][:200]})")
    if not on_cells and len(cuts) == 1 and (cell_nodes := _lagrange_nodes(drawing)) is not None:
        corners = cell_nodes[:, : cuts[0].simplices.shape[1]]
        mesh = _with_true_volumes(Mesh(points, corners), cuts[0].cells, cuts)
        return Geometry(nodes, columns, mesh, cell_nodes, drawing=drawing)
    parents = np.concatenate([cut.parents for cut in cuts])
    order = np.argsort(parents, kind="stable")
    simplices = np.vstack([cut.simplices for cut in cuts])[order]
    mesh = _with_true_volumes(Mesh(points, simplices), parents[order], cuts)
    cell_nodes = parents[order, None] if on_cells else simplices
    return Geometry(nodes, columns, mesh, cell_nodes, drawing=drawing)


def _groups(drawing: VtkMesh) -> Iterator[Indices]:
    """The cells of each type and size."""
    keys = drawing.types + _CELL_TYPES * drawing.sizes
    return (np.flatnonzero(keys == key) for key in np.unique(keys))


def _cut(drawing: VtkMesh, cells: Indices, what: str) -> _Cut:
    kind = int(drawing.types[cells[0]])
    if kind == POLYHEDRON:
        return _Cut(cells, *cut_polyhedra(drawing, cells))
    if kind in _IRREGULAR:
        return _cut_by_vtk(drawing, cells)
    rows = drawing.rows(cells)
    cell, reference = reference_cell(kind, rows.shape[1])
    if len(reference) != rows.shape[1]:
        raise InputError(f"{what} is damaged: a cell of type {kind} has {rows.shape[1]} points.")
    split = np.array(_SPLITS.get(kind) or _split_of(cell, reference))
    simplices = rows[:, split].reshape(-1, split.shape[1])
    volumes = None if kind in _ALWAYS_FLAT else _volumes(cell, reference, drawing.points, rows)
    return _Cut(cells, simplices, np.repeat(cells, len(split)), volumes)


def _split_of(cell: Any, reference: Array) -> list[Any]:
    """Simplices on all the nodes of a cell of higher order."""
    from scipy.spatial import Delaunay

    if reference.shape[1] == 1:
        return list(pairwise(np.argsort(reference[:, 0])))
    if _is_collapsed(cell, reference):
        reference = _as_pyramid(reference)
    simplices = Delaunay(reference).simplices
    return list(simplices[Mesh(reference, simplices).volumes > _LEAST_VOLUME])


def _is_collapsed(cell: Any, reference: Array) -> bool:
    """Whether it is a pyramid whose parametric coordinates are those of a cube."""
    return bool(cell.GetNumberOfEdges() == _PYRAMID_EDGES and reference[4, 0] == 0)


def _cut_by_vtk(drawing: VtkMesh, cells: Indices) -> _Cut:
    from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints

    grid = grid_of(drawing)
    numbers = vtkIdList()
    points = vtkPoints()
    corners = grid.GetCell(cells[0]).GetCellDimension() + 1
    found: list[int] = []
    counts = []
    for cell in cells.tolist():
        grid.GetCell(cell).Triangulate(0, numbers, points)
        found += map(numbers.GetId, range(numbers.GetNumberOfIds()))
        counts.append(numbers.GetNumberOfIds() // corners)
    return _Cut(cells, np.array(found, np.intp).reshape(-1, corners), np.repeat(cells, counts))


def _volumes(cell: Any, reference: Array, points: Array, rows: Indices) -> Array | None:
    """∫ |det J| over the reference cell, with VTK's own shape functions."""
    dim = reference.shape[1]
    if (factors := _FACTORS.get((dim, cell.GetNumberOfEdges()))) is None:
        return None  # a prism on a polygon
    order = 1 if cell.IsLinear() else len(np.unique(reference[:, -1])) - 1
    sites, weights = gauss_rule(factors, dim * order // 2 + 1)
    if cell.GetNumberOfEdges() == _PYRAMID_EDGES and not _is_collapsed(cell, reference):
        weights = weights * (1 - sites[:, 2]) ** 2  # the Jacobian of the map from the cube
        sites = _as_pyramid(sites)
    low, high = reference.min(axis=0), reference.max(axis=0)
    sites = low + (high - low) * sites
    weights = weights * np.prod(high - low)
    derivatives = np.array(
        [_shape_derivatives(cell, site, axis) for site in sites for axis in range(dim)]
    )

    volumes = np.empty(len(rows))
    for some in batches(len(rows), _NUMBERS_AT_ONCE // (3 * len(derivatives))):
        nodes = points[rows[some]] - points[rows[some, :1]]
        tangents = (derivatives @ nodes).reshape(-1, len(sites), dim, 3)
        volumes[some] = np.abs(_jacobian_determinants(tangents) @ weights)
    return volumes


def _shape_derivatives(cell: Any, site: Array, axis: int) -> Array:
    """The derivatives of the shape functions along an axis, by finite differences.

    VTK has derivatives too, but their order differs from one type of cell to another.
    """
    values = np.empty((len(_STENCIL), cell.GetNumberOfPoints()))
    for steps, row in zip(_STENCIL, values, strict=True):
        moved = np.pad(site, (0, 3 - len(site)))
        moved[axis] += steps * _STEP
        cell.InterpolateFunctions(moved, row)
    return np.asarray(list(_STENCIL.values()) @ values / _STEP)


def _as_pyramid(cube: Array) -> Array:
    heights = cube[:, 2:]
    return np.hstack([cube[:, :2] * (1 - heights) + heights / 2, heights])


def _jacobian_determinants(tangents: Array) -> Array:
    """The length, area or volume that the tangents span: negative where the cell is folded over."""
    if tangents.shape[2] == 1:
        return row_norms(tangents[:, :, 0])
    normals = np.cross(tangents[:, :, 0], tangents[:, :, 1])
    if tangents.shape[2] == 3:
        return np.asarray(np.einsum("cqi,cqi->cq", normals, tangents[:, :, 2]))
    sides = np.sign(np.einsum("cqi,ci->cq", normals, normals.sum(axis=1)))
    return np.asarray(sides * row_norms(normals))


def _lagrange_nodes(drawing: VtkMesh) -> Indices | None:
    """Each cell's points in the order of `lattice`, if all are Lagrange simplices of one kind."""
    kind, size = int(drawing.types[0]), int(drawing.sizes[0])
    if kind not in _LAGRANGE_SIMPLICES:
        return None
    reference = reference_cell(kind, size)[1]
    dim = reference.shape[1]
    degree = next(each for each in range(1, size + 1) if comb(each + dim, dim) >= size)
    if comb(degree + dim, dim) != size:  # it has bubbles
        return None
    ours = lattice(dim, degree)[:, 1:] / degree
    nearest = row_norms(ours[:, None] - reference).argmin(1)
    return drawing.connectivity.reshape(-1, size)[:, nearest]


def _with_true_volumes(mesh: Mesh, parents: Indices, cuts: list[_Cut]) -> Mesh:
    """Where a cell is curved or warped, its simplices share its true volume."""
    flat = np.bincount(parents, mesh.volumes, sum(len(cut.cells) for cut in cuts))
    true = flat.copy()
    for cut in cuts:
        if cut.volumes is not None:
            true[cut.cells] = cut.volumes
    if np.allclose(true, flat, rtol=_SINGLE_PRECISION, atol=0):
        return mesh
    return replace(mesh, measures=mesh.volumes * (true / np.where(flat > 0, flat, 1.0))[parents])
