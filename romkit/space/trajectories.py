"""Where each snapshot of a set lies in the trajectories of a problem or a model."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array, Indices, Mask
from romkit.inputs.columns import match_columns, time_column
from romkit.parametric.parameters import numbered
from romkit.parametric.runs import alike_rows, equal_rows, occurrences
from romkit.parametric.timeline import Timeline, changes_within, runs_among
from romkit.space.sets import Snapshots

log = logging.getLogger(__name__)

_SAME_INSTANT = 1e-2  # of the step beside it: how far an instant written with few digits may be off
_SINGLE_PRECISION = 1e-6  # the same, relative to the instant itself, where there is no step
_OTHER_UNIT = 20  # times stretched by less may well be those of a longer or a shorter run


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Row k of `snapshots` is the state at θ = `thetas[runs[k]]` and at `times[steps[k]]`.

    With no `times`, each snapshot is a run of one step.
    """

    snapshots: Snapshots
    thetas: Array
    times: Array | None
    runs: Indices
    steps: Indices

    @classmethod
    def of(cls, snapshots: Snapshots, names: Sequence[str], times: Array | None) -> Self:
        """Match a set with the parameters and the instants of a problem or a model.

        Snapshots at other instants are left out, with a note.
        """
        snapshots.require_parameters()
        if times is None:
            rows = np.arange(len(snapshots))
            return cls(snapshots, snapshots.solved_parameters(names), None, rows, 0 * rows)
        places = _theta_columns(snapshots, names)
        thetas = snapshots.parameters[:, places]
        timeline = _timeline_beside(snapshots, places, times)
        runs, steps = _from_zero(timeline.runs), _steps_of(timeline, times)
        _require_consistent(thetas, runs, steps)
        if not (is_known := steps >= 0).all():
            snapshots, thetas = snapshots.select(is_known), thetas[is_known]
            runs, steps = _from_zero(runs[is_known]), steps[is_known]
        return cls(snapshots, thetas[np.unique(runs, return_index=True)[1]], times, runs, steps)

    @property
    def length(self) -> int:
        """T, the number of steps of a whole trajectory."""
        return 1 if self.times is None else len(self.times)

    @property
    def shares(self) -> Array:
        """For each run, the share of the T steps that the set holds."""
        return np.bincount(self.runs) / self.length

    def at_snapshots(self, values: Array) -> Array:
        """From a model's vectors (k, T, n), or (k, n) if it is steady, those (K, n) of the rows."""
        return values if self.times is None else np.asarray(values[self.runs, self.steps])

    def by_run(self, values: Array) -> Array:
        """From values (K, …) of the rows, the root mean square (k, …) over each run's rows."""
        if self.times is None:
            return np.abs(values)
        counts = np.bincount(self.runs)
        in_order = np.abs(values[np.argsort(self.runs, kind="stable")])
        norms = np.hypot.reduceat(in_order, np.cumsum(counts) - counts, axis=0)
        return np.asarray((norms.T / np.sqrt(counts)).T)

    def stacked(self, values: Array) -> Array:
        """From vectors (K, n) of the rows, those (k, T, n) of the runs; NaN at a missing step."""
        found = np.full((len(self.thetas), self.length, values.shape[1]), np.nan)
        found[self.runs, self.steps] = values
        return found

    def whole(self, needed_by: str) -> Self:
        """The runs that hold every step. The others are left out, with a note."""
        is_whole = self.shares == 1
        if is_whole.all():
            return self
        if not is_whole.any():
            raise InputError(
                f"{needed_by} needs whole trajectories, but no run of these snapshots holds more "
                f"than {np.bincount(self.runs).max()} of the {self.length} instants. Give it a set "
                "with every step; the basis may still come from this one."
            )
        log.warning(
            f"{needed_by} needs whole trajectories, so it uses only the {is_whole.sum()} of these "
            f"{len(is_whole)} runs that hold all {self.length} instants."
        )
        rows = is_whole[self.runs]
        return replace(
            self,
            snapshots=self.snapshots.select(rows),
            thetas=self.thetas[is_whole],
            runs=_from_zero(self.runs[rows]),
            steps=self.steps[rows],
        )

    def on_held_instants(self) -> Self:
        """The same rows, with only those `times` that some run holds."""
        if self.times is None:
            return self
        held, steps = np.unique(self.steps, return_inverse=True)
        return replace(self, times=self.times[held], steps=steps)


