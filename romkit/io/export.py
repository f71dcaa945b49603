"""Files for other programs: fields for ParaView, and tables for spreadsheets."""

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, batches
from romkit.errors import require_kind
from romkit.geometry import Geometry
from romkit.io.cells import escaped

_CELLS = {1: ("line", "line3"), 2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Write CSV in which text stays text: what a spreadsheet would run gets a leading apostrophe."""

    def cells(column: Any) -> Any:
        if isinstance(column, np.ndarray):
            return column.tolist()
        return [escaped(cell) if isinstance(cell, str) else cell for cell in column]

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(cells(columns))
        for rows in batches(len(next(iter(columns.values()))), 50_000):
            writer.writerows(
                zip(*(cells(column[rows]) for column in columns.values()), strict=True)
            )


def write_vtu(
    path: str | os.PathLike[str], geometry: Geometry, fields: Mapping[str, ArrayLike] | ArrayLike
) -> None:
    """Write {name: state}, or one state as "u", to a VTU file, on every node of the mesh."""
    import meshio

    require_kind("The geometry", geometry, Geometry, "take a problem's `geometry`")
    mesh, nodes = geometry.mesh, geometry.cell_nodes
    named = fields if isinstance(fields, Mapping) else {"u": fields}
    # meshio writes names into XML as they are.
    values = {
        re.sub(r"""[<>&"']""", "_", name): _padded(geometry.on_nodes(state))
        for name, state in named.items()
    }
    if mesh is None or nodes is None:
        points = np.arange(len(geometry.nodes))[:, None]
        grid = meshio.Mesh(_in_space(geometry.nodes), [("vertex", points)], values)
    elif geometry.degree == 0:
        on_cells = {name: [each[nodes[:, 0]]] for name, each in values.items()}
        cells = [(_CELLS[mesh.dim][0], mesh.cells)]
        grid = meshio.Mesh(_in_space(mesh.vertices), cells, cell_data=on_cells)
    else:
        cells = [(_CELLS[mesh.dim][geometry.degree - 1], nodes)]
        grid = meshio.Mesh(_in_space(geometry.nodes), cells, values)
    meshio.vtu.write(path, grid, compression=None)


def write_series(folder: Path, name: str, geometry: Geometry, states: Array) -> None:
    """A VTU file for each state, in `name`/, and `name`.pvd, which ParaView plays as an animation."""
    (folder / name).mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for row, state in enumerate(states):
        file = f"{name}/{name}_{row}.vtu"
        write_vtu(folder / file, geometry, state)
        ElementTree.SubElement(collection, "DataSet", timestep=str(row), file=file)
    ElementTree.ElementTree(root).write(folder / f"{name}.pvd", xml_declaration=True)


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _padded(values: Array) -> Array:
    """Scalars flat; plane vectors with a third component, which ParaView's filters expect."""
    if values.shape[1] == 1:
        return values[:, 0]
    return _in_space(values) if values.shape[1] == 2 else values
