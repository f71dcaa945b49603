"""Files for other programs: fields for ParaView, and tables for spreadsheets."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import StoreError, require_kind
from romkit.inputs.arrays import Array, batches
from romkit.io.cells import escaped
from romkit.io.vtk_grids import COPY_MARK, as_vtk, grid_of, vtk_messages
from romkit.slices.sliced import Rows, Sliced
from romkit.slices.windows import Window
from romkit.space.fields import UNNAMED, kept_entries
from romkit.space.product import InnerProduct

_CELLS = {1: (3, 21), 2: (5, 22), 3: (10, 24)}  # VTK's linear and quadratic simplices, by dimension
_ROWS_AT_ONCE = 50_000  # of a table, that are turned into Python objects together


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Write CSV in which text stays text: what a spreadsheet would run gets a leading apostrophe."""

    def cells(column: Any) -> Any:
        if isinstance(column, np.ndarray):
            return column.tolist()
        return [escaped(cell) if isinstance(cell, str) else cell for cell in column]

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(cells(columns))
        for rows in batches(len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            writer.writerows(
                zip(*(cells(column[rows]) for column in columns.values()), strict=True)
            )


def write_npy(path: Path, product: InnerProduct, states: Rows) -> None:
    """Write states with NaN in their gaps. Sliced ones go a slice at a time."""
    if not isinstance(states, Sliced):
        np.save(path, product.with_gaps(states))
        return
    kept = kept_entries(product.fields_or_whole)
    rows = states.rows
    start = 0
    header = {"descr": "<f8", "fortran_order": False, "shape": (*states.leading, len(kept))}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        origin = file.tell()
        for part in batches(len(kept), states.slicing.width):
            window = Window(start, start + int(kept[part].sum()))
            start = window.stop
            values = np.full(part.stop - part.start, np.nan, "<f8")
            for row, own in enumerate(rows.within(window)):
                values[kept[part]] = own
                file.seek(origin + values.itemsize * (row * len(kept) + part.start))
                file.write(values.data)


def write_vtu(
    path: str | os.PathLike[str], geometry: Geometry, fields: Mapping[str, ArrayLike] | ArrayLike
) -> None:
    """Write states to a VTU file for ParaView, on the user's own mesh and with NaN in any gaps.

    Parameters
    ----------
    path : str or path
        The file to write.
    geometry : Geometry
        That of the states.
    fields : array_like (N,) or dict
        One state, whose fields keep their names; a lone field is called "u" as well. Or
        {name: state}: where a state has several fields, an array is then called by both names,
        as in "estimate pressure".

    Raises
    ------
    InputError
        If the geometry is not a Geometry, or a state does not fit it.
    OSError
        If the file cannot be opened for writing.
    StoreError
        If VTK fails to write it.

    Examples
    --------
    >>> import os, romkit, tempfile
    >>> problem = romkit.bump(8)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     romkit.write_vtu(f"{folder}/u.vtu", problem.geometry, problem.solve(problem.parameters.centre))
    ...     os.listdir(folder)
    ['u.vtu']
    """
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    require_kind("The geometry", geometry, Geometry, "take a problem's `geometry`")
    meshes, homes = _distinct_meshes(geometry)
    grid = grid_of(VtkMesh.joined(meshes))
    for title, state in fields.items() if isinstance(fields, Mapping) else [(None, fields)]:
        for name, part in geometry.fields.items():
            on_cells = part.mesh is not None and part.degree == 0
            sizes = [len(each.types if on_cells else each.points) for each in meshes]
            around = sum(sizes[: homes[name]]), sum(sizes[homes[name] + 1 :])
            values = np.pad(_drawn(part, state), (around, (0, 0)), constant_values=np.nan)
            if title is None:
                label = name
            elif geometry.others:
                label = f"{title} {name}"
            else:
                label = title
            data = grid.GetCellData() if on_cells else grid.GetPointData()
            # VTK writes names into XML as they are.
            data.AddArray(as_vtk(_padded(values), re.sub(r"""[<>&"']""", "_", label)))
            if title is None and not geometry.others and name != UNNAMED:
                data.AddArray(as_vtk(_padded(values), UNNAMED))
                grid.GetFieldData().AddArray(as_vtk([1], COPY_MARK))
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.SetCompressorTypeToNone()
    # Python opens the file too, since it says best why one cannot be written.
    with open(path, "wb"), vtk_messages() as complaints:
        writer.SetFileName(os.fspath(path))
        writer.Write()
    if complaints:
        raise StoreError(f"{path} could not be written. ({complaints[0]})")


def _distinct_meshes(geometry: Geometry) -> tuple[list[VtkMesh], dict[str, int]]:
    """The meshes that the fields are drawn on, each once; and for each field, which is its own."""
    meshes: list[VtkMesh] = []
    homes = {}
    for name, part in geometry.fields.items():
        mesh = part.drawing or _own_cells(part)
        homes[name] = next((at for at, each in enumerate(meshes) if each.equals(mesh)), len(meshes))
        if homes[name] == len(meshes):
            meshes.append(mesh)
    return meshes, homes


def _own_cells(geometry: Geometry) -> VtkMesh:
    mesh, nodes = geometry.mesh, geometry.cell_nodes
    if mesh is None or nodes is None:
        return VtkMesh.cloud(geometry.nodes)
    if geometry.degree == 0:
        return VtkMesh.uniform(mesh.vertices, _CELLS[mesh.dim][0], mesh.cells)
    return VtkMesh.uniform(geometry.nodes, _CELLS[mesh.dim][geometry.degree - 1], nodes)


def _drawn(geometry: Geometry, state: ArrayLike) -> Array:
    """A field's values on the points of its drawing, or on the cells."""
    values, drawing = geometry.on_nodes(state), geometry.drawing
    if drawing is None or drawing.homes is None or geometry.degree == 0:
        return values
    assert geometry.cell_nodes is not None
    shapes = geometry.shapes_at(drawing.points[:, : geometry.dim], drawing.homes)
    return np.asarray(np.einsum("pn,pnc->pc", shapes, values[geometry.cell_nodes[drawing.homes]]))


def write_series(folder: Path, name: str, geometry: Geometry, states: Rows) -> None:
    """A VTU file for each state, in `name`/, and `name`.pvd, which ParaView plays as an animation."""
    (folder / name).mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for row, state in enumerate(states):
        file = f"{name}/{name}_{row}.vtu"
        write_vtu(folder / file, geometry, np.asarray(state))
        ElementTree.SubElement(collection, "DataSet", timestep=str(row), file=file)
    ElementTree.ElementTree(root).write(folder / f"{name}.pvd", xml_declaration=True)


def _padded(values: Array) -> Array:
    """Scalars flat; plane vectors with a third component, which ParaView's filters expect."""
    if values.shape[1] == 1:
        return values[:, 0]
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1] == 2 else values