def _from_zero(runs: Indices) -> Indices:
    return np.unique(runs, return_inverse=True)[1]


def _theta_columns(snapshots: Snapshots, names: Sequence[str]) -> list[int]:
    """The columns that hold θ: by their names, or else in order, passing over that of the time."""
    titles, table = snapshots.names, snapshots.parameters
    places = list(range(table.shape[1]))
    if len(places) > len(names):
        timeline = snapshots.timeline
        if timeline is None or timeline.is_inferred or timeline.instants is None:
            others = ["" if title in names else title for title in titles]
            time = time_column(others)
        else:
            equal = np.flatnonzero((table == timeline.instants[:, None]).all(axis=0))
            time = int(equal[-1]) if len(equal) else None
        if time is not None:
            del places[time]
    if titles != numbered(len(titles)):
        found = match_columns(
            [titles[place] for place in places],
            names,
            "The snapshots' table of parameters",
            noted_as="the snapshots' parameters",
        )
        if found.is_by_name:
            return [places[place] for place in found.places]
    if len(places) == table.shape[1] == len(names) + 1:  # the time has no title, and comes last
        return places[:-1]
    if len(places) != len(names):
        raise InputError(
            f"The snapshots have the parameters {first_few(titles)}, where {first_few(names)} and "
            "the time are expected."
        )
    return places


def _timeline_beside(snapshots: Snapshots, places: list[int], times: Array) -> Timeline:
    """The set's runs and instants, given which of its columns are θ."""
    own, table = snapshots.timeline, snapshots.parameters
    is_declared = own is not None and not own.is_inferred
    if own is not None and is_declared and own.instants is not None:
        return own
    spare = [column for column in range(table.shape[1]) if column not in places]
    time = time_column([snapshots.names[column] for column in spare])
    if time is None:  # a column of another title counts if it changes from step to step
        solves = alike_rows(table[:, places])
        changes = [changes_within(solves, table[:, each]) for each in spare]
        fits = [(_nearest_steps(table[:, each], times) >= 0).all() for each in spare]
        ranked = np.flatnonzero(fits) if any(fits) else np.flatnonzero(changes)
        if len(ranked) > 1:
            raise InputError(
                "Several columns of the snapshots' parameters could be the time. Call one of them "
                "t, or give Snapshots.of(..., instants=...)."
            )
        time = int(ranked[0]) if len(ranked) else None
    if time is None:
        return _in_order(own.runs if own and is_declared else alike_rows(table), times)
    instants = table[:, spare[time]]
    if own and (is_declared or (own.instants is not None and (own.instants == instants).all())):
        return Timeline(own.runs, instants, is_inferred=True)
    runs = runs_among(np.delete(table, spare[time], axis=1), instants)
    return Timeline(runs, instants, is_inferred=True)


