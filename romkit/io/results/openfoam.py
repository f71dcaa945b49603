"""OpenFOAM cases, whole or decomposed: the values on the cells of the internal mesh."""

import gzip
import logging
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array
from romkit.io.files import reading
from romkit.io.results.blocks import blocks_of, fields_of
from romkit.io.results.sources import Key, Request, Source, Values
from romkit.io.vtk_grids import as_numpy, reading_with_vtk, vtk_messages

log = logging.getLogger(__name__)

_HEADER_BYTES = 4096  # of a file's start, in which its class is looked for
_SINGLE_RTOL, _SINGLE_ATOL = 2e-7, 1e-37  # bound what rounding to single precision does to a value
_SYMMETRIC = [0, 3, 5, 1, 4, 2]  # OpenFOAM's components in VTK's order: xx, yy, zz, xy, yz, xz
_INSTANT = re.compile(r"[-+]?[0-9]+\.?[0-9]*(e[-+]?[0-9]+)?")
_INTERNAL = re.compile(
    rb"internalField\s+(?:uniform\s+([^;]+);|nonuniform\s+List<\w+>\s*([0-9]+)\s*\()"
)


def is_case(path: Path) -> bool:
    """Whether it is the folder of a case, or the empty file that stands for that in ParaView."""
    return path.suffix.lower() in (".foam", ".openfoam") or (path / "system/controlDict").is_file()


def files_of_case(path: Path) -> list[Path]:
    """The files that hold a case's meshes and its fields."""
    folder = _folder(path)
    roots = _processors(folder) or [folder]
    places = [each for root in roots for each in (root / "constant", *_instants(root).values())]
    return sorted(file for place in places for file in place.rglob("*") if file.is_file())


class OpenFoamSource(Source):
    is_series = True

    def __init__(self, path: Path, request: Request) -> None:
        from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

        super().__init__(path)
        folder = _folder(path)
        if not (folder / "system/controlDict").is_file():
            raise InputError(f"{folder} is no OpenFOAM case: it has no system/controlDict.")
        processors = _processors(folder)
        self._roots = processors or [folder]
        instants = _instants(self._roots[0])
        if not instants:
            raise InputError(f"{path} has no folder of results, such as 0 or 100.")
        # The first instant has only the fields that the solver starts from.
        self.keys = request.pick(
            [Key(name, "cells") for name in _fields_in(instants[max(instants)])], path
        )
        self._reader = reader = vtkPOpenFOAMReader()
        with reading_with_vtk(path, "an OpenFOAM case"):
            reader.SetFileName(str(folder / "case.foam"))  # which need not exist
            reader.SetCaseType(reader.DECOMPOSED_CASE if processors else reader.RECONSTRUCTED_CASE)
            reader.CreateCellToPointOff()
            reader.SkipZeroTimeOff()
            reader.UpdateInformation()
        self.times = np.array(as_numpy(reader.GetTimeValues()), dtype=float)
        self.count = len(self.times)
        for name in {name for folder in instants.values() for name in _names_in(folder)}:
            reader.SetCellArrayStatus(name, Key(name, "cells") in self.keys)
        for index in range(reader.GetNumberOfPatchArrays()):
            name = reader.GetPatchArrayName(index)
            reader.SetPatchArrayStatus(name, name.endswith("internalMesh"))
        reader.DisableAllLagrangianArrays()
        reader.DisableAllPointArrays()
        if self.count > 1 and self.times[0] == 0 and not self._can_read_start(instants.get(0.0)):
            self.times = self.times[1:]
            self.count -= 1
            log.warning(
                f"The time 0 of {path if request.is_alone else 'a case'} is left out: it lacks a "
                "field, or gives one by directives that only OpenFOAM can follow."
            )

    def _can_read_start(self, start: Path | None) -> bool:
        """Whether the folder of time 0 has every field, in a form that VTK can read."""
        files = [_names_in(start).get(key.name) if start else None for key in self.keys]
        if not all(files):
            return False
        if not any(re.search(rb"(?m)^\s*#\w|\s[$#]\w", _content(file)) for file in files if file):
            return True
        with vtk_messages() as complaints:
            self._reader.UpdateTimeStep(0.0)
        return not complaints

    def read(self, steps: range) -> list[Values]:
        assert self.times is not None
        time = float(self.times[steps[0]])
        where = self.describe(steps[0])
        with reading_with_vtk(Path(where), "an OpenFOAM case"):
            self._reader.UpdateTimeStep(time)
        blocks = list(blocks_of(self._reader.GetOutput(), self.path))
        found = fields_of(blocks, self.keys, where)
        return [
            self._in_double_precision(each, key, time)
            for each, key in zip(found, self.keys, strict=True)
        ]

    def _in_double_precision(self, values: Values, key: Key, time: float) -> Values:
        """VTK rounds to single precision, which would blur a few pascals on top of 101,325.

        So the digits are taken from the files, where they agree with what VTK has read.
        """
        with suppress(OSError, ValueError, KeyError):
            width = values.array[0, 0].size
            parts = [
                _internal_field(_names_in(_instants(root)[time])[key.name], width)
                for root in self._roots
            ]
            if len(parts) > 1:  # a part whose field is uniform has one row for all its cells
                pairs = zip(parts, self._roots, strict=True)
                parts = [
                    part if len(part) > 1 else part.repeat(_cell_count(root), 0)
                    for part, root in pairs
                ]
            exact = np.vstack(parts)
            if width == len(_SYMMETRIC):
                exact = exact[:, _SYMMETRIC]
            shape = values.array.shape
            exact = np.broadcast_to(exact, (shape[1], width)).reshape(shape)
            if np.allclose(exact, values.array, rtol=_SINGLE_RTOL, atol=_SINGLE_ATOL):
                return replace(values, array=exact)
        if np.ptp(values.array, axis=1).any():
            log.warning(f"{key.name} of {self.path} is read in single precision, to seven digits.")
        return values


