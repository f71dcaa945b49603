"""Fields on meshes, from VTK, VTU and XDMF files."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from romkit.arrays import Array, as_real
from romkit.errors import InputError, unknown
from romkit.geometry import Geometry
from romkit.io.files import quietly, reading
from romkit.io.text import as_plain_text
from romkit.mesh import Mesh

SUFFIXES = (".vtk", ".vtu", ".xdmf", ".xmf")

# How each kind of cell is cut into simplices, by VTK's numbering of its corners.
_SPLITS = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "tetra": [(0, 1, 2, 3)],
    "pyramid": [(0, 1, 2, 4), (0, 2, 3, 4)],
    "wedge": [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    "hexahedron": [(0, a, b, 6) for a, b in pairwise([1, 2, 3, 7, 4, 5, 1])],
}
_QUADRATIC = {"line3": 1, "triangle6": 2, "tetra10": 3}


@dataclass(frozen=True, eq=False)
class MeshField:
    """One field of a file: `values` has a row for each point, or for each cell."""

    points: Array
    blocks: list[Any]
    values: Array
    on_cells: bool

    def lies_on(self, other: object) -> bool:
        """Whether `other` has the same points, and for values on cells the same cells, in order."""
        if not isinstance(other, MeshField) or other.points.shape != self.points.shape:
            return False
        ours, theirs = ([block.data for block in each.blocks] for each in (self, other))
        if self.on_cells and not all(map(np.array_equal, ours, theirs)):
            return False
        return bool(np.abs(other.points - self.points).max() <= 1e-6 * np.ptp(self.points))

    def geometry(self) -> Geometry:
        """On the file's mesh, cut into simplices; a cloud if its cells are of another kind."""
        varying = np.ptp(self.points, axis=0) > 1e-12 * np.ptp(self.points)
        nodes = points = self.points[:, varying] if varying.any() else self.points
        if self.on_cells:
            nodes = np.vstack([points[block.data].mean(axis=1) for block in self.blocks])
        columns = np.arange(self.values.size).reshape(len(self.values), -1)
        kinds = {block.type for block in self.blocks}
        if len(kinds) == 1 and kinds <= _QUADRATIC.keys() and not self.on_cells:
            cell_nodes = np.vstack([block.data for block in self.blocks]).astype(np.intp)
            corners = cell_nodes[:, : _QUADRATIC[kinds.pop()] + 1]
            return Geometry(nodes, columns, Mesh(points, corners), cell_nodes)
        if not kinds or not kinds <= _SPLITS.keys():
            return Geometry(nodes, columns)
        pieces = [block.data[:, _SPLITS[block.type]] for block in self.blocks]
        simplices = np.vstack([piece.reshape(-1, piece.shape[2]) for piece in pieces])
        mesh = Mesh(points, simplices.astype(np.intp))
        if mesh.dim > points.shape[1]:
            return Geometry(nodes, columns)
        shares = np.concatenate([np.full(len(piece), piece.shape[1]) for piece in pieces])
        parents = np.repeat(np.arange(len(shares)), shares)[:, None]
        return Geometry(nodes, columns, mesh, parents if self.on_cells else mesh.cells)


def read_field(path: Path, field: str | None) -> MeshField:
    """The field of this name, or the file's only one."""
    import meshio

    with reading(path, "a mesh with fields"), quietly():
        if path.suffix.lower() == ".vtk":
            with as_plain_text(path) as plain:
                source = meshio.vtk.read(plain)
        else:  # XML declares its own encoding
            source = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.xdmf).read(path)
        return _select(
            source.points, source.cells, source.point_data, source.cell_data, field, path
        )


class TimeSeries:
    """The instants of one XDMF file."""

    def __init__(self, path: Path, field: str | None) -> None:
        import meshio

        self._path, self._field = path, field
        with reading(path, "an XDMF time series"):
            self._reader = meshio.xdmf.TimeSeriesReader(path)
            self._points, self._blocks = self._reader.read_points_cells()
            steps = self._reader.collection
            self.times = np.array([float(step.find("Time").attrib["Value"]) for step in steps])

    @staticmethod
    def holds(path: Path) -> bool:
        return path.suffix.lower() in (".xdmf", ".xmf") and b'"Temporal"' in path.read_bytes()

    def __getitem__(self, step: int) -> MeshField:
        with reading(self._path, "an XDMF time series"):
            _, on_points, on_cells = self._reader.read_data(step)
            return _select(self._points, self._blocks, on_points, on_cells, self._field, self._path)


def _select(
    points: Any, blocks: Any, on_points: Any, on_cells: Any, field: str | None, path: Path
) -> MeshField:
    names = [*on_points, *on_cells]
    if field is None and len(names) != 1:
        raise InputError(
            f"{path} holds the fields: {', '.join(names) or 'none'}. Name one with problem.field."
        )
    name = field or names[0]
    if name not in names:
        raise unknown(f"field of {path}:", name, names)
    dim = max((block.dim for block in blocks), default=0)
    solid = [index for index, block in enumerate(blocks) if block.dim == dim]
    if name in on_points:
        values = on_points[name]
    else:
        values = np.concatenate([on_cells[name][index] for index in solid])
    return MeshField(
        points=np.asarray(points, dtype=float),
        blocks=[blocks[index] for index in solid],
        values=as_real(values, f"{path}, field {name}"),
        on_cells=name not in on_points,
    )
