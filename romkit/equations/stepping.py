"""The one time stepper, for full and for reduced equations alike.

An equation is (M w + h)′ + A w + N(w) = f, for the part w of the state that is not known. It
starts from w = 0: a start that is not zero is among the loads, and in what N takes as known.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Protocol

import numpy as np

from romkit.equations.clock import Clock
from romkit.inputs.arrays import Array, Indices
from romkit.parametric.expressions import Expression, evaluate


class Role(IntEnum):
    """How a known vector enters the steps: as f or as −h; and throughout, or only at t = 0."""

    LOAD = 0
    STORED = 1
    LOAD_AT_START = 2
    STORED_AT_START = 3


class Dynamics(Protocol):
    """An equation at k parameters. States are (k, n); a steady equation has only the step 0."""

    def load(self, step: int) -> Array:
        """f − h′ over a step, as the scheme has them."""

    def inertia(self, states: Array) -> Array:
        """M w."""

    def force(self, step: int, states: Array) -> Array:
        """A w + N(w), at the end of a step."""

    def solve(self, step: int, rate: float, share: float, right: Array, guess: Array) -> Array:
        """The w with rate · inertia(w) + share · force(w) = right."""


def march(clock: Clock | None, dynamics: Dynamics, guess: Array) -> Array:
    """The states (k, T, n) at the ends of the steps, or (k, 1, n) of a steady equation."""
    states = [guess]

    def advance(step: int, rate: float, share: float, right: Array) -> Array:
        states.append(dynamics.solve(step, rate, share, right, states[-1]))
        return states[-1]

    _each_step(clock, dynamics, guess.shape, advance)
    return np.concatenate([each[:, None] for each in states[1:]], axis=1)


def imbalances(clock: Clock | None, dynamics: Dynamics, states: Array) -> Array:
    """What these states (k, T, n) leave of the equation of each step."""
    found = []

    def advance(step: int, rate: float, share: float, right: Array) -> Array:
        state: Array = states[:, step - 1]
        inertia = rate * dynamics.inertia(state) if rate else 0.0
        found.append(inertia + share * dynamics.force(step, state) - right)
        return state

    _each_step(clock, dynamics, states[:, 0].shape, advance)
    return np.concatenate([each[:, None] for each in found], axis=1)


def _each_step(
    clock: Clock | None,
    dynamics: Dynamics,
    shape: tuple[int, ...],
    advance: Callable[[int, float, float, Array], Array],
) -> None:
    if clock is None:
        advance(0, 0.0, 1.0, dynamics.load(0))
        return
    state = np.zeros(shape)
    latest = earlier = dynamics.inertia(state)
    for step, (rate, second, third) in enumerate(clock.rates.tolist(), start=1):
        right = dynamics.load(step) - second * latest - third * earlier
        if clock.share < 1:
            right -= (1 - clock.share) * dynamics.force(step - 1, state)
        state = advance(step, rate, clock.share, right)
        earlier, latest = latest, dynamics.inertia(state)


def values_in_time(coefficients: Sequence[Expression], rows: Array, roles: Indices | None) -> Array:
    """The coefficients at `rows` (k, T + 1, …). Those that hold only at the start are then zero."""
    values = evaluate(coefficients, rows)
    if roles is not None:
        values[:, 1:, roles >= Role.LOAD_AT_START] = 0.0
    return values


def load_weights(
    clock: Clock | None, coefficients: Sequence[Expression], rows: Array, roles: Indices | None
) -> Array:
    """The weight of each known vector in the load of each step, (k, T, R)."""
    values = values_in_time(coefficients, rows, roles)
    if clock is None:
        return values
    is_stored = roles is not None and np.isin(roles, (Role.STORED, Role.STORED_AT_START))
    return np.where(is_stored, clock.differences(values), clock.averages(values))
