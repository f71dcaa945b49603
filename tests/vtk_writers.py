"""Random meshes and fields, made and written by VTK itself."""

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkGenericCell, vtkImageData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkConvertToPolyhedra
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

# Every type of cell with a length, an area or a volume, and for some their number of points.
LINES = [3, 4, 21, 35, 68, 75]
SURFACES = [5, 6, 7, 8, 9, 22, 23, 28, 30, 34, 36, 69, 70, 76, 77]
SOLIDS = [
    10,
    11,
    12,
    13,
    14,
    15,
    16,
    24,
    25,
    26,
    27,
    29,
    31,
    32,
    33,
    37,
    41,
    42,
    71,
    72,
    73,
    78,
    79,
    80,
]
SIZES = {68: 4, 69: 10, 70: 16, 71: 20, 72: 64, 73: 40, 75: 3, 76: 6, 77: 9, 78: 10, 79: 27, 80: 18}
CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
SHAPES = {
    4: [(0, 0), (1, 0), (1, 2)],
    6: [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)],
    7: [(0, 0), (2, 0), (3, 1), (1, 2), (0, 1)],
    36: [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)],
    41: CUBE,
    42: CUBE,
}


def add(data, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    data.AddArray(array)


def points_of(grid):
    return vtk_to_numpy(grid.GetPoints().GetData())


def one_cell(kind, points):
    grid, holder = vtkUnstructuredGrid(), vtkPoints()
    holder.SetData(numpy_to_vtk(np.array(points, dtype=float), deep=True))
    grid.SetPoints(holder)
    grid.InsertNextCell(12 if kind == 42 else kind, len(points), range(len(points)))
    return vtkConvertToPolyhedra()(grid) if kind == 42 else grid


def shape_of(kind):
    """The points of a cell of this type with flat faces."""
    if kind in SHAPES:
        return np.pad(np.array(SHAPES[kind], float), ((0, 0), (0, 3 - len(SHAPES[kind][0]))))
    cell = vtkGenericCell()
    cell.SetCellType(kind)
    grid = one_cell(kind, np.zeros((SIZES.get(kind, cell.GetNumberOfPoints()), 3)))
    points = np.reshape(grid.GetCell(0).GetParametricCoords(), (-1, 3))
    if kind in (14, 27):  # their parametric coordinates are a cube's
        points[:, :2] = points[:, :2] * (1 - points[:, 2:]) + points[:, 2:] / 2
    return points


def scattered(kinds, random):
    """A cell of each of these types, each stretched and sheared, and apart from the others."""
    whole = vtkAppendFilter(output_points_precision=vtkAppendFilter.DOUBLE_PRECISION)
    for place, kind in enumerate(kinds):
        matrix = np.diag(random.uniform(0.5, 2, 3))
        if kind not in (8, 11):  # pixels and voxels lie along the axes
            matrix += random.uniform(-0.1, 0.1, (3, 3))
        whole.AddInputData(one_cell(kind, shape_of(kind) @ matrix + [6 * place, 0, 0]))
    whole.Update()
    return whole.GetOutput()


def block(kind, shape=(2, 3, 2), order=2):
    """A box filled with cells of one type."""
    source = vtkCellTypeSource(cell_type=kind, blocks_dimensions=shape, cell_order=order)
    source.SetOutputPrecision(source.DOUBLE_PRECISION)
    grid = source()
    grid.GetPointData().Initialize()
    return grid


def image(shape=(4, 3, 2)):
    return vtkImageData(dimensions=shape, spacing=(0.5, 0.25, 2), origin=(1, 2, 3))


def sizes_of(grid):
    """VTK's own length, area or volume of each cell."""
    data = vtkCellSizeFilter()(grid).GetCellData()
    return sum(abs(vtk_to_numpy(data.GetArray(name))) for name in ("Length", "Area", "Volume"))


def write(path, data, mode="Appended", compressor="ZLib", raw=False, wide=False, swapped=False):
    if path.suffix == ".vtk":
        writer = vtkIOLegacy.vtkDataSetWriter(file_version=42 if wide else 51)
        writer.SetFileType(1 if mode == "Ascii" else 2)
    else:
        kinds = {".vtu": "UnstructuredGrid", ".vtp": "PolyData", ".vti": "ImageData"}
        kinds |= {".vtr": "RectilinearGrid", ".vts": "StructuredGrid", ".vtm": "MultiBlockData"}
        writer = getattr(vtkIOXML, f"vtkXML{kinds[path.suffix]}Writer")()
        getattr(writer, f"SetDataModeTo{mode}")()
        getattr(writer, f"SetCompressorTypeTo{compressor}")()
        writer.SetEncodeAppendedData(not raw)
        writer.SetHeaderType(64 if wide else 32)
        writer.SetByteOrder(0 if swapped else 1)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()
    return path


def read_vtu(path):
    """The grid, and its arrays on points and on cells."""
    grid = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=str(path))()
    arrays = (
        {
            data.GetArrayName(at): vtk_to_numpy(data.GetArray(at))
            for at in range(data.GetNumberOfArrays())
        }
        for data in (grid.GetPointData(), grid.GetCellData())
    )
    return grid, *arrays
