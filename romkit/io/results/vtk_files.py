"""VTK's own files, by VTK's own readers: XML and legacy, in pieces, in blocks and in series."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from romkit.errors import InputError
from romkit.io.files import named_by, reading
from romkit.io.results.blocks import Block, adopt_copies, blocks_of, fields_of, keys_of
from romkit.io.results.sources import Request, Source, Values
from romkit.io.text import as_plain_text, read_text
from romkit.io.vtk_grids import COPY_MARK, as_numpy, complaint, reading_with_vtk, vtk_messages
from romkit.space.fields import UNNAMED

_PLAIN = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
_GRIDS_IN_PIECES = (".pvti", ".pvtr", ".pvts")
_IN_PARTS = (".pvtu", ".pvtp", *_GRIDS_IN_PIECES, ".vtm", ".vtmb", ".vtpd", ".vtpc")
SERIES = (".pvd", ".series")
SUFFIXES = (".vtk", *_PLAIN, *_IN_PARTS, *SERIES)

_TIME_ARRAYS = ("TimeValue", "TIME")
_END_BYTES = 1024  # at each end of a file, in which its first line and its last tag are looked for
_LEGACY_HEAD = re.compile(rb"(?i).*\n.*\n\s*(?:(?P<text>ascii)|binary)\s+dataset\s+(?P<kind>\w+)")
_LEGACY_KINDS = {
    "POLYDATA": "PolyData",
    "RECTILINEAR_GRID": "RectilinearGrid",
    "STRUCTURED_GRID": "StructuredGrid",
    "STRUCTURED_POINTS": "StructuredPoints",
    "UNSTRUCTURED_GRID": "UnstructuredGrid",
}
_END_MARK = "end_of_the_file"

Step = tuple[float, list[Path]]
"""An instant, and the files of its parts."""


class VtkSource(Source):
    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path)
        self._files = [[path]]
        if path.suffix.lower() in SERIES:
            times, self._files = map(list, zip(*_steps(path), strict=True))
            self.is_series = True
            self.count = len(times)
            self.times = np.array(times)
        self._latest = 0, self._load(0)
        blocks = self._latest[1]
        offered = keys_of(blocks)
        if not request.names and blocks[0].dataset.GetFieldData().HasArray(COPY_MARK):
            offered = [key for key in offered if key.name != UNNAMED]
        self.keys = request.pick(offered, path)
        if not self.is_series and (time := _time_of(blocks)) is not None:
            self.times = np.array([time])

    def read(self, steps: range) -> list[Values]:
        if self._latest[0] != steps[0]:
            self._latest = steps[0], self._load(steps[0])
        return fields_of(self._latest[1], self.keys, self.describe(steps[0]))

    def describe(self, step: int) -> str:
        return str(self._files[step][0])

    def _load(self, step: int) -> list[Block]:
        blocks = [block for file in self._files[step] for block in blocks_of(_read(file), file)]
        if not blocks:
            raise InputError(f"{self.describe(step)} holds no points.")
        return blocks


def files_named_by(path: Path) -> Iterator[Path]:
    """The files that a series, or a file of pieces or blocks, refers to, however indirectly."""
    named = []
    if path.suffix.lower() in SERIES:
        named = [file for _, files in _steps(path) for file in files]
    elif path.suffix.lower() in _IN_PARTS:
        names = (each.get("Source") or each.get("file") for each in _tree(path).iter())
        named = [_beside(path, name) for name in names if name]
    for file in named:
        if file.suffix.lower() in SERIES or file.resolve() == path.resolve():
            raise InputError(f"{path} names {file} as one of its parts, which it cannot be.")
        yield file
        yield from files_named_by(file)


def _steps(path: Path) -> list[Step]:
    steps: dict[tuple[float, int], list[Path]] = {}
    repeats: Counter[Any] = Counter()
    with reading(path, "a series of VTK files"):
        if path.suffix.lower() == ".series":
            listed = json.loads(read_text(path) or "")["files"]
            entries = [{"file": each["name"], "timestep": each["time"]} for each in listed]
        else:
            entries = [each.attrib for each in _tree(path).iter("DataSet")]
        for entry in entries:
            # Entries at one instant are its parts. If a part comes again, so does the instant.
            time = float(entry.get("timestep", 0))
            part = time, *(entry.get(key) for key in ("part", "group", "name"))
            steps.setdefault((time, repeats[part]), []).append(_beside(path, entry["file"]))
            repeats[part] += 1
    if not steps:
        raise InputError(f"{path} lists no files.")
    return [(time, files) for (time, _), files in steps.items()]


def _tree(path: Path) -> ElementTree.Element:
    with reading(path, "XML"):
        return ElementTree.fromstring((read_text(path) or "").lstrip())


def _beside(path: Path, name: str) -> Path:
    return named_by(path, name.replace("\\", "/"))


def _read(path: Path) -> Any:
    if path.suffix.lower() == ".vtk":
        return _read_legacy(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} is listed as a VTK file, but has the suffix of none.")
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    for file in (path, *files_named_by(path)):
        _require_its_end(file)
    reader = vtkXMLGenericDataObjectReader()
    with reading_with_vtk(path, "a VTK file"):
        reader.SetFileName(str(path))
        reader.Update()
    if path.suffix.lower() in _GRIDS_IN_PIECES:
        adopt_copies(reader.GetOutputDataObject(0))
    return reader.GetOutputDataObject(0)


def _require_its_end(path: Path) -> None:
    """Refuse a truncated file. Where arrays are appended, VTK notices only if it reads the lost part."""
    with reading(path, "a VTK file"), path.open("rb") as file:
        start = file.read(_END_BYTES).replace(b"\0", b"")
        file.seek(max(path.stat().st_size - _END_BYTES, 0))
        end = file.read().replace(b"\0", b"")
    if start.startswith(b"# vtk"):
        raise InputError(f"{path} is a legacy VTK file: give it the suffix .vtk.")
    if not re.search(rb"</VTKFile\s*>", end):
        raise InputError(f"{path} is truncated, or is no VTK file: it does not end in </VTKFile>.")


def _read_legacy(path: Path) -> Any:
    from vtkmodules import vtkCommonDataModel, vtkIOLegacy
    from vtkmodules.vtkCommonCore import vtkCharArray

    form = "a legacy VTK file"
    with reading(path, form), as_plain_text(path) as plain:
        content = plain.read_bytes()
    if (head := _LEGACY_HEAD.match(content)) is None:
        raise complaint(path, form, ["It does not start with a version, a title and a DATASET."])
    if (kind := _LEGACY_KINDS.get(head["kind"].decode().upper())) is None:
        raise InputError(
            f"{path} is a legacy VTK file of the kind {head['kind'].decode()}, which is truncated or "
            "which romkit does not read. Open it in ParaView, and save it as .vtu."
        )
    reader = getattr(vtkIOLegacy, f"vtk{kind}Reader")()
    dataset = getattr(vtkCommonDataModel, f"vtk{kind}")()
    for role in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{role}On")()  # else only the first of each is

    # This reader fills an array that ends early with garbage, and says nothing. So it is given one
    # more word, which it must get to and complain of.
    content += (b"\n\n" if head["text"] else b"") + _END_MARK.encode() + b"\n"
    characters = vtkCharArray()
    characters.SetVoidArray(content, len(content), 1)
    reader.SetInputArray(characters)
    reader.ReadFromInputStringOn()
    with vtk_messages() as messages:
        reader.ReadMeshSimple("", dataset)  # Update crashes on a structured grid that is cut short
    if not messages or _END_MARK not in messages[0]:
        raise complaint(path, form, messages or ["An array ends early."])
    return dataset


def _time_of(blocks: list[Block]) -> float | None:
    arrays = (blocks[0].dataset.GetFieldData().GetArray(name) for name in _TIME_ARRAYS)
    found = [as_numpy(array) for array in arrays if array is not None]
    return float(found[0].flat[0]) if found and found[0].size else None
