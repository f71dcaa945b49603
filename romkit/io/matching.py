"""Which row of a table of parameters belongs to which file of results."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from romkit.errors import InputError
from romkit.io.cells import parse_number
from romkit.io.tables import Table

log = logging.getLogger(__name__)


def rows_by_file(table: Table, files: Sequence[Path], what: str) -> list[int] | None:
    """Each file's row, if a column has the files' names or numbers; None if they go by their order."""
    for title, column in table.labels.items() if files else ():
        cells = list(map(str, column))
        parsed = list(map(parse_number, cells))
        if None not in parsed:
            rows = _by_number([each[0] for each in parsed if each], files, f"'{title}' of {what}")
        else:
            rows = _by_name(cells, files, f"'{title}' of {what}")
        if rows:
            return rows
    return None


def _by_name(cells: list[str], files: Sequence[Path], column: str) -> list[int] | None:
    rows_of = defaultdict(list)
    for row, cell in enumerate(cells):
        rows_of[PureWindowsPath(cell).parts].append(row)  # either kind of slash
    own_folders = len({file.parent for file in files}) == len(files) > 1
    names = [_names(file) | (_names(file.parent) if own_folders else set()) for file in files]
    found = [[row for name in own for row in rows_of[name]] for own in names]
    if not any(found):
        return None
    for file, rows in zip(files, found, strict=True):
        if len(rows) != 1:
            count = "more than one row" if rows else "no row"
            raise InputError(f"The column {column} names the files, but has {count} for {file}.")
    return [row for (row,) in found]


def _names(path: Path) -> set[tuple[str, ...]]:
    """The ways to name it: with any of its folders, and with its suffix or without."""
    forms = [PureWindowsPath(each).parts for each in (path, path.parent / path.stem)]
    return {parts[start:] for parts in forms for start in range(len(parts))}


def _by_number(numbers: list[float], files: Sequence[Path], column: str) -> list[int] | None:
    """By the number in the files' paths that tells them apart, if the column has each one once."""
    row_of = {number: row for row, number in enumerate(numbers)}
    in_paths = [list(map(float, re.findall("[0-9]+", str(file))))[::-1] for file in files]
    for theirs in zip(*in_paths, strict=False):
        distinct = len(set(theirs)) == len(files) and len(row_of) == len(numbers)
        if distinct and row_of.keys() >= set(theirs):
            rows = [row_of[number] for number in theirs]
            if rows != list(range(len(numbers))):
                log.warning(
                    f"The column {column} has the files' numbers, so it gives each file its row: "
                    f"{files[0].name} has row {rows[0] + 1} of {len(numbers)}."
                )
            return rows
    if numbers != sorted(numbers):
        log.warning(
            f"The column {column} is not in order, and its numbers are not those of the files. "
            f"The first row is taken as that of {files[0].name}, and so on."
        )
    return None
