"""Stands in for an old campaign: writes 80 plumes, and the table of their settings, to ./results."""

from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

folder = Path("results")
x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 2, 41), np.linspace(0, 1, 21)))
channel = vtkDataSetTriangleFilter()(vtkImageData(dimensions=(41, 21, 1), spacing=(0.05, 0.05, 1)))
settings = np.random.default_rng(0).uniform([0.4, 0.02], [0.6, 0.08], (80, 2))

folder.mkdir(exist_ok=True)
for run, (height, spread) in enumerate(settings, start=1):
    plume = np.exp(-((y - height) ** 2) / (spread * (1 + x))) / np.sqrt(1 + x)
    array = numpy_to_vtk(plume)
    array.SetName("c")
    channel.GetPointData().AddArray(array)
    vtkXMLUnstructuredGridWriter(
        file_name=str(folder / f"run{run}.vtu"), input_data=channel
    ).Write()
np.savetxt(folder / "settings.csv", settings, delimiter=",", header="height,spread", comments="")