def _folder(path: Path) -> Path:
    return path if path.is_dir() else path.parent


def _instants(root: Path) -> dict[float, Path]:
    folders = (each for each in root.iterdir() if _INSTANT.fullmatch(each.name) and each.is_dir())
    return {float(each.name): each for each in folders}


def _names_in(instant: Path) -> dict[str, Path]:
    """Its files, and those of its regions."""
    files = (file for pattern in ("*", "*/*") for file in instant.glob(pattern) if file.is_file())
    return {file.name.removesuffix(".gz"): file for file in sorted(files)}


def _fields_in(instant: Path) -> list[str]:
    found = []
    for name, file in _names_in(instant).items():
        opener = gzip.open if file.suffix == ".gz" else open
        with reading(file, "an OpenFOAM field"), opener(file, "rb") as stream:
            if re.search(rb"class\s+vol\w+Field", stream.read(_HEADER_BYTES)):
                found.append(name)
    return found


def _processors(folder: Path) -> list[Path]:
    """The parts of a decomposed case, if they have results that were not reconstructed."""
    for collated in folder.glob("processors[0-9]*"):
        if _instants(collated).keys() - _instants(folder).keys():
            raise InputError(
                f"{folder} is decomposed in the collated format, which romkit does not read. Run "
                "reconstructPar on it."
            )
    parts = sorted(folder.glob("processor[0-9]*"), key=lambda each: (len(each.name), each.name))
    if not parts or not _instants(parts[0]).keys() - _instants(folder).keys():
        return []
    boundaries = (file for part in parts for file in part.glob("constant/**/boundary*"))
    named = {
        int(each)
        for file in boundaries
        for each in re.findall(rb"neighbProcNo\s+(\d+)", _content(file))
    }
    if absent := {f"processor{each}" for each in named} - {part.name for part in parts}:
        raise InputError(f"{folder} is decomposed, and lacks its part {min(absent)}.")
    if earlier := sorted(_instants(folder).keys() - _instants(parts[0]).keys() - {0}):
        log.warning(
            f"The processors of {folder} are read, which lack its instants {first_few(earlier)}. To "
            "have them all, run reconstructPar."
        )
    return parts


def _content(file: Path) -> bytes:
    with reading(file, "a file of OpenFOAM's"):
        return gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()


def _cell_count(root: Path) -> int:
    """The number of cells, which the mesh notes in a header."""
    notes = (
        re.search(rb"nCells:\s*(\d+)", _content(file))
        for file in root.glob("constant/polyMesh/owner*")
    )
    return int(next((note[1] for note in notes if note), 1))


def _internal_field(file: Path, width: int) -> Array:
    """A row for each cell, or one row for a uniform field."""
    content = _content(file)
    if (found := _INTERNAL.search(content)) is None:
        raise ValueError("The internal field is not written out.")
    if found[2] and re.search(rb"format\s+binary", content[: found.start()]):
        return np.frombuffer(content, "<f8", int(found[2]) * width, found.end()).reshape(-1, width)
    text = found[1] or content[found.end() : content.index(b";", found.end())]
    return np.array(text.translate(None, b"()").split(), dtype=float).reshape(-1, width)
