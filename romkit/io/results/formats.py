"""Which reader a file of results goes to; and the formats that have none, by name."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from romkit.errors import InputError
from romkit.io import containers, xdmf
from romkit.io.probes import holds_probes
from romkit.io.results import exodus, openfoam, vtk_files
from romkit.io.results.arrays import ArraySource
from romkit.io.results.series import is_plain_folder, matching_files
from romkit.io.results.sources import Request, Source, Values
from romkit.io.results.tables import ProbeSource, open_table_source
from romkit.io.results.xdmf import XdmfSource
from romkit.io.text import read_start

_PARAVIEW = "Open it in ParaView, and save it as .vtu or .pvd."
_EXPORT = "Export its results as VTK, or as EnSight for ParaView to save as .vtu."
# A pattern for the end of a file's name, or one for its first letters; the format; the way out.
_UNREAD = [
    (r"\.cgns", None, "CGNS", _PARAVIEW),
    (r"\.vtkhdf", None, "VTKHDF", _PARAVIEW),
    (r"\.bp[45]?", None, "ADIOS2", _PARAVIEW),
    (r"\.r?med", None, "MED", "Open it in ParaVis, and save it as .vtu."),
    (r"\.encas", r"(#.*\n|\s)*FORMAT\s+type:\s*ensight", "EnSight", _PARAVIEW),
    (r"\.szplt", r"#!TDV", "Tecplot's binary format", _PARAVIEW),
    (r"\.(cas|dat)\.(h5|gz)|\.cas", None, "Fluent's format", _EXPORT),
    (r"\.(odb|rst|rth|op2|mph|sim|frd)", None, "a solver's own format", _EXPORT),
    (r"\.(e|exo)\.[0-9]+\.[0-9]+", None, "one part of an Exodus file", "Join the parts with epu."),
    (r"\.gri?b2?", r"GRIB", "GRIB", "Convert it with `cdo -f nc4 copy`."),
    (r"\.parquet", r"PAR1", "Parquet", "Save it as CSV or .npy."),
    (r"\.(pkl|pickle|pt|pth)", None, "a pickle", "Loading one runs code: save it as .npy."),
    (r"\.msh", r"\$MeshFormat", "a Gmsh mesh", "Export its views from Gmsh as .vtk."),
    (r"\.xml", r"\s*<[?A-Za-z]", "XML", "If it is VTK's or XDMF, give it the suffix of its kind."),
    (None, r"(?s)\s*/\*.*FoamFile", "one file of an OpenFOAM case", "Give the case's folder."),
    (None, r"CDF[\x01\x02]|.HDF\r\n", "netCDF or HDF5", "Give it the suffix .nc or .h5."),
]


def open_source(path: Path, request: Request) -> Source:
    """The reader of this file, or of this folder."""
    suffix = path.suffix.lower()
    if openfoam.is_case(path):
        return openfoam.OpenFoamSource(path, request)
    _refuse_unread(path, None)
    if is_plain_folder(path):
        return _Run(path, request)
    if suffix in vtk_files.SUFFIXES:
        return vtk_files.VtkSource(path, request)
    if suffix in xdmf.SUFFIXES:
        return XdmfSource(path, request)
    if suffix in exodus.SUFFIXES:
        return exodus.ExodusSource(path, request)
    if containers.is_container(path):
        return ArraySource(path, request)
    _refuse_unread(path, read_start(path))
    return (ProbeSource if holds_probes(path) else open_table_source)(path, request)


def _refuse_unread(path: Path, start: str | None) -> None:
    for ending, beginning, name, remedy in _UNREAD:
        by_name = ending and re.search(f"({ending})$", path.name.lower())
        if by_name or (beginning and start and re.match(beginning, start)):
            raise InputError(f"{path} is {name}, which romkit does not read as results. {remedy}")


class _Run(Source):
    """A folder with a file for each step. If they tell no instants, the steps are counted."""

    is_series = True

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path)
        self._files = matching_files(str(path))
        self._request = replace(request, is_alone=False, is_first=False, layout="rows")
        self.count = len(self._files)
        with closing(self._open(0, request.is_first)) as first:
            self.keys, is_timed = first.keys, first.times is not None
        self.times = np.array(
            [self._time(step) if is_timed else step for step in range(self.count)], float
        )

    def read(self, steps: range) -> list[Values]:
        with closing(self._open(steps[0])) as source:
            return list(source.read(range(1)))

    def describe(self, step: int) -> str:
        return str(self._files[step])

    def _time(self, step: int) -> float:
        with closing(self._open(step)) as source:
            if source.times is None:
                raise InputError(f"{source.path} has no instant, but {self._files[0]} has.")
            return float(source.times[0])

    def _open(self, step: int, is_first: bool = False) -> Source:
        source = open_source(self._files[step], replace(self._request, is_first=is_first))
        if source.count > 1:
            raise InputError(
                f"{self.path} holds several series, and a run is one. Choose with a pattern such as "
                f"{self.path.parent}/*/{self._files[step].name}."
            )
        return source
