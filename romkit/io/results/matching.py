"""The parameters of each imported snapshot: from the user's table, and from the files' instants."""

import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices
from romkit.inputs.columns import name_key, time_column, titles_of
from romkit.io.results.datasets import Dataset
from romkit.io.results.labels import Rows, rows_by_file
from romkit.io.tables import read_table
from romkit.parametric.parameters import named_rows

log = logging.getLogger(__name__)

_OF_FILES = ("run", "case")  # titles of numbers that may be those of the files
_TIME_TOLERANCE = 1e-4  # relative; how far a table's instant may be from its snapshot's


def parameters_of(data: Dataset, given: Any) -> tuple[Array, tuple[str, ...]]:
    """A row for each snapshot, and the columns' names.

    given: a table with a row for each snapshot, or for each run; the instants then join it.
    """
    has_runs = data.count > len(np.unique(data.owners))
    times = data.steps.astype(float) if data.times is None else data.times
    if given is None:
        return _own_parameters(data, times, has_runs)
    values, names, labels, what = _table(given, data)
    identified = None
    if len(data.files) > 1 or data.count == 1:
        identified = rows_by_file(labels, dict(zip(names, values.T, strict=True)), data.files, what)
    if identified is None:
        rows = _rows_in_order(data, len(values), what)
    else:
        title, by_file = identified
        rows = _rows_from_files(data, by_file, what)
        if title in labels and title in names:
            values = np.delete(values, names.index(title), axis=1)
            names = tuple(name for name in names if name != title)
    if len(np.unique(rows)) == data.count:
        _note_other_times(values[rows], names, data, what)
        return values[rows], names
    if "time" in map(name_key, names):
        raise InputError(f"{what} has a row for each run, so no column of it may be called time.")
    return np.column_stack([values[rows], times]), (*names, "time" if "t" in names else "t")


def _table(given: Any, data: Dataset) -> tuple[Array, tuple[str, ...], dict[str, Any], str]:
    """Its numbers with their names, the columns that may tell the files, and what to call it."""
    if isinstance(given, str | os.PathLike):
        table = read_table(given)
        return table.values, table.names, table.labels, os.fspath(given)
    labels = {}
    if titles := titles_of(given):
        index = getattr(given, "index", None)
        columns = {"": np.asarray(index)} | {title: np.asarray(given[title]) for title in titles}
        words = {title for title, each in columns.items() if each.ndim and isinstance(each[0], str)}
        labels = {
            title: column
            for title, column in columns.items()
            if title in words or name_key(title) in _OF_FILES
        }
        given = {title: columns[title] for title in titles if title not in words}
    return *named_rows(given, data.count), labels, "The table of parameters"


def _rows_in_order(data: Dataset, rows: int, what: str) -> Indices:
    """The row of each snapshot, in a table of one for each file, each snapshot, or each step."""
    if rows == len(data.files) and not _is_one_array(data):
        return data.owners
    if rows == data.count:
        return np.arange(rows)
    if rows == sum(data.counts):
        return np.asarray(np.cumsum([0, *data.counts])[data.owners] + data.steps)
    raise _miscount(data, rows, what)


def _rows_from_files(data: Dataset, by_file: Rows, what: str) -> Indices:
    """The row of each snapshot, given the rows of each file."""
    found = []
    starts = np.searchsorted(data.owners, np.arange(len(data.files) + 1))
    is_by_run = all(len(rows) == 1 for rows in by_file)
    for owner, rows in enumerate(by_file):
        steps = data.steps[starts[owner] : starts[owner + 1]]
        if is_by_run:
            found += rows * len(steps)
        elif len(rows) == data.counts[owner]:
            found += np.take(rows, steps).tolist()
        elif len(rows) == len(steps):
            found += rows
        else:
            raise InputError(
                f"{what} has {len(rows)} rows for {data.files[owner]}, which gives {len(steps)} of "
                "the snapshots. Give one row for each file, or one for each snapshot."
            )
    return np.array(found)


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


def _note_other_times(values: Array, names: Sequence[str], data: Dataset, what: str) -> None:
    """A table of the steps of several runs could list them in another order."""
    if len(data.files) == 1 or data.times is None or (column := time_column(names)) is None:
        return
    if not (same := np.isclose(values[:, column], data.times, rtol=_TIME_TOLERANCE, atol=0)).all():
        row = int(same.argmin())
        log.warning(
            f"{what} gives the instant {values[row, column]:g} to the snapshot at "
            f"{data.times[row]:g} of {data.files[data.owners[row]]}. Rows go by their order."
        )


def _miscount(data: Dataset, rows: int, what: str) -> InputError:
    held = f"{data.count} snapshots"
    if 1 < len(data.files) != data.count:
        held += f" in {len(data.files)} runs"
    is_transposed = rows == sum(each.array.size for each in data.first)
    hint = " Is problem.layout right?" if is_transposed else ""
    return InputError(f"{what} has {rows} rows, but {data.label} holds {held}.{hint}")
