"""From a file to its columns: finding the header, and what above and below it is no data."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError, first_few
from romkit.inputs.arrays import as_real
from romkit.inputs.columns import is_label, name_key
from romkit.io.cells import is_missing, is_word, parse_number, unescaped
from romkit.io.clean_text import Body, CleanText
from romkit.io.containers import load_array
from romkit.io.files import reading, starts_with
from romkit.io.probes import holds_probes, read_probes
from romkit.io.sheets import Sheet, read_sheet, sheet_of_text
from romkit.notes import held_back

log = logging.getLogger(__name__)

Row = list[str]

_HEADER_SEARCH_ROWS = 100  # the first rows, among which a header with known names is looked for
_WIDTH_SAMPLE_ROWS = 100  # the last rows, which tell the width of the table


@dataclass(frozen=True)
class Columns:
    """A file's `columns`, each a list of text or an array, and the line of each row.

    header: None if the file has none.
    body: where text was parsed straight into an array, that array and that text.
    """

    path: Path
    header: Row | None
    columns: list[Any]
    lines: Sequence[int]
    delimiter: str = ""
    body: Body | None = None

    @property
    def titles(self) -> Row:
        """The header, or blanks."""
        return self.header or [""] * len(self.columns)


def read_columns(path: Path, names: Sequence[str], member: str | None = None) -> Columns:
    """`names` are those that the caller looks for, which help to tell the header."""
    if member is not None:
        array = load_array(path, member)
        dense = array.toarray() if sparse.issparse(array) else np.asarray(array)
        return _from_array(Path(f"{path}:{member}"), dense, names)
    if starts_with(path, b"\x93NUMPY"):
        with reading(path, "a NumPy array"):
            return _from_array(path, np.load(path, allow_pickle=False), names)
    if holds_probes(path):
        return _from_probes(path)
    return _from_clean_text(path, names) or _from_sheet(path, read_sheet(path), names)


def _from_probes(path: Path) -> Columns:
    probes = read_probes(path)
    _, count, components = probes.values.shape
    parts = [f":{component}" for component in range(components)] if components > 1 else [""]
    header = ["time", *(f"probe {probe}{part}" for probe in range(count) for part in parts)]
    columns = [probes.times, *probes.values.reshape(len(probes.times), -1).T]
    return Columns(path, header, columns, probes.lines)


def _from_clean_text(path: Path, names: Sequence[str]) -> Columns | None:
    """A large file that holds only plain numbers below its header, which its first lines show."""
    if (text := CleanText.of(path)) is None:
        return None
    with held_back() as notes:  # they are said only if the first lines do stand for the file
        try:
            head = _from_sheet(path, sheet_of_text(text.head), names)
        except InputError:
            return None
    if not head.lines or (body := text.body(head.lines[0], head.delimiter)) is None:
        return None
    if body.values.shape[1] != len(head.columns):
        return None
    for note in notes:
        log.warning(note)
    lines = range(head.lines[0], head.lines[0] + len(body.values))
    return Columns(path, head.header, list(body.values.T), lines, head.delimiter, body)


def _from_array(path: Path, array: Any, names: Sequence[str]) -> Columns:
    def column(values: Any) -> Any:
        return list(map(str, values)) if values.dtype.kind in "UM" else as_real(values, str(path))

    if array.dtype.names and array.ndim == 1:
        header = list(array.dtype.names)
        return Columns(
            path, header, [column(array[name]) for name in header], range(1, len(array) + 1)
        )
    if array.ndim > 2:
        raise InputError(f"{path} has the shape {array.shape}, and a table has two dimensions.")
    if array.ndim < 2:
        array = array.reshape((1, -1) if array.size == len(names) else (-1, 1))
    return Columns(path, None, list(as_real(array, str(path)).T), range(1, len(array) + 1))


def _from_sheet(path: Path, sheet: Sheet, names: Sequence[str]) -> Columns:
    header, start = _named_header(path, sheet, names) or _guessed_header(path, sheet, names)
    data = _data_rows(path, sheet, header, start)
    if not data:
        return Columns(path, header, [], [])
    header, width = _width(header, list(data.values()), sheet.delimiter)
    for line, row in data.items():
        if any(row[width:]) or (len(row) < width and sheet.delimiter):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells, where {width} are expected."
            )
        row += [""] * (width - len(row))

    columns = [[row[index] for row in data.values()] for index in range(width)]
    used = [index for index in range(width) if any(columns[index]) or (header and header[index])]
    if header is None:  # only margins go: an empty column within may be a sensor that is down
        used = list(range(width) if width == len(names) else range(used[0], used[-1] + 1))
    titles = None if header is None else [unescaped(header[index]) for index in used]
    return Columns(path, titles, [columns[index] for index in used], list(data), sheet.delimiter)


def _data_rows(path: Path, sheet: Sheet, header: Row | None, start: int) -> dict[int, Row]:
    """The rows of data, by line number.

    A last row of totals is left out. So are repeats of the header, as in files joined end to end.
    """
    pairs = zip(sheet.lines[start:], sheet.rows[start:], strict=True)
    data = {line: row for line, row in pairs if row != header}
    if len(data) > 1 and re.fullmatch(r"(grand )?totals?:?|sum", data[max(data)][0].casefold()):
        totals_line, _ = data.popitem()
        log.warning(f"{path}, line {totals_line}: the row of totals is left out.")
    if data:
        usual = _usual_length(list(data.values()))
        among = range(min(data) - 1, max(data) + 2)
        unread = sorted(
            line for line, width in sheet.passed_over if width == usual and line in among
        )
        if unread:
            log.warning(
                f"{path}: the lines {first_few(unread)} are left out, as comments or as empty."
            )
    return data


def _width(header: Row | None, rows: list[Row], delimiter: str) -> tuple[Row | None, int]:
    """The header, lined up with the rows, and how many columns they have."""
    usual = _usual_length(rows)
    if header is None:
        return None, usual
    if len(header) == usual - 1 and any(row[-1] for row in rows):
        if delimiter != "," and len({row[0] for row in rows}) == len(rows):
            return ["", *header], usual  # a column of row names, as R writes
        usual -= 1
    width = len(header)
    while width > usual and not header[width - 1]:
        width -= 1
    return header, width


def _named_header(path: Path, sheet: Sheet, names: Sequence[str]) -> tuple[Row, int] | None:
    """The row that holds all or most of the names, and the index of the first row of data."""
    wanted = set(map(name_key, names))
    for index, row in enumerate(sheet.rows[:_HEADER_SEARCH_ROWS] if wanted else ()):
        present = wanted & set(map(name_key, row))
        if present == wanted or (2 * len(present) > len(wanted) and not _is_data(row)):
            if index + 1 < len(sheet.rows) and _is_units(sheet.rows[index + 1]):
                log.warning(f"{path}, line {sheet.lines[index + 1]} is taken as a row of units.")
                return row, index + 2
            return row, index + 1
    return None


def _guessed_header(path: Path, sheet: Sheet, names: Sequence[str]) -> tuple[Row | None, int]:
    """The last row of text above the data that is wide enough, and the index of the first row of data."""
    rows = sheet.rows
    if not rows:
        return None, 0
    usual = _usual_length(rows[-_WIDTH_SAMPLE_ROWS:])
    start = next((index for index, row in enumerate(rows) if not _is_title(row, usual)), len(rows))
    if start + 1 < len(rows) and (count := _numbering(rows[start])):
        if not rows[start][0] and rows[start + 1][0]:
            return [""] * len(rows[start]), start + 1  # pandas' default names, beside its index
        if count > 2 and not all(cell.isdigit() for cell in rows[start + 1]):
            raise InputError(
                f"{path}, line {sheet.lines[start]}: 0, 1, 2, … could be a header or data. "
                "Give the columns names."
            )
    if 0 < start < len(rows):
        above, first = rows[start - 1], rows[start]
        if len(above) == usual == 2 and not above[0] and first[0].isdigit():
            return above, start  # one named column, beside pandas' index
    headers = [row for row in rows[:start] if _is_wide(row, usual)]
    if len(headers) > 1 and _is_bracketed_or_dashed(headers[-1]):
        units = headers.pop()
        log.warning(f"{path}, line {sheet.lines[rows.index(units)]} is taken as a row of units.")
    if headers and start + 1 < len(rows) and _is_dashes(rows[start]):
        log.warning(f"{path}, line {sheet.lines[start]} is taken as a row of units.")
        start += 1
    if headers:
        return headers[-1], start
    return _commented_header(sheet, names, usual), start


def _commented_header(sheet: Sheet, names: Sequence[str], width: int) -> Row | None:
    """A header in a comment above the data, as numpy.savetxt writes it."""
    for row in reversed(sheet.comments):
        named = set(map(name_key, names)) & set(map(name_key, row))
        likely = not names and (sheet.delimiter != " " or any(map(is_label, row[:1])))
        if len(row) == width and (named or likely):
            return row
    return None


def _is_wide(row: Row, usual: int) -> bool:
    filled = sum(map(bool, row))
    return len(row) >= usual - 1 and 2 * filled >= len(row) and filled >= min(usual, 2)


def _is_bracketed_or_dashed(row: Row) -> bool:
    """Whether a row of text under another shows itself to be one of units."""
    return any(_is_dashes([cell]) for cell in row) or all(cell[0] in "[(" for cell in row if cell)


def _usual_length(rows: list[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _numbering(row: Row) -> int:
    """How many cells it fills, if they read 0, 1, 2, …; else 0."""
    filled = [cell for cell in row if cell]
    return len(filled) if filled == list(map(str, range(len(filled)))) else 0


def _is_dashes(row: Row) -> bool:
    """Whether it holds only the sign of a quantity that has no unit."""
    return any(row) and all(re.fullmatch(r"[-–—]*|[\[(][-–—][\])]", cell) for cell in row)


def _is_data(row: Row) -> bool:
    return any(map(parse_number, row)) or all(map(is_missing, row))


def _is_title(row: Row, usual: int) -> bool:
    """Whether a row is text above a table that is `usual` cells wide, even if it holds a number."""
    mostly_words = 2 * sum(map(is_word, row)) >= sum(map(bool, row))
    return not _is_data(row) or (len(row) != usual and mostly_words)


def _is_units(row: Row) -> bool:
    if _is_dashes(row):
        return True
    if _is_data(row):
        return False
    # One word at the start is the label of a row whose values are all missing.
    return list(filter(is_word, row)) != row[:1] or row[0].startswith(("[", "("))
