"""Which row of a table of parameters belongs to which file, and to which snapshot, of results."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from romkit.arrays import Array
from romkit.errors import InputError
from romkit.io.cells import parse_number
from romkit.io.results.datasets import Dataset
from romkit.io.tables import Table, read_table
from romkit.names import name_key, time_column
from romkit.parameters import named_rows

log = logging.getLogger(__name__)


def parameters_of(data: Dataset, given: Any) -> tuple[Array, tuple[str, ...]]:
    """A row for each snapshot, and the columns' names.

    given: a table with a row for each snapshot, or for each run; the instants then join it.
    """
    has_runs = data.count > len(np.unique(data.owners))
    times = data.steps.astype(float) if data.times is None else data.times
    if given is None:
        return _own_parameters(data, times, has_runs)
    rows = None
    if isinstance(given, str | os.PathLike):
        table, what = read_table(given), os.fspath(given)
        values, names = table.values, table.names
        if not has_runs or (len(data.files) > 1 and len(values) != data.count):
            rows = rows_by_file(table, data.files, what)
    else:
        what = "The table of parameters"
        by_run = has_runs and len(data.files) > 1 and np.size(given) == len(data.files)
        values, names = named_rows(given, len(data.files) if by_run else data.count)
    is_by_snapshot = len(values) == data.count and (has_runs or len(values) != len(data.files))
    if rows is None and is_by_snapshot:
        _require_same_times(values, names, data, what)
        return values, names
    if rows is None and (len(values) != len(data.files) or _is_one_array(data)):
        raise _miscount(data, len(values), what)
    values = (values if rows is None else values[rows])[data.owners]
    if not has_runs:
        return values, names
    if "time" in map(name_key, names):
        raise InputError(f"{what} has a row for each run, so no column of it may be called time.")
    return np.column_stack([values, times]), (*names, "time" if "t" in names else "t")


def _is_one_array(data: Dataset) -> bool:
    return len(data.files) == 1 and data.times is None and data.count > 1


def _own_parameters(data: Dataset, times: Array, has_runs: bool) -> tuple[Array, tuple[str, ...]]:
    """The instants; and where the files are runs side by side, the number of each."""
    if _is_one_array(data) or (not has_runs and data.times is None):
        return np.empty((data.count, 0)), ()
    if not has_runs and len(data.files) > 1 and not np.ptp(times):
        return np.empty((data.count, 0)), ()
    ends = np.flatnonzero(np.diff(data.owners))
    if not has_runs or (times[ends + 1] >= times[ends]).all():  # each goes on from the one before
        return times[:, None], ("t",)
    return np.column_stack([data.owners, times]), ("run", "t")


def _require_same_times(values: Array, names: Sequence[str], data: Dataset, what: str) -> None:
    """A table of the steps of several runs could list them in another order."""
    if len(data.files) == 1 or data.times is None or (column := time_column(names)) is None:
        return
    if not (same := np.isclose(values[:, column], data.times, rtol=1e-4, atol=0)).all():
        row = int(same.argmin())
        log.warning(
            f"Row {row + 1} of {what} has the instant {values[row, column]:g}, but its snapshot, of "
            f"{data.files[data.owners[row]]}, has {data.times[row]:g}. Rows go by their order."
        )


def _miscount(data: Dataset, rows: int, what: str) -> InputError:
    held = f"{data.count} snapshots"
    if 1 < len(data.files) != data.count:
        held += f" in {len(data.files)} runs"
    is_turned = rows == sum(each.array.size for each in data.first)
    hint = " Is problem.layout right?" if is_turned else ""
    return InputError(f"{what} has {rows} rows, but {data.label} holds {held}.{hint}")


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
