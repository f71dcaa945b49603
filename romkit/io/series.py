"""The files that a pattern or a folder stands for, in the order that their names mean."""

import glob
import re
from pathlib import Path
from typing import Any

from romkit.errors import InputError
from romkit.io import containers, meshes

_WHOLE = "[0-9]+"
_DECIMAL = r"[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?"


def matching_files(pattern: str) -> list[Path]:
    """In natural order: run2 before run10, and t_-1 before t_0.5."""
    path = Path(pattern).expanduser()
    is_zarr = any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup"))
    if path.is_dir() and not is_zarr:
        found = _data_in(path)
    else:
        found = [path] if path.exists() else list(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise InputError(f"No file matches {pattern}.")
    return _naturally(sorted(found))


def parts_of(file: Path) -> list[Any]:
    """The files whose contents make up this one, for its fingerprint."""
    if file.is_dir():
        inside = sorted(filter(Path.is_file, file.rglob("*")))
        return [(str(each.relative_to(file)), each) for each in inside]
    if file.suffix.lower() in (".xdmf", ".xmf"):
        text = file.read_text("utf-8", "replace")
        heavy = set(re.findall(r">\s*([^<>:\n]{1,200}?\.[A-Za-z]\w*)(?::/|\s*<)", text))
        return [file, *filter(Path.is_file, (file.parent / name for name in sorted(heavy)))]
    return [file]


def _data_in(folder: Path) -> list[Path]:
    """Its meshes with fields; or else its arrays; or else all that it holds."""
    files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    for suffixes in (meshes.SUFFIXES, containers.SUFFIXES):
        if wanted := [file for file in files if file.suffix.lower() in suffixes]:
            files = wanted
            break
    if len({file.suffix for file in files}) > 1:
        raise InputError(
            f"{folder} holds files of several kinds: choose with a pattern such as "
            f"{folder}/*{files[0].suffix}."
        )
    return files


def _naturally(files: list[Path]) -> list[Path]:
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
    digits = _WHOLE if counted or len(set(keys(_DECIMAL))) < len(files) else _DECIMAL
    # In run-2 the dash is no sign. It is one after _ or =, or where only some of the names have it.
    number = min(f"(?:(?<=[_=])-)?{digits}", f"[-+]?{digits}", key=shapes)
    return [file for _, file in sorted(zip(keys(number), files, strict=True))]
