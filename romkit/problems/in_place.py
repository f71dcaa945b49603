"""Catching a solver that lists one state which it updates in place, and so loses its trajectory."""

import logging
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np

from romkit.errors import SolveError, StoreError
from romkit.space.sets import Snapshots

log = logging.getLogger(__name__)

_LISTS = list, tuple, deque
_OVER_A_LIST: tuple[type[Any], ...] = type(iter([])), type(iter(())), type(reversed([]))
_STARTING_STATES = 2  # which a two-step scheme may list before the one that it steps
_REMEDY = (
    "List a copy of each state, as state.copy() or a Firedrake function's copy(deepcopy=True), or "
    "`yield` each state as it is computed."
)


def with_own_states(trajectory: Any) -> Any:
    """What a solver in time returned, unless later steps may have overwritten earlier ones.

    A solver that makes new states may list one several times in a row, as where a run ends early.
    A state that comes back after another, or that fills the whole list, is a work array.
    """
    if isinstance(trajectory, _OVER_A_LIST):
        trajectory = list(trajectory)
    if not isinstance(trajectory, _LISTS):
        return trajectory  # an array has its own rows, and a generator is copied as it is read
    if all(isinstance(each, np.ndarray) and not each.any() for each in trajectory):
        return trajectory  # as [np.zeros(n)] * steps, where there is no load
    alive: list[object] = []  # or a new array could be given the address of a freed one
    steps_of: dict[Hashable, dict[Hashable, list[int]]] = defaultdict(lambda: defaultdict(list))
    for step, state in enumerate(trajectory):
        for part, memory in _memories(state, (), alive):
            steps_of[part][memory].append(step)
    for objects in steps_of.values():
        repeated = [steps for steps in objects.values() if len(steps) > 1]
        comes_back = any(steps[-1] - steps[0] >= len(steps) for steps in repeated)
        if comes_back or any(len(steps) == len(trajectory) for steps in repeated):
            first, second = repeated[0][:2]
            raise SolveError(
                f"solve(theta) lists the same array at the instants {first + 1} and {second + 1} of "
                f"{len(trajectory)}. If it is updated in place, only its last values are left. "
                f"{_REMEDY}"
            )
    return trajectory


def _memories(
    state: Any, part: tuple[int, ...], alive: list[object]
) -> Iterator[tuple[Hashable, Hashable]]:
    """For each part of a state, such as a field: which part it is, and where its values are held."""
    if hasattr(state, "subfunctions"):
        state = [each.dat.data_ro for each in state.subfunctions]
    if isinstance(state, _LISTS):
        if _holds_numbers(state):
            if not isinstance(state, tuple):  # which nothing can update
                yield part, id(state)
            return
        for index, each in enumerate(state):
            yield from _memories(each, (*part, index), alive)
    elif isinstance(state, np.ndarray):
        alive.append(state)
        if state.size:
            yield part, (state.__array_interface__["data"][0], state.shape, state.strides)
    elif not isinstance(state, Number | Iterator | np.generic):
        alive.append(array := np.asarray(state))
        is_copy = array.flags.owndata and array is not np.asarray(state)
        yield from [(part, id(state))] if is_copy else _memories(array, part, alive)


def _holds_numbers(values: Sequence[Any]) -> bool:
    return not len(values) or isinstance(values[0], Number)


def note_frozen_runs(snapshots: Snapshots) -> None:
    """Say so if neither the first run nor the last moves after its first steps.

    It is all that shows the slip in a store, or where the solver has stacked its list itself.
    """
    runs = snapshots.runs
    for run in {runs[0], runs[-1]}:
        rows = np.flatnonzero(runs == run)
        if len(rows) < _STARTING_STATES + 2:
            return
        with suppress(StoreError):  # which the pass that needs these rows will raise
            states = snapshots.take(rows[[_STARTING_STATES, len(rows) // 2, -1]])
            if (states == states[0]).all():
                continue
        return
    log.warning(
        "The solver's trajectories do not change from one instant to the next. If it updates one "
        f"state in place, only the last values were kept. {_REMEDY}"
    )
