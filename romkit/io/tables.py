"""The one reader of tables: parameters, positions and readings."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, is_no_value, is_ordinary, require_memory
from romkit.inputs.columns import TIMES, is_label, match_columns, name_key
from romkit.io.cells import is_missing, is_word, may_be_thousands, parse_number, unescaped
from romkit.io.columns import Columns, read_columns
from romkit.io.containers import existing_array
from romkit.printing import Brief

log = logging.getLogger(__name__)

_AMBIGUOUS = (
    "may hold a decimal mark or a thousands separator: save the file without the latter, "
    "or with other than three decimals"
)
_INDEX = re.compile(r"|#|index|idx|id|row|no\.?|unnamed: \d+")
_MEMORY_PER_BYTE = 20  # bytes of memory allowed for reading each byte of a file
_FIRST_CELLS = 100  # how many cells of a column are looked at to tell its kind


@dataclass(frozen=True, eq=False)
class Table(Brief):
    """The columns of numbers that `read_table` found in a file.

    Attributes
    ----------
    names : tuple of str
        What the columns of `values` are called.
    values : ndarray (k, len(names))
        The numbers, with a row for each row of the file.
    labels : dict
        The other columns, by their titles.
    lines : sequence of int
        Each row's line in the file.

    Examples
    --------
    >>> import pathlib, romkit
    >>> _ = pathlib.Path("runs.csv").write_text("case,k\\ncold,1.5\\nhot,2.5\\n")
    >>> table = romkit.read_table("runs.csv")
    >>> table.names, table.values.tolist(), list(table.labels["case"]), list(table.lines)
    (('k',), [[1.5], [2.5]], ['cold', 'hot'], [2, 3])
    """

    names: tuple[str, ...]
    values: Array
    labels: dict[str, Any]
    lines: Sequence[int]

    def keys(self) -> tuple[str, ...]:
        """With `table[name]`, this lets a model take the table, and find its columns by name."""
        return self.names

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self.names.index(name)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)


def read_table(
    path: str | os.PathLike[str], names: Sequence[str] = (), *, gaps: bool = False
) -> Table:
    """Read a table of numbers: CSV, TSV, text in columns, xlsx or .npy, as people and programs save it.

    Parameters
    ----------
    path : str or path
        The file.
    names : sequence of str, optional
        The columns wanted. They are found by name, whatever the letter case or a unit in brackets.
        If no title is like any name, they are taken in order, with a note if they have titles.
        By default, every column of numbers but an index or labels of the rows.
    gaps : bool
        Whether to let empty and NaN cells through, as NaN.

    Returns
    -------
    Table
        The columns in the order of `names`, with the others as its `labels`.

    Raises
    ------
    InputError
        If the file cannot be read, a column is missing, or a cell is not a finite number.

    Examples
    --------
    >>> import pathlib, romkit
    >>> _ = pathlib.Path("runs.csv").write_text("Flux [W];k\\n10;1,5\\n20;2,5\\n")
    >>> romkit.read_table("runs.csv", ["k", "flux"]).values.tolist()
    [[1.5, 10.0], [2.5, 20.0]]
    """
    names = [names] if isinstance(names, str) else list(names)
    return table_of(open_table(path, names), names, gaps=gaps, labels=True)


def open_table(path: str | os.PathLike[str], names: Sequence[str]) -> Columns:
    """The columns of a file, or of one array of it. `names` help to tell the header."""
    file, member = existing_array(path)
    if member is None and file.is_dir():
        raise InputError(f"{file} is a folder, a model or a store, where a table is needed.")
    require_memory(file.stat().st_size, _MEMORY_PER_BYTE, f"Reading the table {file}")
    found = read_columns(file, names, member)
    if not len(found.lines):
        raise InputError(f"{file} holds no rows of numbers.")
    return found


def table_of(
    found: Columns, names: Sequence[str], *, gaps: bool = False, labels: bool = False
) -> Table:
    """As `read_table`, from columns that have been read."""
    if names:
        in_order = partial(_in_order, found, names)
        chosen = match_columns(found.titles, names, str(found.path), in_order=in_order).places
    else:
        chosen = _in_order(found, names)
    titles = names or [found.titles[at] or f"theta{place}" for place, at in enumerate(chosen, 1)]
    values = _numbers(found, chosen, gaps)
    return Table(tuple(titles), values, _labels(found, chosen) if labels else {}, found.lines)


def _in_order(found: Columns, names: Sequence[str]) -> list[int]:
    """The columns of numbers, less an index and the labels."""
    titles = found.titles
    if len(names) == len(titles) and all(titles) == any(titles) and not any(map(is_label, titles)):
        chosen = list(range(len(names)))
    else:
        numeric = [index for index, column in enumerate(found.columns) if not _is_text(column)]
        labels = {index for index in numeric if is_label(titles[index])}
        if len(numeric) > 1 and numeric[0] == 0 and _has_index(found, len(numeric) - len(names)):
            labels.add(0)
        chosen = [
            index
            for index in numeric
            if index not in labels or (not names and _is_quantity(found, index))
        ]
    own = [titles[index] for index in chosen if titles[index]]
    if not chosen or (names and len(chosen) != len(names)):
        have = f"{len(chosen)} columns of numbers" + (f" ({', '.join(own)})" if own else "")
        needed = f"{len(names)} are needed ({', '.join(names)})" if names else "some are needed"
        raise InputError(f"{found.path} has {have}, but {needed}.")
    return chosen


def _has_index(found: Columns, spare: int) -> bool:
    """Whether the first column only numbers the rows.

    spare: how many more columns of numbers there are than are wanted.
    """
    if any(found.titles):
        return bool(_INDEX.fullmatch(name_key(found.titles[0])))
    expected = found.header is not None or (spare == 1 and len(found.lines) > 2)
    return expected and _counts_rows(found.columns[0])


def _is_quantity(found: Columns, index: int) -> bool:
    """Whether a column titled like a label is wanted with the others: a time, or ID for a diameter."""
    title, column = found.titles[index], found.columns[index]
    if isinstance(column, list):
        has_fractions = any(value % 1 for value, _ in filter(None, map(parse_number, column)))
    else:
        has_fractions = bool((column != np.floor(column)).any())
    if name_key(title) in TIMES or has_fractions:
        return True
    if name_key(title) not in ("", "run", "case") and not _counts_rows(column):
        log.warning(
            f"The column '{title}' of {found.path} is left out, as a label of the rows. If it is "
            "a quantity, give it another title."
        )
    return False


def _is_text(column: Any) -> bool:
    start = column[:_FIRST_CELLS] if isinstance(column, list) else []
    return any(map(is_word, start)) and not any(map(parse_number, start))


def _counts_rows(column: Any) -> bool:
    start = list(column[:_FIRST_CELLS])
    counts = [range(first, first + len(start)) for first in (0, 1)]
    return any(start in (list(count), list(map(str, count))) for count in counts)


def _labels(found: Columns, chosen: list[int]) -> dict[str, Any]:
    """The other columns, but for one with no title that only counts the rows."""
    labels: dict[str, Any] = {}
    taken = set(chosen)
    for index, (title, column) in enumerate(zip(found.titles, found.columns, strict=True)):
        if index not in taken and (title or not _counts_rows(column)):
            name = title or "label"
            cells = list(map(unescaped, column)) if isinstance(column, list) else column
            cells = found.body.text_of(index) if found.body else cells
            labels[f"{name} {index + 1}" if name in labels else name] = cells
    return labels


def _numbers(found: Columns, chosen: list[int], gaps: bool) -> Array:
    """The chosen columns as numbers. A refusal names the line and the column of the bad cell."""
    if found.body is not None:
        whole = found.body.values
        values = whole if chosen == list(range(whole.shape[1])) else whole.take(chosen, axis=1)
        if is_ordinary(values):
            return values
    columns = [found.columns[index] for index in chosen]
    values = np.empty((len(found.lines), len(columns)))

    def refusal(row: int, place: int, fault: str) -> InputError:
        title = found.titles[chosen[place]]
        column = f"'{title}'" if title else chosen[place] + 1
        where = f"{found.path}, line {found.lines[row]} (row {row + 1}), column {column}"
        return InputError(f"{where}: '{str(columns[place][row])[:40]}' {fault}.")

    commas = any(_holds(column, ",") for column in columns)
    if found.delimiter == ";" and not commas:  # it goes with decimal commas, unless a point is sure
        commas = all(may_be_thousands(cell) for column in columns for cell in column if "." in cell)
    sure: set[str] = set()  # the decimal marks that some cell proves
    doubtful: dict[str, tuple[int, int]] = {}  # each mark's first cell that may hold thousands
    for place, column in enumerate(columns):
        if not commas and not _holds(column, "_"):  # NumPy would read 1_0 as ten
            with suppress(ValueError):
                values[:, place] = column
                continue
        for row, cell in enumerate(column):
            if (parsed := parse_number(cell)) is None and not is_missing(cell):
                raise refusal(row, place, "is not a number")
            values[row, place], mark = parsed or (np.nan, "")
            if may_be_thousands(cell):
                doubtful.setdefault(mark, (row, place))
            elif mark:
                sure.add(mark)
    if found.delimiter == ";" and not sure:
        sure = {","}
    for mark, (row, place) in doubtful.items():
        if commas and mark not in sure:
            raise refusal(row, place, _AMBIGUOUS)

    wrong = is_no_value(values) & ~(np.isnan(values) & gaps)
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        missing = np.isnan(values[row, place])
        raise refusal(
            row, place, "is empty or NaN" if missing else "is infinite, or a filler value"
        )
    return values


def _holds(column: Any, character: str) -> bool:
    return isinstance(column, list) and character in "".join(column)
