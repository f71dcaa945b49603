"""Between romkit's arrays and VTK's objects. VTK is imported only when one is needed."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from romkit.domain.vtk_mesh import POLYHEDRON, VtkMesh
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices

COPY_MARK = "u_is_a_copy"
"""The field data of a file of romkit's in which "u" only repeats a field that has a name."""

_ONE_WINDOW = threading.RLock()  # a process has one place for VTK's messages
_BOILERPLATE = re.compile(r"(?m)^(ERROR|(Generic )?Warning): In .*$|\w+ ?\(0x[0-9a-f]+\): ")


def as_numpy(array: Any) -> Any:
    """A view of a VTK array."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array)


def as_vtk(values: Any, name: str = "") -> Any:
    """A VTK array with a copy of these values."""
    from vtkmodules.util.numpy_support import numpy_to_vtk

    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


def mesh_of(dataset: Any) -> VtkMesh:
    """The points and cells of any VTK data set, in its own order."""
    if not dataset.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        bare = dataset.NewInstance()
        bare.CopyStructure(dataset)
        unstructured = vtkAppendFilter()
        unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
        unstructured.AddInputData(bare)
        unstructured.Update()
        dataset = unstructured.GetOutput()
    points = np.array(as_numpy(dataset.GetPoints().GetData()), dtype=float)
    if not dataset.GetNumberOfCells():
        return VtkMesh.cloud(points)
    types = as_numpy(dataset.GetCellTypes()).astype(np.intp)
    faces: tuple[Indices, ...] = ()
    if POLYHEDRON in types:
        lists = dataset.GetPolyhedronFaces(), dataset.GetPolyhedronFaceLocations()
        faces = (*_arrays_of(lists[0]), *_arrays_of(lists[1]))
    return VtkMesh(points, types, *_arrays_of(dataset.GetCells()), faces)


def grid_of(mesh: VtkMesh) -> Any:
    """The reverse of `mesh_of`: a vtkUnstructuredGrid."""
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    grid = vtkUnstructuredGrid()
    points = vtkPoints()
    points.SetData(as_vtk(mesh.points, "Points"))
    grid.SetPoints(points)
    types = as_vtk(mesh.types.astype(np.uint8))
    cells = _cell_array(mesh.offsets, mesh.connectivity)
    if mesh.faces:
        faces, of_cells = _cell_array(*mesh.faces[:2]), _cell_array(*mesh.faces[2:])
        grid.SetPolyhedralCells(types, cells, of_cells, faces)
    else:
        grid.SetCells(types, cells)
    return grid


def require_sound(mesh: VtkMesh, path: Path) -> None:
    """Refuse cells that name points which are not there, before anything follows them."""
    listed = np.concatenate([mesh.connectivity, *mesh.faces[1:2]])
    if listed.size and not 0 <= listed.min() <= listed.max() < len(mesh.points):
        raise InputError(f"{path} is damaged: a cell names a point that the file does not have.")
    if mesh.sizes.min() < 0 or mesh.offsets[-1] != len(mesh.connectivity):
        raise InputError(f"{path} is damaged: its cells' offsets do not fit their points.")
    if not np.isfinite(mesh.points).all():
        raise InputError(f"{path} has a point whose position is NaN or infinite.")


def reference_cell(kind: int, size: int) -> tuple[Any, Array]:
    """VTK's cell of this type and number of points, and the parametric coordinates of those."""
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    cell = vtkGenericCell()
    grid_of(VtkMesh.uniform(np.zeros((size, 3)), kind, np.arange(size)[None])).GetCell(0, cell)
    points = np.reshape(cell.GetRepresentativeCell().GetParametricCoords(), (-1, 3))
    return cell, points[:, : cell.GetCellDimension()]


def dimensions_of(types: Indices) -> Indices:
    """The dimension of each cell."""
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    cell = vtkGenericCell()
    kinds = np.unique(types)
    dimensions = np.zeros(kinds[-1] + 1, dtype=np.intp)
    for kind in kinds.tolist():
        cell.SetCellType(kind)
        dimensions[kind] = cell.GetCellDimension()
    return dimensions[types]


@contextmanager
def vtk_messages() -> Iterator[list[str]]:
    """Collect the errors that VTK would print, since it raises none. The list fills as the block ends."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    with _ONE_WINDOW:
        before = vtkOutputWindow.GetInstance()
        window = vtkStringOutputWindow()
        verbosity = vtkLogger.GetCurrentVerbosityCutoff()
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        messages: list[str] = []
        try:
            yield messages
        finally:
            vtkLogger.SetStderrVerbosity(verbosity)
            vtkOutputWindow.SetInstance(before)
            text = window.GetOutput()
            text = text.decode(errors="replace") if isinstance(text, bytes) else text
            messages += filter(None, map(str.strip, _BOILERPLATE.sub("", text).splitlines()))


@contextmanager
def reading_with_vtk(path: Path, form: str) -> Iterator[None]:
    """Refuse the file if VTK complains at all: after a mere warning, it may hand out garbage."""
    with vtk_messages() as messages:
        yield
    if messages:
        raise complaint(path, form, messages)


def complaint(path: Path, form: str, messages: list[str]) -> InputError:
    """The refusal of a file, in VTK's words."""
    cause = " ".join(messages[:2])[:300]
    return InputError(f"Cannot read {path} as {form}; is it truncated or damaged? ({cause})")


def _arrays_of(cells: Any) -> tuple[Indices, Indices]:
    from vtkmodules.vtkCommonDataModel import vtkCellArray

    plain = vtkCellArray()
    plain.DeepCopy(cells)
    plain.ConvertTo64BitStorage()  # cells of one size may have no offsets of their own
    offsets, entries = plain.GetOffsetsArray(), plain.GetConnectivityArray()
    return as_numpy(offsets).astype(np.intp), as_numpy(entries).astype(np.intp)


def _cell_array(offsets: Indices, entries: Indices) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray

    cells = vtkCellArray()
    arrays = (np.ascontiguousarray(each, dtype=np.int64) for each in (offsets, entries))
    cells.SetData(*(numpy_to_vtkIdTypeArray(each, deep=True) for each in arrays))
    return cells
