"""States as values on a tensor grid, which is where they can be shifted and stretched."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array, Indices

_DECIMALS = 9  # coordinates that agree to so many, over the domain's extent, are on one grid line


@dataclass(frozen=True, eq=False)
class Grid:
    """`entries` has the grid's shape, and holds the entry of a state that lies at each node."""

    axes: tuple[Array, ...]
    entries: Indices

    @classmethod
    def of(cls, geometry: Geometry | None) -> Self | None:
        """The grid of a scalar field in one or two dimensions, if its points form one."""
        if geometry is None or geometry.dim > 2 or geometry.components > 1 or geometry.others:
            return None
        if np.isnan(points := geometry.coordinates).any():
            return None
        ticks = np.round(points / geometry.extent, _DECIMALS).T
        found = [np.unique(each, return_index=True, return_inverse=True) for each in ticks]
        shape = [len(first) for _, first, _ in found]
        if prod(shape) != len(points) or min(shape) < 2:
            return None
        entries = np.full(shape, -1)
        entries[tuple(place for _, _, place in found)] = np.arange(len(points))
        axes = tuple(points[first, axis] for axis, (_, first, _) in enumerate(found))
        return cls(axes, entries) if entries.min() >= 0 else None

    def values(self, states: Array) -> Array:
        """States (…, N) as arrays (…, *shape)."""
        return states[..., self.entries]

    def states(self, values: Array) -> Array:
        """The reverse of `values`."""
        flat = values.reshape(*values.shape[: -len(self.axes)], -1)
        return flat[..., np.argsort(self.entries.ravel())]


def resample(values: Array, axes: Sequence[Array], at: Sequence[Array]) -> Array:
    """Linear interpolation from one tensor grid to another; constant beyond the ends."""
    for axis, (given, wanted) in enumerate(zip(axes, at, strict=True), start=-len(axes)):
        position = np.interp(wanted, given, np.arange(len(given)))
        left = np.minimum(position.astype(np.intp), len(given) - 2)
        share = (position - left).reshape(-1, *[1] * (-axis - 1))
        values = values.take(left, axis) * (1 - share) + values.take(left + 1, axis) * share
    return values
