"""Cells with any faces, as finite-volume solvers have them: their tetrahedra and their volumes."""

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh, gathered
from romkit.inputs.arrays import Array, Indices


def cut_polyhedra(drawing: VtkMesh, cells: Indices) -> tuple[Indices, Indices, Array]:
    """Tetrahedra from one corner of each cell to its faces, the cell of each, and the cells' volumes.

    The volume is that within triangles from the middle of each face to its edges, as in OpenFOAM.
    """
    face_offsets, face_points, cell_offsets, cell_faces = drawing.faces
    first_faces, faces = gathered(cell_offsets, cell_faces, cells)
    first_edges, starts = gathered(face_offsets, face_points, faces)
    # From here on, an entry for each edge of each face of each cell.
    face = np.repeat(np.arange(len(faces)), np.diff(first_edges))
    cell = np.repeat(np.arange(len(cells)), np.diff(first_faces))[face]
    following = np.arange(1, len(starts) + 1)
    following[first_edges[1:] - 1] = first_edges[:-1]
    ends = starts[following]

    rows = drawing.rows(cells)
    centres = drawing.points[rows].mean(axis=1)[cell]
    tails, heads = drawing.points[starts] - centres, drawing.points[ends] - centres
    middles = np.add.reduceat(tails, first_edges[:-1]) / np.diff(first_edges)[:, None]
    cones = np.bincount(face, np.einsum("ei,ei->e", np.cross(tails, heads), middles[face]) / 6)
    volumes = np.where(
        _is_oriented(starts, ends, first_edges[first_faces[:-1]]),
        np.abs(np.add.reduceat(cones, first_faces[:-1])),
        np.add.reduceat(np.abs(cones), first_faces[:-1]),  # right if its centre sees every face
    )

    # Both cells of a face fan it out from its lowest point, so that they leave no gap.
    hubs = np.minimum.reduceat(starts, first_edges[:-1])[face]
    tetrahedra = np.column_stack([rows.min(axis=1)[cell], hubs, starts, ends])
    is_solid = (np.diff(np.sort(tetrahedra, axis=1), axis=1) > 0).all(axis=1)
    return tetrahedra[is_solid], cells[cell[is_solid]], volumes


def _is_oriented(starts: Indices, ends: Indices, firsts: Indices) -> Array:
    """Whether each cell's faces turn the same way: then each edge is run through both ways."""
    left, right = np.random.default_rng(0).integers(2**62, size=(2, starts.max() + 1))
    # Opposite edges cancel in this sum, and others all but never do. It may overflow.
    marks = left[starts] * right[ends] - left[ends] * right[starts]
    return np.asarray(np.add.reduceat(marks, firsts) == 0)
