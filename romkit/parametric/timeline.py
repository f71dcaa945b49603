"""The run that each snapshot belongs to, and its instant: declared, or read from the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, as_real, require_finite
from romkit.inputs.columns import TIMES, time_column
from romkit.parametric.runs import alike_rows, equal_rows, occurrences


@dataclass(frozen=True, eq=False)
class Timeline:
    """Snapshot k belongs to the run `runs[k]`, at `instants[k]`. Steady states have no instants.

    is_inferred: whether that was read from a table of parameters, and not known or declared.
    """

    runs: Indices
    instants: Array | None = None
    is_inferred: bool = False

    @classmethod
    def of_solves(cls, count: int, times: Array | None) -> Self:
        """That of `count` solves, one after another, each with a state at all the `times`."""
        if times is None:
            return cls(np.arange(count))
        return cls(np.arange(count).repeat(len(times)), np.tile(times, count))

    @classmethod
    def of_stored_solves(cls, parameters: Array, names: Sequence[str]) -> Self:
        """That of all the rows of a sweep's store, whose last column repeats a problem's times."""
        count = len(parameters)
        if len(names) > 1 and names[-1] in TIMES:
            instants = parameters[:, -1]
            for steps in np.append(np.flatnonzero(instants == instants[0])[1:], count):
                if count % steps == 0:
                    solves = parameters.reshape(-1, steps, len(names))
                    same_times = (solves[..., -1] == solves[0, :, -1]).all()
                    if same_times and (solves[..., :-1] == solves[:, :1, :-1]).all():
                        return cls.of_solves(len(solves), instants[:steps])
        return cls.of_solves(count, None)

    @classmethod
    def inferred(
        cls, parameters: Array, names: Sequence[str], files: Indices | None = None
    ) -> Self:
        """A column called t or time gives the instants, and the other columns tell the runs apart."""
        if (column := time_column(names)) is None:
            return cls(np.arange(len(parameters)), None, is_inferred=True)
        instants = parameters[:, column]
        runs = runs_among(np.delete(parameters, column, axis=1), instants, files)
        return cls(runs, instants, is_inferred=True)

    @classmethod
    def declared(
        cls,
        parameters: Array,
        names: Sequence[str],
        runs: ArrayLike | None,
        instants: ArrayLike | None,
    ) -> Self:
        """From a user's runs, instants or both. The parameters supply what is not given."""
        count = len(parameters)
        column = time_column(names)
        listed = None if column is None else parameters[:, column]
        numbers = None if runs is None else _numbered(_one_each(np.asarray(runs), count, "runs"))
        if instants is not None:
            times = _one_each(as_real(instants, "The instants"), count, "instants")
            require_finite(times[:, None], "The instants")
        else:
            assert numbers is not None
            is_one_each = len(np.unique(numbers)) == count
            if listed is None or not (is_one_each or changes_within(numbers, listed)):
                return cls(numbers)
            times = listed
        if numbers is None:
            numbers = runs_among(without_instants(parameters, times), times)

        # A parameter may be called t, as a thickness is. It is then constant in each run.
        if listed is not None and not np.array_equal(listed, times):
            is_all_apart = len(np.unique(numbers)) == count
            by_others = runs_among(without_instants(parameters, listed), times)
            is_time = runs is None and is_all_apart and changes_within(by_others, listed)
            if is_time or changes_within(numbers, listed):
                row = int(np.argmax(listed != times))
                raise InputError(
                    f"Snapshot {row} is given the instant {times[row]:.17g}, but its parameter "
                    f"'{names[column or 0]}' is {listed[row]:.17g}. Give the instants once."
                )
        if (repeats := occurrences(equal_rows(numbers, times))).any():
            row = int(repeats.argmax())
            raise InputError(
                f"Snapshot {row} repeats the instant {times[row]:g} of its run. Give each run its "
                "own label in `runs`, or leave the repeated snapshot out."
            )
        return cls(numbers, times)

    def select(self, rows: Indices) -> Self:
        """That of some of the snapshots. A run keeps its number."""
        instants = None if self.instants is None else self.instants[rows]
        return replace(self, runs=self.runs[rows], instants=instants)

    def describe(self) -> str:
        """How many runs there are, and how long."""
        lengths = np.unique(self.runs, return_counts=True)[1]
        least, most = lengths.min(), lengths.max()
        span = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        return (
            f"{len(lengths):,} run{'s' * (len(lengths) > 1)} of {span} instant{'s' * int(most > 1)}"
        )


def runs_among(thetas: Array, instants: Array, files: Indices | None = None) -> Indices:
    """Rows at one θ are one run, unless an instant comes again there: a run meets each only once.

    Such rows are told apart by their exact θ, then by their files, and last by their order.
    """
    runs = alike_rows(thetas)
    for evidence in (thetas, *(() if files is None else (files[:, None],))):
        repeats = occurrences(equal_rows(runs, instants))
        if not repeats.any():
            return runs
        is_several = np.isin(runs, runs[repeats > 0])
        runs = equal_rows(runs, *(evidence * is_several[:, None]).T)
    return equal_rows(runs, occurrences(equal_rows(runs, instants)))


def changes_within(runs: Indices, values: Array) -> bool:
    """Whether some run has more than one of these values."""
    return bool(equal_rows(runs, values).max() > equal_rows(runs).max())


def without_instants(parameters: Array, instants: Array | None) -> Array:
    """The parameters, less any column that holds the instants."""
    if instants is None:
        return parameters
    return np.asarray(parameters[:, (parameters != instants[:, None]).any(axis=0)])


def _one_each(values: Array, count: int, what: str) -> Array:
    if values.shape != (count,):
        raise InputError(
            f"`{what}` needs one value for each of the {count} snapshots, but has the shape "
            f"{values.shape}."
        )
    return values.copy()


def _numbered(labels: Array) -> Indices:
    """Whole numbers stay as they are. Other labels are numbered in their sorted order."""
    if labels.dtype.kind in "iu":
        return labels.astype(np.intp)
    if any(label is None or label != label for label in labels.tolist()):
        raise InputError("A snapshot has no label in `runs`.")
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError("The labels in `runs` must be all numbers, or all text.") from None
