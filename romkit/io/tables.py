"""The one reader of tables (parameters, positions, readings), and the one writer."""

import csv
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from romkit.arrays import LARGEST, Array, as_real, batches, require_memory
from romkit.errors import InputError, first_few
from romkit.io.cells import MISSING, Sheet, may_be_thousands, parse_number, read_sheet
from romkit.io.files import existing, reading

log = logging.getLogger(__name__)

_INDEX = re.compile(r"|#|index|idx|id|row|no\.?|unnamed: \d+")
LABEL = re.compile(r"t|time|timestamp|date|datetime|step|label|name|sensor|case|run|node")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns as `values`, the other ones as `labels`, and each row's line in the file."""

    names: tuple[str, ...]
    values: Array
    labels: dict[str, Any]
    lines: Sequence[int]


@dataclass
class _Columns:
    """A file's columns, as text or as numbers. `header` is None if it has none."""

    path: Path
    header: list[str] | None
    columns: list[Any]
    lines: Sequence[int]
    delimiter: str = ""


def read_table(
    path: str | os.PathLike[str], names: Sequence[str] = (), *, gaps: bool = False
) -> Table:
    """Read CSV, TSV, text in columns, xlsx or .npy, as people and programs save them.

    names: the columns wanted, found by name or else taken in order; by default, every numeric one.
    gaps: let empty and NaN cells through, as NaN.
    """
    file = existing(path)
    if file.is_dir():
        raise InputError(
            f"{file} is a folder, such as a model or a store, where a table is needed."
        )
    require_memory(file.stat().st_size, 20, f"Reading the table {file}")
    with reading(file, "a table"), file.open("rb") as stream:
        is_array = stream.read(6) == b"\x93NUMPY"
    found = _from_array(file, names) if is_array else _from_sheet(file, read_sheet(file), names)
    if not len(found.lines):
        raise InputError(f"{file} holds no rows of numbers.")
    chosen = _choose(found, names)
    header = found.header or [""] * len(found.columns)
    titles = names or [header[index] or f"theta{place + 1}" for place, index in enumerate(chosen)]
    labels: dict[str, Any] = {}
    for index, column in enumerate(found.columns):
        if index not in chosen and (header[index] or not _counts_rows(column)):
            title = header[index] or "label"
            text = list(map(_from_text, column)) if isinstance(column, list) else column
            labels[f"{title} {index + 1}" if title in labels else title] = text
    return Table(tuple(titles), _numbers(found, chosen, titles, gaps), labels, found.lines)


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Write CSV in which text stays text: what a spreadsheet would run gets a leading apostrophe."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for rows in batches(len(next(iter(columns.values()))), 50_000):
            parts = [column[rows] for column in columns.values()]
            cells = [
                part.tolist() if isinstance(part, np.ndarray) else map(_as_text, part)
                for part in parts
            ]
            writer.writerows(zip(*cells, strict=True))


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.startswith(_FORMULA) and parse_number(cell) is None
    return f"'{cell}" if risky else cell


def _from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA) else cell


def _key(name: str) -> str:
    """A name without its letter case, quotes and unit."""
    plain = unicodedata.normalize("NFKC", name).strip().strip("'").casefold()
    return re.sub(r"(?<=\S)\s*(\[[^\]]*\]|\([^)]*\))$", "", plain)