def _in_order(labels: Indices, times: Array) -> Timeline:
    """Snapshots with no instants can only be whole trajectories, one after another."""
    if len(labels) % len(times) or np.ptp(labels.reshape(-1, len(times)), axis=1).any():
        raise InputError(
            f"These snapshots have no instants, and are not whole trajectories of {len(times)} "
            "steps, one after another. Give Snapshots.of(..., instants=...)."
        )
    if len(times) > 1:
        log.warning(
            f"These snapshots have no instants, so each {len(times)} rows are taken as one "
            "trajectory, in order of time. To be sure, give Snapshots.of(..., instants=...)."
        )
    return Timeline.of_solves(len(labels) // len(times), times)


def _steps_of(timeline: Timeline, times: Array) -> Indices:
    """The place of each snapshot's instant among the `times`, or -1."""
    instants = timeline.instants
    assert instants is not None
    if len(instants) % len(times) == 0 and (instants.reshape(-1, len(times)) == times).all():
        return np.arange(len(instants)) % len(times)  # also if the times list an instant twice
    steps = _nearest_steps(instants, times, timeline.runs)
    is_foreign: Mask = steps < 0
    if not is_foreign.any():
        return steps
    held = np.unique(instants)
    counts_steps = held[0] in (0, 1) and np.array_equal(held - held[0], np.arange(len(times)))
    if timeline.is_inferred and counts_steps:
        log.warning(
            f"The snapshots' instants {held[0]:g} to {held[-1]:g} are taken to count the steps "
            f"from t = {times[0]:g} to {times[-1]:g}."
        )
        return np.searchsorted(held, instants)
    if timeline.is_inferred and (found := _steps_in_other_unit(instants, times)) is not None:
        log.warning(
            f"The snapshots' instants {held[0]:g} to {held[-1]:g} are taken to be the times "
            f"t = {times[0]:g} to {times[-1]:g}, in another unit."
        )
        return found
    fault = (
        f"{is_foreign.sum():,} of these {len(steps):,} snapshots are at instants, such as "
        f"{instants[is_foreign][0]:.10g}, that are not among the model's {len(times)}, from "
        f"{times[0]:.10g} to {times[-1]:.10g}"
    )
    # Instants in another unit, or from another origin, may meet some of the times by chance.
    meets_all = len(np.unique(steps[~is_foreign])) == len(times)
    if is_foreign.all() or (timeline.is_inferred and not meets_all):
        raise InputError(f"{fault}. Check their unit and origin, or select the others.")
    log.warning(f"{fault}. They are left out.")
    return steps


def _steps_in_other_unit(instants: Array, times: Array) -> Indices | None:
    """The steps, if the instants are all the `times` and no others, times a factor far from 1."""
    last, end = instants.max(), times.max()
    if len(times) < 2 or min(last, end) <= 0 or 1 / _OTHER_UNIT < last / end < _OTHER_UNIT:
        return None
    steps = _nearest_steps(instants * (end / last), times)
    return steps if np.array_equal(np.unique(steps), np.arange(len(times))) else None


def _nearest_steps(instants: Array, times: Array, runs: Indices | None = None) -> Indices:
    """The place among the `times` of each instant, or -1 if none of them is close to it."""
    levels, places = np.unique(times, return_index=True)
    if len(levels) == 1:
        return np.where(np.isclose(instants, levels[0], rtol=_SINGLE_PRECISION, atol=0), 0, -1)
    gaps = np.diff(levels)
    reach = _SAME_INSTANT * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    nearest = np.searchsorted(levels[:-1] + gaps / 2, instants)
    distances = np.abs(instants - levels[nearest])
    is_close = distances <= reach[nearest]
    if runs is not None and is_close.any():
        # A run with far shorter steps has several instants close to one time: the nearest is it.
        pairs = equal_rows(runs, nearest)
        least = np.full(pairs.max() + 1, np.inf)
        np.minimum.at(least, pairs, distances)
        is_close &= distances == least[pairs]
    return np.where(is_close, places[nearest], -1)


def _require_consistent(thetas: Array, runs: Indices, steps: Indices) -> None:
    if (changes := occurrences(runs) != occurrences(equal_rows(runs, alike_rows(thetas)))).any():
        raise InputError(
            f"Snapshot {changes.argmax()} has other parameters than the earlier ones of its run, "
            "but a trajectory has one θ. Check the `runs` of these snapshots."
        )
    if (repeats := (occurrences(equal_rows(runs, steps)) > 0) & (steps >= 0)).any():
        raise InputError(
            f"Snapshot {repeats.argmax()} is at the same step as an earlier one of its run. Check "
            "the `runs` and `instants` of these snapshots."
        )
