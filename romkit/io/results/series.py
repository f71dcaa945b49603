"""The files that a pattern or a folder stands for, in the order that their names mean."""

import glob
import logging
import re
from pathlib import Path
from typing import Any

from romkit.errors import InputError
from romkit.io import containers, xdmf
from romkit.io.results import exodus, openfoam, vtk_files

log = logging.getLogger(__name__)

_MESHES = (*vtk_files.SUFFIXES, *xdmf.SUFFIXES, *exodus.SUFFIXES)
_WHOLE = "[0-9]+"
DECIMAL = r"[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?"


def matching_files(pattern: str) -> list[Path]:
    """In natural order: run2 before run10, and t_-1 before t_0.5.

    An entry may be a folder: a Zarr store, an OpenFOAM case, or the steps of one run.
    """
    path = Path(pattern).expanduser()
    if is_plain_folder(path):
        found = _data_in(path)
    else:
        found = [path] if path.exists() else list(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise InputError(f"No file matches {pattern}.")
    inner = [_data_in(each) if is_plain_folder(each) else [each] for each in found]
    if all(len(held) == 1 for held in inner):
        found = [file for (file,) in inner]
    return _in_natural_order(sorted(found))


def is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not containers.is_zarr(path) and not openfoam.is_case(path)


def parts_of(file: Path) -> list[Any]:
    """The files whose contents make up this one, for its fingerprint; in a folder, with their names."""
    if is_plain_folder(file):
        return [parts_of(each) for each in matching_files(str(file))]
    if openfoam.is_case(file):
        top = file if file.is_dir() else file.parent
        return [(str(each.relative_to(top)), each) for each in openfoam.files_of_case(file)]
    if file.is_dir():
        inside = sorted(filter(Path.is_file, file.rglob("*")))
        return [(str(each.relative_to(file)), each) for each in inside]
    if file.suffix.lower() in xdmf.SUFFIXES:
        return [file, *xdmf.heavy_files(file)]
    return [file, *containers.linked_files(file), *vtk_files.files_named_by(file)]


def _data_in(folder: Path) -> list[Path]:
    """The results in a folder: its meshes with fields, else its cases, else its arrays, else all."""
    files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    meshes = [file for file in files if file.suffix.lower() in _MESHES]
    named = {each.resolve() for file in meshes for each in _named_by(file)}
    leading = [file for file in meshes if file.resolve() not in named]
    if len(set(map(_kind, leading))) > 1:  # a series that lists only some of the files
        leading = [file for file in meshes if file.suffix.lower() not in vtk_files.SERIES]
    cases = list(filter(openfoam.is_case, files))
    arrays = list(filter(containers.is_container, files))
    files = leading or cases or arrays or files
    if len(set(map(_kind, files))) > 1:
        example = next(filter(None, map(_kind, files))) if all(map(Path.is_file, files)) else "/"
        raise InputError(
            f"{folder} holds files of several kinds: choose with a pattern such as "
            f"{folder}/*{example}."
        )
    return files


def _named_by(file: Path) -> list[Path]:
    """In a folder, a broken list of files need not keep those files from being read."""
    try:
        return list(vtk_files.files_named_by(file))
    except InputError as error:
        if file.suffix.lower() not in vtk_files.SERIES:
            raise
        log.warning(f"{error} It is passed over, if the folder has other results.")
        return []


def _kind(file: Path) -> str:
    return "/" if file.is_dir() else file.suffix


def _in_natural_order(files: list[Path]) -> list[Path]:
    def keys(number: str) -> list[tuple[Any, ...]]:
        names = (re.split(f"({number})", str(file).casefold()) for file in files)
        return [
            tuple(float(part) if at % 2 else part for at, part in enumerate(name)) for name in names
        ]

    def shapes(number: str) -> int:
        return len({key[::2] for key in keys(number)})

    # In t0.25.vtu the decimal is one number. Beside case1.9, case1.10 is a counter: a decimal
    # ends in a zero only where all are padded to one length.
    ends = {end for file in files for end in re.findall(r"[0-9]\.([0-9]+)", file.name)[-1:]}
    padded = len(set(map(len, ends))) == 1
    counted = not padded and any(re.fullmatch("[1-9][0-9]*0", end) for end in ends)
    digits = _WHOLE if counted or len(set(keys(DECIMAL))) < len(files) else DECIMAL
    # In run-2 the dash is no sign. It is one after _ or =, or where only some of the names have it.
    number = min(f"(?:(?<=[_=])-)?{digits}", f"[-+]?{digits}", key=shapes)
    return [file for _, file in sorted(zip(keys(number), files, strict=True))]
