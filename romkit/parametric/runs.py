"""Runs: the snapshots that must stay on one side of any split into training and testing.

The steps of one simulation, or two solves at one θ, are near copies of each other. With one on each
side, an error reads many times lower than it will be on a new run. All splits are made here.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from romkit.inputs.arrays import Array, Indices, Mask
from romkit.inputs.columns import time_column

_FEWEST_RUNS = 3  # that a split needs: one to hold out, and two to learn a variation from
_FOLDS = 5
_SMALL_SET = 1000  # samples up to which twice as many folds cost little
_HELD_OUT_ONE_IN = 5  # `split` chooses settings on one row in so many
_SAME = 1e-6  # of a column's range: values that differ by less are one, written with other digits
_SCATTERS = (3e-2, 1e-2, 1e-3, 1e-4, 1e-5)  # of a column's range: gaps that may lie within a level
_APART = 3  # levels are this many times their width apart
_FEW_VALUES = 3  # a column with no more may be one constant, rounded in single precision
_KEY_DECIMALS = 9  # of a column's range: runs whose keys agree to so many tie
_ROUND_OFF = 1e-12
_DOUBLE_ROUND_OFF = 4 * float(np.finfo(float).eps)
_SINGLE_ROUND_OFF = 4 * float(np.finfo(np.float32).eps)


def varying_columns(parameters: Array) -> Mask:
    """Which columns vary by more than round-off: in double precision, or in single at a few values."""
    ranges = np.ptp(parameters, axis=0)
    sizes = np.abs(parameters).max(axis=0)
    counts = np.array([len(np.unique(column)) for column in parameters.T])
    round_off = np.where(counts <= _FEW_VALUES, _SINGLE_ROUND_OFF, _ROUND_OFF)
    return np.asarray(ranges > round_off * sizes)


def distinct_rows(parameters: Array) -> Indices:
    """A number for each row, in order of appearance. Rows that are equal up to round-off share one."""
    levels = [_levels(column) for column in parameters.T[varying_columns(parameters)]]
    return equal_rows(np.zeros(len(parameters)), *levels)


def alike_rows(parameters: Array) -> Indices:
    """As `distinct_rows`, but a few values stay apart however large their common offset is."""
    varies = np.ptp(parameters, axis=0) > _DOUBLE_ROUND_OFF * np.abs(parameters).max(axis=0)
    return equal_rows(np.zeros(len(parameters)), *map(_levels, parameters.T[varies]))


def equal_rows(*columns: Array | Indices) -> Indices:
    """A number for each row, in order of appearance. Rows that are equal in all columns share one."""
    order = np.lexsort(columns)
    is_first = np.arange(len(order)) == 0
    for column in columns:
        is_first[1:] |= column[order[1:]] != column[order[:-1]]
    numbers = np.empty_like(order)
    numbers[order] = np.argsort(np.argsort(order[is_first]))[np.cumsum(is_first) - 1]
    return numbers


def simulations(parameters: Array, names: Sequence[str]) -> Indices | None:
    """The number of each row's simulation, if a column is the time; else None.

    One is told from another by its other parameters or, with none, by the times that come again.
    """
    if (time := time_column(names)) is None:
        return None
    numbers = distinct_rows(np.delete(parameters, time, axis=1))
    return numbers if numbers.any() else occurrences(distinct_rows(parameters))


def run_numbers(parameters: Array, names: Sequence[str] = ()) -> Indices:
    """The number of each row's run.

    A run is a simulation. If there are too few of those, it is a distinct θ; and if there are too
    few of those as well, each row is a run.
    """
    return _first_with_enough(simulations(parameters, names), distinct_rows(parameters))


def known_run_numbers(runs: Indices, thetas: Array, parameters: Array) -> Indices:
    """As `run_numbers`, where the runs are known. Those that meet the same θ count as one.

    thetas: the parameters without the time.
    """
    from scipy.sparse.csgraph import connected_components

    runs, twins = equal_rows(runs), distinct_rows(thetas)
    count = len(runs)
    links = sparse.coo_array((np.ones(count), (runs, count + twins)), shape=(2 * count, 2 * count))
    joined = equal_rows(connected_components(links, directed=False)[1][runs])
    return _first_with_enough(joined, runs, distinct_rows(parameters))


def _first_with_enough(*choices: Indices | None) -> Indices:
    """The first numbering that has enough runs for a split; or else each row is one."""
    numberings = [numbers for numbers in choices if numbers is not None]
    enough = (numbers for numbers in numberings if numbers.max() + 1 >= _FEWEST_RUNS)
    return next(enough, np.arange(len(numberings[0])))


def numbered_by_content(runs: Indices, values: Array) -> Indices:
    """The same runs, numbered by their `values` (K, p), so that no split depends on the rows' order.

    Nor do the numbers depend on the columns' units, offsets or order, but where two runs tie.
    """
    _, numbers, lengths = np.unique(runs, return_inverse=True, return_counts=True)
    columns = values.T[varying_columns(values)]
    if not len(columns):
        return numbers
    scaled = ((column - column.min()) / np.ptp(column) for column in columns)
    means = np.array([np.bincount(numbers, column) / lengths for column in scaled])
    keys = np.round([*means, means.sum(axis=0)], _KEY_DECIMALS)
    return np.asarray(np.argsort(np.lexsort(keys))[numbers])


def folds(runs: Indices, count: int, seed: int = 0) -> list[Mask]:
    """The rows of each of up to `count` folds. A fold is some whole runs, drawn at random."""
    present, numbers = np.unique(runs, return_inverse=True)
    fold_of = (np.random.default_rng(seed).permutation(len(present)) % count)[numbers]
    return [fold_of == fold for fold in range(min(count, len(present)))]


def validation_folds(
    parameters: Array, names: Sequence[str] = (), seed: int = 0, runs: Indices | None = None
) -> list[Mask]:
    """The folds that test a regression: those of the runs, and those of each parameter's levels.

    On a grid, the rest of a level gives away any sample of it, and says nothing of the values
    between levels. So the inner levels of a parameter that many runs share are held out whole too.

    runs: the rows' `Snapshots.groups`; by default they are read from the parameters.
    """
    runs = run_numbers(parameters, names) if runs is None else runs
    runs = numbered_by_content(runs, parameters)
    found = folds(runs, _FOLDS * (2 if len(runs) <= _SMALL_SET else 1), seed)
    firsts = np.unique(runs, return_index=True)[1]
    partitions: list[Indices] = []
    for column in np.flatnonzero(varying_columns(parameters)):
        levels = _set_points(parameters[:, column])
        partition = distinct_rows(levels[:, None].astype(float))
        is_new = not any(np.array_equal(partition, other) for other in partitions)
        if column != time_column(names) and is_new and np.median(np.bincount(levels[firsts])) >= 2:
            partitions.append(partition)
            is_inner = (levels > 0) & (levels < levels.max())
            found += [is_inner & (levels % _FOLDS == fold) for fold in range(_FOLDS)]
    return [fold for fold in found if fold.any()]


def held_out(runs: Indices, rows: int, seed: int = 0) -> Mask:
    """Whole runs, drawn at random, with about this many rows: at least one run, and never all."""
    _, numbers, lengths = np.unique(runs, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(lengths))
    count = 1 + np.abs(np.cumsum(lengths[order]) - rows).argmin() if rows else 0
    return np.isin(numbers, order[: min(count, len(order) - 1)])


def split(runs: Indices, seed: int = 0) -> tuple[Indices, Indices]:
    """The rows to fit on, in random order; and a fifth, in whole runs, to choose settings on."""
    is_held = held_out(runs, max(len(runs) // _HELD_OUT_ONE_IN, 1), seed)
    kept = np.random.default_rng(seed).permutation(np.flatnonzero(~is_held))
    return kept, np.flatnonzero(is_held)


def shared_runs(train: Array, test: Array, names: Sequence[str]) -> Mask:
    """Which rows of `test` belong to a run that `train` has rows of too."""
    both = np.vstack([train, test])
    time = time_column(names)
    numbers = distinct_rows(both if time is None else np.delete(both, time, axis=1))
    if not numbers.any():  # nothing tells the runs apart
        return np.zeros(len(test), dtype=bool)
    return np.isin(numbers[len(train) :], numbers[: len(train)])


def _levels(column: Array) -> Indices:
    """Number a column's values. Those close both for their size and for its range share a number."""
    values, places = np.unique(column, return_inverse=True)
    close = np.minimum(_SINGLE_ROUND_OFF * np.abs(values[1:]), _SAME * np.ptp(values))
    return np.concatenate([[0], np.cumsum(np.diff(values) > close)])[places]


def _set_points(column: Array) -> Indices:
    """As `_levels`, but values that scatter a little about well-separated settings share one too."""
    values, places = np.unique(column, return_inverse=True)
    gaps = np.diff(values)
    for share in _SCATTERS:
        breaks = np.flatnonzero(gaps > share * np.ptp(values))
        widths = values[np.append(breaks, -1)] - values[np.append(0, breaks + 1)]
        if 0 < 2 * len(breaks) < len(values) and _APART * widths.max() < np.median(gaps[breaks]):
            return np.searchsorted(breaks, np.arange(len(values)))[places]
    return _levels(column)


def occurrences(numbers: Indices) -> Indices:
    """How many times each number has come before."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    return (np.arange(len(numbers)) - np.searchsorted(ordered, ordered))[np.argsort(order)]
