"""Registration: align the snapshots by a shift or a monotone map, then take a POD in that frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

import numpy as np

from romkit.arrays import Array
from romkit.expressions import Expression, evaluate
from romkit.nonlinear.base import NonlinearModel, Training
from romkit.nonlinear.grids import Grid, resample
from romkit.snapshots.passes import run_pass


@dataclass(frozen=True, eq=False)
class Alignment:
    """Takes a state's `marks` to the `reference` ones, by a shift or by a piecewise-linear map.

    The marks of a shift are the centre of |∇u|²; those of a monotone map, quantiles of |u′|.
    frame: the axes of the aligned grid.
    """

    grid: Grid
    frame: tuple[Array, ...]
    reference: Array
    monotone: bool

    def marks(self, states: Array) -> Array:
        values, axes = self.grid.values(states), self.grid.axes
        if self.monotone:
            levels = (np.arange(len(self.reference)) + 0.5) / len(self.reference)
            climbs = np.abs(np.diff(values, prepend=values[:, :1])).cumsum(axis=1)
            climbs += np.linspace(0, 1e-6, len(axes[0])) * climbs[:, -1:] + np.linspace(
                0, 1e-290, len(axes[0])
            )
            return np.array([np.interp(levels, climb / climb[-1], axes[0]) for climb in climbs])
        energy = (
            sum(np.gradient(values, axis, axis=index) ** 2 for index, axis in enumerate(axes, 1))
            + 1e-290
        )
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        weights = np.reshape(energy, (len(states), -1))
        return np.asarray(weights @ nodes / weights.sum(axis=1, keepdims=True))

    def align(self, states: Array, marks: Array) -> Array:
        pairs = zip(self.grid.values(states), marks, strict=True)
        return np.array(
            [
                resample(values, self.grid.axes, self._map(self.frame, self.reference, own)).ravel()
                for values, own in pairs
            ]
        )

    def restore(self, aligned: Array, marks: Array) -> Array:
        """Aligned states (…, size of the frame), all moved to where one set of marks says."""
        values = aligned.reshape(*aligned.shape[:-1], *map(len, self.frame))
        return self.grid.states(
            resample(values, self.frame, self._map(self.grid.axes, marks, self.reference))
        )

    def _map(self, axes: Sequence[Array], source: Array, target: Array) -> list[Array]:
        if not self.monotone:
            return [axis + move for axis, move in zip(axes, target - source, strict=True)]
        low, high = axes[0][[0, -1]]
        here, there = (
            np.sort(np.clip([low, *marks, high], low, high)) for marks in (source, target)
        )
        return [np.interp(axes[0], here, there)]


@dataclass(frozen=True, eq=False, kw_only=True)
class RegistrationModel(NonlinearModel):
    """A code is a state's marks, and then its coordinates in the aligned `modes`.

    shift: the marks as formulas in θ, where the physics gives them; inferred ones exceed them by `bias`.
    """

    alignment: Alignment
    modes: Array
    shift: tuple[Expression, ...]
    bias: Array

    def decode(self, coordinates: Array) -> Array:
        pairs = zip(*np.hsplit(coordinates, [len(self.bias)]), strict=True)
        return np.array(
            [self.alignment.restore(weights @ self.modes, marks) for marks, weights in pairs]
        )

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        known = self.shift and parameters is not None
        marks = (
            evaluate(self.shift, np.asarray(parameters))
            if known
            else self.alignment.marks(states) - self.bias
        )
        weights = []
        for state, own in zip(states, marks, strict=True):
            # Project where the error is measured: part of the aligned frame is out of sight.
            moved = self.alignment.restore(self.modes, own)
            duals = self.product.apply(moved)
            gram = duals @ moved.T
            weights.append(
                np.linalg.solve(
                    gram + 1e-10 * (np.trace(gram) or 1.0) * np.eye(len(gram)), duals @ state
                )
            )
        return np.hstack([marks, weights])

    def _codes_at(self, parameters: Array) -> Array:
        codes = super()._codes_at(parameters)
        codes[:, : len(self.shift)] = evaluate(self.shift, parameters)
        return codes


def obstacle(
    training: Training, *, map: str = "shift", shift: Sequence[str] | None = None
) -> str | None:
    if training.snapshots.geometry is None:
        return "it moves fields in space, and these snapshots have no coordinates"
    if (grid := Grid.of(training.snapshots.geometry)) is None:
        return "it needs a scalar field on a line or on a 2D grid"
    if map == "monotone" and (len(grid.axes) > 1 or shift):
        return "a monotone map works in one dimension, and takes no known shift"
    for formula in shift or ():
        Expression.of(formula, training.box.names, "The shift")
    return (
        f"its shift needs a formula for each of the {len(grid.axes)} axes"
        if shift and len(shift) != len(grid.axes)
        else None
    )


def fit(
    training: Training,
    n: int,
    *,
    map: Literal["shift", "monotone"] = "shift",
    shift: Sequence[str] | None = None,
) -> RegistrationModel | None:
    """A shift takes d of the n latent numbers, and a monotone map half of them.

    shift: a formula in θ for each axis, if the physics gives it; else it is inferred from each state.
    """
    grid, monotone = Grid.of(training.snapshots.geometry), map == "monotone"
    assert grid is not None
    known = tuple(
        Expression.of(formula, training.box.names, "The shift") for formula in shift or ()
    )
    count = n // 2 if monotone else len(grid.axes)
    if not 0 < count < n:
        return None

    def prepare() -> tuple[Alignment, Array, Array]:
        inferred = training.each(Alignment(grid, grid.axes, np.zeros(count), monotone).marks)
        marks = evaluate(known, training.parameters) if known else inferred
        reference = marks.mean(axis=0)
        frame = (
            grid.axes
            if monotone
            else tuple(
                _widened(axis, moves)
                for axis, moves in zip(grid.axes, (marks - reference).T, strict=True)
            )
        )
        alignment = Alignment(grid, frame, reference, monotone)
        aligned = training.snapshots.transformed(
            lambda states, rows: alignment.align(states, marks[rows]),
            prod(len(axis) for axis in frame),
        )
        return alignment, training.pod(aligned, max(n, 12)).modes, (inferred - marks).mean(axis=0)

    alignment, modes, bias = training.once(
        ("registration", monotone, known, count, max(n, 12)), prepare
    )
    model = RegistrationModel(
        **training.fields(n), alignment=alignment, modes=modes[: n - count], shift=known, bias=bias
    )
    rows = np.sort(training.sample)
    some = training.snapshots.select(rows)
    thetas = some.parameters

    def encode(states: Array, first_row: int, total: Array) -> Array:
        return model.encode(states, thetas[first_row : first_row + len(states)] if known else None)

    return replace(
        model,
        regression=training.regress(
            "registration", run_pass(some, encode, training.executor)[0], rows
        ),
    )


def _widened(axis: Array, moves: Array) -> Array:
    """The axis, continued at its mean spacing until it holds the domain under every one of the moves."""
    step = np.ptp(axis) / (len(axis) - 1)
    before, after = (
        np.arange(1, min(reach / step + 1, len(axis))) * step
        for reach in (moves.max(), -moves.min())
    )
    return np.concatenate([axis[0] - before[::-1], axis, axis[-1] + after])
