"""Time: its equal steps, the scheme that takes them, and quantities that a table gives against it.

Each scheme is a linear multistep formula for y′ + g = 0,

    (α₀ yⁿ + α₁ yⁿ⁻¹ + α₂ yⁿ⁻²) / Δt + β gⁿ + (1 − β) gⁿ⁻¹ = 0,

whose first step is one of implicit Euler if it would need two earlier ones.
"""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self, get_args

import numpy as np

from romkit.errors import InputError, require_choice, require_count
from romkit.inputs.arrays import Array, as_rows, require_memory
from romkit.inputs.choices import Scheme
from romkit.inputs.columns import name_key, time_column
from romkit.io.tables import read_table
from romkit.parametric.parameters import ParameterSpace

log = logging.getLogger(__name__)

_MISSED = 0.1  # the share of a signal's variation that the steps may miss without a note
_SIGNAL_ROUND_OFF = 1e-14  # the relative variation up to which a signal is constant
_BYTES_PER_STEP = 1000  # allowed for each, to refuse more steps than memory could hold
_TIME_ROUND_OFF = 1e-9  # the relative slack in comparing instants
_ONE_STEP = (1.0, -1.0, 0.0)  # α of implicit Euler and of Crank–Nicolson
_BDF2 = (1.5, -2.0, 0.5)  # α of the backward differentiation formula of order 2
_KEYS = ("end", "steps", "scheme", "table")


@dataclass(frozen=True, eq=False)
class Clock:
    """`steps` equal steps from 0 to `end`.

    signals: rows of an instant and the values called `signal_names`, which are linear between them.
    """

    end: float
    steps: int
    scheme: Scheme = "implicit_euler"
    signal_names: tuple[str, ...] = ()
    signals: Array | None = None

    def identity(self) -> object:
        return self.end, self.steps, self.scheme, self.signal_names, self.signals

    @classmethod
    def of(cls, given: Any, box: ParameterSpace) -> Self | None:
        """A checked clock from {"end": …, "steps": …}, perhaps with a "scheme" and a "table"."""
        if given is None:
            return None
        if not isinstance(given, Mapping) or not {"end", "steps"} <= given.keys():
            raise InputError(f"The time is given as {{end: 3, steps: 60}}, not as {given!r:.60}.")
        for key in given:
            require_choice("key of the time:", key, _KEYS)
        _require_end(given["end"])
        require_count("The number of time steps", given["steps"])
        require_memory(given["steps"], _BYTES_PER_STEP, "So many time steps")
        scheme: Any = given.get("scheme") or "implicit_euler"
        require_choice("scheme", scheme, get_args(Scheme))
        clock = cls(float(given["end"]), int(given["steps"]), scheme, *_signals(given.get("table")))
        clock._check_names(box)
        clock._within_its_table()._warn_of_missed_signals()
        return clock

    @property
    def names(self) -> tuple[str, ...]:
        """What it adds to the parameters that a formula may use."""
        return ("t", *self.signal_names)

    @property
    def times(self) -> Array:
        """The ends of the steps."""
        return np.asarray(self.end * np.arange(1, self.steps + 1) / self.steps)

    @property
    def share(self) -> float:
        """β, the share of g that is taken at the end of a step."""
        return 0.5 if self.scheme == "crank_nicolson" else 1.0

    @cached_property
    def rates(self) -> Array:
        """α / Δt for each step, (T, 3)."""
        later = _BDF2 if self.scheme == "bdf2" else _ONE_STEP
        return np.array([_ONE_STEP, *[later] * (self.steps - 1)]) * self.steps / self.end

    @cached_property
    def error_weights(self) -> Array:
        """w, such that the mean of ‖eⁿ‖² is at most Σ wₙ ‖rⁿ‖² / α², for residuals r and e⁰ = 0.

        Test the error's equation with eⁿ. For BDF2 the first step also pays for the energy that the
        second starts from. Crank–Nicolson bounds only the means of two errors, whose alternating sum
        is the error itself.
        """
        weights = np.full(self.steps, 1 / self.steps)
        weights[0] *= 1.5 if self.scheme == "bdf2" else 1.0
        return np.full(self.steps, 2.0 * (self.steps + 1)) if self.share < 1 else weights

    def until(self, end: float) -> Self:
        """With as many steps of the same length as reach this instant."""
        _require_end(end)
        length = self.end / self.steps
        require_memory(end / length, _BYTES_PER_STEP, "So many time steps")
        steps = max(int(np.ceil(end / length - _TIME_ROUND_OFF)), 1)
        later = replace(self, end=steps * length, steps=steps)._within_its_table()
        if steps > self.steps:
            later._warn_of_missed_signals()
        return later

    def rows(self, thetas: Array) -> Array:
        """θ, t and the signals, at the start and at the end of each step: (k, T + 1, …)."""
        instants = np.append(0.0, self.times)
        rows = np.empty((len(thetas), len(instants), thetas.shape[1] + len(self.names)))
        rows[..., : thetas.shape[1]] = thetas[:, None]
        rows[..., thetas.shape[1]] = instants
        for column in range(1, len(self.names)):
            assert self.signals is not None
            rows[..., thetas.shape[1] + column] = np.interp(instants, *self.signals.T[[0, column]])
        return rows

    def differences(self, series: Array) -> Array:
        """The scheme's y′ over each step, from y (k, T + 1, m)."""
        earlier = np.concatenate([series[:, :1], series[:, :-2]], axis=1)
        first, second, third = self.rates.T[..., None]
        return np.asarray(first * series[:, 1:] + second * series[:, :-1] + third * earlier)

    def averages(self, series: Array) -> Array:
        """The scheme's g over each step, from g (k, T + 1, m). One that it skips may be undefined."""
        return series[:, 1:] if self.share == 1 else (series[:, 1:] + series[:, :-1]) / 2

    def _check_names(self, box: ParameterSpace) -> None:
        if clashes := set(self.signal_names) & set(box.names):
            raise InputError(
                f"{min(clashes)} is both a parameter and a column of the time's table."
            )
        if "t" in self.signal_names:
            raise InputError(
                "t is both the time and another column of the time's table. Rename that column."
            )
        for name in "xyzu":  # a formula cannot tell these from one that a parameter hides
            if self.signal_names.count(name) > 1:
                raise InputError(f"The time's table has more than one column {name}.")
        if "t" in box.names:
            log.warning(
                "t is both a parameter and the time, and formulas take it as the parameter. If you "
                "mean the time, rename the parameter."
            )

    def _warn_of_missed_signals(self) -> None:
        """The steps see a table only at their ends.

        What they miss is measured against the signal's variation, which no offset changes: its
        integral against that of |signal − median|, and a peak's height against the signal's range.
        """
        if self.signals is None:
            return
        ends = np.append(0.0, self.times)
        rows = self.signals[:, 0]
        instants = np.union1d(ends, rows.clip(0, self.end))
        steps = np.searchsorted(ends, instants).clip(1, self.steps)
        for name, values in zip(self.signal_names, self.signals.T[1:], strict=True):
            exact, seen = np.interp(instants, rows, values), np.interp(ends, rows, values)
            if np.ptp(exact) <= _SIGNAL_ROUND_OFF * abs(exact).max():
                continue
            missed = np.trapezoid(abs(exact - np.interp(instants, ends, seen)), instants)
            share = missed / _variation(exact, instants)
            low, high = np.sort([seen[steps - 1], seen[steps]], axis=0)
            peaks = abs(exact - exact.clip(low, high)) / np.ptp(exact)
            if share > _MISSED:
                log.warning(
                    f"The steps miss {min(share, 1):.0%} of {name}'s variation in the time's table, "
                    "since it changes between them. Take more steps."
                )
            elif peaks.max() > _MISSED:
                log.warning(
                    f"The steps miss a peak of {name} in the time's table, at t = "
                    f"{instants[peaks.argmax()]:g}, by {peaks.max():.0%} of its range. Take more steps."
                )

    def _within_its_table(self) -> Self:
        first, last = (0, self.end) if self.signals is None else self.signals[[0, -1], 0]
        if first > 0 or last < self.end * (1 - _TIME_ROUND_OFF):
            raise InputError(
                f"The time's table runs from {first:g} to {last:g}, and must cover 0 to {self.end:g}. "
                "Lengthen the file of time.table, and build any model again."
            )
        return self