def _from_array(path: Path, names: Sequence[str]) -> _Columns:
    with reading(path, "a NumPy array"):
        array = np.load(path, allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        columns = [array[name] for name in array.dtype.names]
        columns = [
            list(map(str, each)) if each.dtype.kind in "UM" else as_real(each, str(path))
            for each in columns
        ]
        return _Columns(path, list(array.dtype.names), columns, range(1, len(array) + 1))
    if array.ndim > 2:
        raise InputError(f"{path} has the shape {array.shape}, and a table has two dimensions.")
    if array.ndim < 2:
        array = array.reshape((1, -1) if array.size == len(names) else (-1, 1))
    return _Columns(path, None, list(as_real(array, str(path)).T), range(1, len(array) + 1))


def _from_sheet(path: Path, sheet: Sheet, names: Sequence[str]) -> _Columns:
    header, start = _find_header(path, sheet, names)
    rows, lines = sheet.rows[start:], sheet.lines[start:]
    if header is not None and header in rows:  # files joined end to end
        lines = [line for line, row in zip(lines, rows, strict=True) if row != header]
        rows = [row for row in rows if row != header]
    if not rows:
        return _Columns(path, header, [], [])
    if len(rows) > 1 and re.fullmatch(r"(grand )?totals?:?|sum", rows[-1][0].casefold()):
        log.warning(f"{path}, line {lines[-1]}: the row of totals is left out.")
        rows, lines = rows[:-1], lines[:-1]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    if unread := [
        line
        for line, cells in sheet.passed_over
        if cells == usual and line >= lines[0] - 1 and line < lines[-1] + 2
    ]:
        log.warning(
            f"{path}: the lines {first_few(sorted(unread))} are left out, as comments or as empty."
        )
    if header is not None and len(header) == usual - 1 and any(row[-1] for row in rows):
        if len({row[0] for row in rows}) < len(rows) or sheet.delimiter == ",":
            usual -= 1  # no column of row names, as R writes: the rows are too long
        else:
            header = ["", *header]
    width = len(header) if header is not None else usual
    while header and not header[width - 1] and width > usual:
        width -= 1
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width and (any(row[width:]) or (len(row) < width and sheet.delimiter)):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells, where {width} are expected."
            )
        row += [""] * (width - len(row))
    columns = [[row[index] for row in rows] for index in range(width)]
    used = [index for index in range(width) if any(columns[index]) or (header and header[index])]
    if header is None:  # only margins go: an empty column within may be a sensor that is down
        used = list(range(width) if width == len(names) else range(used[0], used[-1] + 1))
    titles = None if header is None else [_from_text(header[index]) for index in used]
    return _Columns(path, titles, [columns[index] for index in used], lines, sheet.delimiter)


def _find_header(path: Path, sheet: Sheet, names: Sequence[str]) -> tuple[list[str] | None, int]:
    """The header, and the index of the first row of data. What lies above is a title."""
    rows, wanted = sheet.rows, set(map(_key, names))
    if not rows:
        return None, 0

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        return any(map(parse_number, filled)) or all(cell.casefold() in MISSING for cell in filled)

    def is_units(index: int) -> bool:
        row = rows[index] if index < len(rows) else []
        words = [cell for cell in row if cell.casefold() not in MISSING]
        if not words or any(map(parse_number, row)):
            return False
        # One word at the start is the label of a row whose values are all missing.
        return words != row[:1] or row[0].startswith(("[", "("))

    for index, row in enumerate(rows[:100]):
        keys = set(map(_key, row))
        if wanted and (
            wanted <= keys or (2 * len(wanted & keys) > len(wanted) and not is_data(row))
        ):
            if units := is_units(index + 1):
                log.warning(f"{path}, line {sheet.lines[index + 1]} is taken as a row of units.")
            return row, index + 1 + units
    usual = Counter(map(len, rows[-100:])).most_common(1)[0][0]

    def is_title(row: list[str]) -> bool:  # it may hold a number, but it is no row of this table
        words = [cell for cell in row if cell.casefold() not in MISSING and not parse_number(cell)]
        return not is_data(row) or (len(row) != usual and 2 * len(words) >= sum(map(bool, row)))

    start = next((index for index, row in enumerate(rows) if not is_title(row)), len(rows))
    if start < len(rows) - 1:
        numbering = [cell for cell in rows[start] if cell]
        if numbering == list(map(str, range(len(numbering)))):
            if not rows[start][0] and rows[start + 1][0]:
                return [""] * len(rows[start]), start + 1  # pandas' default names, beside its index
            if len(numbering) > 2 and not all(cell.isdigit() for cell in rows[start + 1]):
                raise InputError(
                    f"{path}, line {sheet.lines[start]}: 0, 1, 2, … could be a header or data. "
                    "Give the columns names."
                )
    for row in reversed(rows[:start]):
        if (
            len(row) >= usual - 1
            and 2 * sum(map(bool, row)) >= len(row)
            and sum(map(bool, row)) >= min(usual, 2)
        ):
            return row, start
    for row in sheet.comments[::-1]:  # as numpy.savetxt writes it
        if len(row) == usual and (
            wanted & set(map(_key, row)) or (not wanted and sheet.delimiter != " ")
        ):
            return row, start
    return None, start


