"""Exodus II files, as MOOSE and Sierra write them: the results on nodes and on element blocks."""

from pathlib import Path

import numpy as np

from romkit.inputs.choices import FieldLocation
from romkit.io.files import reading, starts_with
from romkit.io.results.blocks import blocks_of, fields_of
from romkit.io.results.sources import Key, Request, Source, Values
from romkit.io.vtk_grids import reading_with_vtk

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".exoii")


class ExodusSource(Source):
    is_series = True

    def __init__(self, path: Path, request: Request) -> None:
        from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
        from vtkmodules.vtkIOExodus import vtkExodusIIReader

        super().__init__(path)
        _require_whole(path)
        self._reader = reader = vtkExodusIIReader()
        with reading_with_vtk(path, "Exodus"):
            reader.SetFileName(str(path))
            reader.UpdateInformation()
        reader.ApplyDisplacementsOff()
        reader.GenerateObjectIdCellArrayOff()
        reader.SetSqueezePoints(False)  # so that the nodes keep the file's own order
        kinds: dict[FieldLocation | None, int] = {
            "points": reader.NODAL,
            "cells": reader.ELEM_BLOCK,
        }
        # VTK makes a vector of disp_x and disp_y, and calls it "disp_".
        self._own_keys: dict[Key, Key] = {}
        for place, kind in kinds.items():
            for index in range(reader.GetNumberOfObjectArrays(kind)):
                own = Key(reader.GetObjectArrayName(kind, index), place)
                self._own_keys[own._replace(name=own.name.rstrip("_"))] = own
        self.keys = request.pick(self._own_keys, path)
        for name, location in map(self._own_keys.__getitem__, self.keys):
            reader.SetObjectArrayStatus(kinds[location], name, 1)
        if times := reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()):
            self.times, self.count = np.array(times), len(times)

    def read(self, steps: range) -> list[Values]:
        with reading_with_vtk(self.path, "Exodus"):
            self._reader.SetTimeStep(steps[0])
            self._reader.Update()
        blocks = list(blocks_of(self._reader.GetOutput(), self.path))
        keys = [self._own_keys[key] for key in self.keys]
        return fields_of(blocks, keys, self.describe(steps[0]), share_points=True)


def _require_whole(path: Path) -> None:
    """The netCDF library reads zeros beyond the end of a classic file. SciPy and h5py do not."""
    with reading(path, "Exodus"):
        if starts_with(path, b"CDF\x01") or starts_with(path, b"CDF\x02"):
            from scipy.io import netcdf_file

            netcdf_file(path, mmap=True).close()
        elif not starts_with(path, b"CDF"):
            import h5py

            h5py.File(path, "r").close()