def variables(clock: Clock | None, thetas: Array) -> Array:
    """What formulas are evaluated at: (k, T + 1, …), or (k, 1, p) with no time."""
    return thetas[:, None] if clock is None else clock.rows(thetas)


def box_of_variables(clock: Clock | None, box: ParameterSpace) -> ParameterSpace:
    """The ranges of the `variables`. A parameter comes first, and so wins over the time."""
    if clock is None:
        return box
    own = clock.rows(np.empty((1, 0)))[0]
    low, high = np.append(box.low, own.min(axis=0)), np.append(box.high, own.max(axis=0))
    return replace(box, names=box.names + clock.names, low=low, high=high)


def _variation(values: Array, instants: Array) -> float:
    """∫ |signal − its median over time| dt, by the trapezoidal rule."""
    durations = np.convolve(np.diff(instants), [0.5, 0.5])
    median = np.quantile(values, 0.5, weights=durations, method="inverted_cdf")
    return float(durations @ abs(values - median))


def _require_end(end: Any) -> None:
    if not isinstance(end, Real) or not 0 < float(end) < np.inf:
        raise InputError(f"The end of time must be a positive number, not {end!r}.")


def _signals(table: Any) -> tuple[tuple[str, ...], Array | None]:
    """From a file, a mapping or a DataFrame, with a column of instants."""
    if table is None:
        return (), None
    if isinstance(table, str | os.PathLike):
        found = read_table(table)
        names, values = found.names, found.values
    else:
        names = tuple(map(str, table.keys()))
        values = as_rows([table[name] for name in names], "The time's table").T
    if (column := time_column(names)) is None or len(names) < 2:
        raise InputError(
            f"The time's table needs a column t, and others; it has {', '.join(names)}."
        )
    if not (np.diff(values[:, column]) > 0).all():
        raise InputError("The instants of the time's table must increase from row to row.")
    others = [at for at in range(len(names)) if at != column]
    # A title keeps its letter case, and loses a unit such as [W].
    titles = tuple(names[at].strip()[: len(name_key(names[at]))] for at in others)
    return titles, values[:, [column, *others]]
