"""Which file each row of a table of parameters speaks of, by a column of names or of numbers."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from romkit.errors import InputError
from romkit.inputs.columns import name_key
from romkit.io.cells import parse_number
from romkit.io.results.series import DECIMAL

log = logging.getLogger(__name__)

Rows = list[list[int]]
"""For each file, its rows of the table."""


def rows_by_file(
    labels: Mapping[str, Any], quantities: Mapping[str, Any], files: Sequence[Path], what: str
) -> tuple[str, Rows] | None:
    """The title of the column that identifies the files, and each file's rows.

    None, perhaps with a warning, if no column does: the rows then go by their order. A column of
    `quantities` counts only where the files are called after it, as Re100.vtu is.
    """
    doubts = []
    for title, column in {**labels, **quantities}.items():
        cells = list(map(str, column))
        where = f"The column '{title}' of {what}"
        parsed = list(map(parse_number, cells))
        numbers = [each[0] for each in parsed if each]
        if len(numbers) < len(cells):
            rows = _by_name(cells, files, where)
            if len(set(cells)) >= len(files) > 1:
                doubts.append(f"{where} names none of the files")
        else:
            rows = _by_number(numbers, _numbers_after(title, files), files, where)
            if rows is None and title in labels:
                rows = _by_any_number(numbers, files, where)
                doubts += _doubts(numbers, files, where)
        if rows:
            return title, rows
    if doubts:
        log.warning(f"{doubts[0]}. The first row is taken as that of {files[0].name}, and so on.")
    return None


def _by_name(cells: list[str], files: Sequence[Path], where: str) -> Rows | None:
    rows_of: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, cell in enumerate(cells):
        rows_of[PureWindowsPath(cell).parts].append(row)  # either kind of slash
    for names in (list(map(_whole_names, files)), list(map(_loose_names, files))):
        owners = Counter(name for own in names for name in own)
        found = [
            sorted(row for name in own if owners[name] == 1 for row in rows_of.get(name, ()))
            for own in names
        ]
        if any(found):
            if lacking := [file for file, rows in zip(files, found, strict=True) if not rows]:
                raise InputError(f"{where} names the files, but has no row for {lacking[0]}.")
            return found
        loose: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for parts, rows in rows_of.items():
            loose[tuple(map(str.casefold, parts))] += rows
        rows_of = loose
    return None


def _whole_names(path: Path) -> set[tuple[str, ...]]:
    """The ways to name it: any stretch of its path, and with its suffix or without."""
    is_suffix = re.fullmatch(r"\.[A-Za-z]\w*", path.suffix)
    forms = [path.parts, (path.parent / path.stem).parts] if is_suffix else [path.parts]
    return {
        parts[start:stop]
        for parts in forms
        for start in range(len(parts))
        for stop in range(start + 1, len(parts) + 1)
    }


def _loose_names(path: Path) -> set[tuple[str, ...]]:
    """The same in lower case, and each word of its path."""
    words = re.split(r"[/_ -]|\.(?![0-9])", path.as_posix().casefold())
    return _whole_names(Path(path.as_posix().casefold())) | {(word,) for word in words if word}


def _numbers_after(title: str, files: Sequence[Path]) -> list[float]:
    """The number that follows this word in each path, if one does in all."""
    pattern = re.compile(rf"(?<![a-z]){re.escape(name_key(title))}[_=-]?({DECIMAL})")
    found = [pattern.findall(file.as_posix().casefold()) for file in files] if title else [[]]
    return [float(each[-1]) for each in found] if all(found) else []


def _distinguishing_numbers(files: Sequence[Path]) -> list[tuple[float, ...]]:
    """For each place in their paths where whole numbers tell the files apart, those numbers."""
    in_paths = [list(map(float, re.findall("[0-9]+", str(file))))[::-1] for file in files]
    return [each for each in zip(*in_paths, strict=False) if len(set(each)) == len(files)]


def _by_any_number(numbers: list[float], files: Sequence[Path], where: str) -> Rows | None:
    found = (_by_number(numbers, theirs, files, where) for theirs in _distinguishing_numbers(files))
    return next(filter(None, found), None)


def _by_number(
    numbers: list[float], theirs: Sequence[float], files: Sequence[Path], where: str
) -> Rows | None:
    rows_of = defaultdict(list)
    for row, number in enumerate(numbers):
        rows_of[number].append(row)
    if len(set(theirs)) < len(files) or not rows_of.keys() >= set(theirs):
        return None
    rows = [rows_of[number] for number in theirs]
    if [row for own in rows for row in own] != list(range(len(numbers))):
        log.warning(
            f"{where} has the files' numbers, so it gives each file its row: {files[0].name} has "
            f"row {rows[0][0] + 1} of {len(numbers)}."
        )
    return rows


def _doubts(numbers: list[float], files: Sequence[Path], where: str) -> list[str]:
    """Why the rows may not be in the files' order. Numbering from another start or step is no reason."""
    if numbers != sorted(numbers):
        return [f"{where} is not in order, and its numbers are not those of the files"]
    counted = sorted(set(numbers))
    if len(counted) == len(files) and (candidates := _distinguishing_numbers(files)):
        theirs = candidates[0]
        ratios = {
            (b - theirs[0]) / (a - counted[0]) for a, b in zip(counted[1:], theirs[1:], strict=True)
        }
        if len(ratios) > 1:
            return [f"{where} has other numbers than the files"]
    return []