def _choose(found: _Columns, names: Sequence[str]) -> list[int]:
    """The wanted columns: by name if the header has any of the names, and else in order."""
    header = found.header or [""] * len(found.columns)
    keys = list(map(_key, header))
    listed = ", ".join(filter(None, header))
    if set(keys) & set(map(_key, names)):
        chosen = []
        for name in names:
            exact = [index for index, title in enumerate(header) if title == name]
            alike = [
                index
                for index, key in enumerate(keys)
                if key == _key(name) and header[index] not in names
            ]
            if len(exact or alike) != 1:
                fault = "more than one column" if exact or alike else "no column"
                raise InputError(f"{found.path} has {fault} '{name}'. Its columns: {listed}.")
            chosen += exact or alike
        return chosen
    chosen = [index for index, column in enumerate(found.columns) if not _is_text(column)]
    if (
        len(names) == len(found.columns)
        and not any(map(LABEL.fullmatch, keys))
        and all(keys) == any(keys)
    ):
        chosen = list(range(len(names)))
    elif chosen and chosen[0] == 0 and len(chosen) > 1:
        indexed = any(keys) and _INDEX.fullmatch(keys[0])
        unnamed = found.header is not None or (
            len(chosen) == len(names) + 1 and len(found.lines) > 2
        )
        if indexed or (not keys[0] and unnamed and _counts_rows(found.columns[0])):
            chosen = chosen[1:]
    # Asked for every column, a caller wants a time too, but never a run's number.
    chosen = [
        index
        for index in chosen
        if not LABEL.fullmatch(keys[index]) or (not names and keys[index] in ("t", "time"))
    ]
    if not chosen or (names and len(chosen) != len(names)):
        needed = f"{len(names)} are needed ({', '.join(names)})" if names else "some are needed"
        raise InputError(
            f"{found.path} has {len(chosen)} columns of "
            f"numbers{f' ({listed})' if listed else ''}, but {needed}."
        )
    if names and listed:
        log.warning(
            f"The columns of {found.path} ({listed}) are taken in order, as {', '.join(names)}."
        )
    return chosen


def _is_text(column: Any) -> bool:
    filled = [
        cell for cell in column[:100] if isinstance(cell, str) and cell.casefold() not in MISSING
    ]
    return bool(filled) and not any(map(parse_number, filled))


def _counts_rows(column: Any) -> bool:
    cells = [
        cell if isinstance(cell, str) else f"{cell:.0f}" * (cell % 1 == 0) for cell in column[:100]
    ]
    return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def _numbers(found: _Columns, chosen: list[int], titles: Sequence[str], gaps: bool) -> Array:
    values = np.empty((len(found.lines), len(chosen)))

    def refuse(row: int, place: int, fault: str) -> InputError:
        cell = found.columns[chosen[place]][row]
        return InputError(
            f"{found.path}, line {found.lines[row]} (row {row + 1}), column '{titles[place]}': "
            f"'{str(cell)[:40]}' {fault}."
        )

    commas = any(
        isinstance(found.columns[index], list) and "," in "".join(found.columns[index])
        for index in chosen
    )
    sure: set[str] = set()
    doubtful: dict[str, tuple[int, int]] = {}
    for place, index in enumerate(chosen):
        column = found.columns[index]
        try:
            if commas or (isinstance(column, list) and "_" in "".join(column)):
                raise ValueError
            values[:, place] = column
        except ValueError:
            for row, cell in enumerate(column):
                if (parsed := parse_number(cell)) is None and cell.casefold() not in MISSING:
                    raise refuse(row, place, "is not a number") from None
                values[row, place], mark = parsed or (np.nan, "")
                if may_be_thousands(cell):
                    doubtful.setdefault(mark, (row, place))
                elif mark:
                    sure.add(mark)
    if found.delimiter == ";" and not sure:
        sure = {","}
    for mark, (row, place) in doubtful.items():
        if commas and mark not in sure:
            raise refuse(
                row,
                place,
                "may hold a decimal mark or a thousands separator: save the file without the latter",
            )
    wrong = ~(np.abs(values) < LARGEST) & ~(np.isnan(values) & gaps)
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        raise refuse(
            row,
            place,
            "is empty or NaN" if np.isnan(values[row, place]) else "is infinite, or a filler value",
        )
    return values
