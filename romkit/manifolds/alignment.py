"""Moving states on a grid to a common frame, and back.

A state's marks are its landmarks: a few positions that say where its features lie.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array
from romkit.manifolds.grids import Grid, resample

_TINY = 1e-290  # so that a constant state has marks too
_RAMP = 1e-6  # the share of a state's total variation that is added evenly along x


def gradient_centres(grid: Grid, states: Array) -> Array:
    """The marks of a shift: the centre of |∇u|² of each state."""
    values = grid.values(states)
    slopes = [np.gradient(values, axis, axis=index) for index, axis in enumerate(grid.axes, 1)]
    weights = np.square(slopes).sum(axis=0).reshape(len(states), -1) + _TINY
    nodes = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, len(grid.axes))
    return np.asarray(weights @ nodes / weights.sum(axis=1, keepdims=True))


def slope_quantiles(grid: Grid, states: Array, count: int) -> Array:
    """The marks of a monotone map: `count` quantiles of |u′| of each state."""
    values = grid.values(states)
    (x,) = grid.axes
    variations = np.abs(np.diff(values, prepend=values[:, :1])).cumsum(axis=1)
    rise = _RAMP * variations[:, -1:] + _TINY
    variations += np.linspace(0, 1, len(x)) * rise  # strictly increasing
    levels = (np.arange(count) + 0.5) / count
    return np.array([np.interp(levels, variation / variation[-1], x) for variation in variations])


@dataclass(frozen=True, eq=False)
class Alignment:
    """Takes a state's marks to the `reference` ones, by a shift or by a piecewise-linear map.

    frame: the axes of the aligned grid.
    """

    grid: Grid
    frame: tuple[Array, ...]
    reference: Array
    monotone: bool

    @classmethod
    def to_the_mean(cls, grid: Grid, marks: Array, monotone: bool) -> Self:
        """To the mean of these marks, in a frame that holds every state that has them."""
        reference = marks.mean(axis=0)
        frame = grid.axes if monotone else tuple(map(_widened, grid.axes, (marks - reference).T))
        return cls(grid, frame, reference, monotone)

    @property
    def size(self) -> int:
        """The length of an aligned state."""
        return prod(map(len, self.frame))

    def marks(self, states: Array) -> Array:
        if self.monotone:
            return slope_quantiles(self.grid, states, len(self.reference))
        return gradient_centres(self.grid, states)

    def align(self, states: Array, marks: Array) -> Array:
        """Each state, moved from its own marks to the reference."""
        aligned = np.empty((len(states), self.size))
        for row, values, own in zip(aligned, self.grid.values(states), marks, strict=True):
            places = self._map(self.frame, self.reference, own)
            row[:] = resample(values, self.grid.axes, places).ravel()
        return aligned

    def restore(self, aligned: Array, marks: Array) -> Array:
        """Aligned states (…, size), all moved to where one set of marks says."""
        values = aligned.reshape(*aligned.shape[:-1], *map(len, self.frame))
        places = self._map(self.grid.axes, marks, self.reference)
        return self.grid.states(resample(values, self.frame, places))

    def _map(self, axes: Sequence[Array], source: Array, target: Array) -> list[Array]:
        """Where the map that takes the marks `source` to `target` takes these axes."""
        if not self.monotone:
            return [axis + move for axis, move in zip(axes, target - source, strict=True)]
        low, high = axes[0][[0, -1]]
        knots = np.sort(np.clip([[low, *source, high], [low, *target, high]], low, high))
        return [np.interp(axes[0], knots[0], knots[1])]


def _widened(axis: Array, moves: Array) -> Array:
    """The axis, continued at its mean spacing until it holds the domain under every one of the moves."""
    step = np.ptp(axis) / (len(axis) - 1)

    def steps(reach: float) -> Array:
        return np.asarray(np.arange(1, min(reach / step + 1, len(axis))) * step)

    return np.concatenate(
        [axis[0] - steps(moves.max())[::-1], axis, axis[-1] + steps(-moves.min())]
    )
