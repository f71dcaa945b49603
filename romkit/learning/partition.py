"""An adaptive tree of dyadic splits of the parameter box, for piecewise models and estimators."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Indices
from romkit.parametric.parameters import ParameterSpace

_BELOW = 1e-9  # of the box: a cut lies so far below the middle, where a grid often has samples


@dataclass(frozen=True, eq=False)
class Partition:
    """Split s cuts the cell `parents[s]` at `cuts[s]` on `axes[s]`; the upper half becomes cell s + 1."""

    parents: Indices
    axes: Indices
    cuts: Array

    @classmethod
    def adapt(
        cls,
        box: ParameterSpace,
        parameters: Array,
        cost: Callable[[Indices], float],
        *,
        cells: int,
        least: int,
        target: float = 0.0,
    ) -> Self:
        """Repeatedly halve the costliest cell, along the axis that lowers its cost most.

        Cells are halved on each parameter's own scale, linear or logarithmic.
        cost: the summed squared error of a local model of these rows of `parameters`.
        It stops at `cells` cells, at a total cost of `target`, or when every split would leave a
        cell with fewer than `least` rows.
        """
        rows = np.arange(len(parameters))
        scaled = box.as_sampled(parameters)
        total = cost(rows)
        # A heap of cells: minus the cost, the number, the rows, and two corners in the unit cube.
        queue = [(-total, 0, rows, np.zeros(box.dim), np.ones(box.dim))]
        splits: list[tuple[int, int, float]] = []
        while queue and len(splits) + 1 < cells and total > target:
            minus_cost, cell, rows, low, high = heapq.heappop(queue)
            middle = (low + high) / 2
            options = []
            cuts = scaled.from_unit(middle - _BELOW)
            for axis in range(box.dim):
                upper = parameters[rows, axis] >= cuts[axis]
                if least <= upper.sum() <= len(rows) - least:
                    options.append((cost(rows[~upper]), cost(rows[upper]), axis, upper))
            if options:
                lower_cost, upper_cost, axis, upper = min(
                    options, key=lambda option: option[0] + option[1]
                )
                splits.append((cell, axis, cuts[axis]))
                cut = np.arange(box.dim) == axis
                top = np.where(cut, middle, high)
                bottom = np.where(cut, middle, low)
                heapq.heappush(queue, (-lower_cost, cell, rows[~upper], low, top))
                heapq.heappush(queue, (-upper_cost, len(splits), rows[upper], bottom, high))
                total += minus_cost + lower_cost + upper_cost
        parents, axes, places = np.array(splits).reshape(-1, 3).T
        return cls(parents.astype(np.intp), axes.astype(np.intp), places.copy())

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def cell_of(self, parameters: Array) -> Indices:
        """The cell of each row. The outer cells reach beyond the box."""
        cells = np.zeros(len(parameters), dtype=np.intp)
        splits = zip(self.parents, self.axes, self.cuts, strict=True)
        for new, (parent, axis, cut) in enumerate(splits, start=1):
            cells[(cells == parent) & (parameters[:, axis] >= cut)] = new
        return cells

    def members(self, parameters: Array) -> list[Indices]:
        """The rows in each cell."""
        cells = self.cell_of(parameters)
        return [np.flatnonzero(cells == cell) for cell in range(len(self))]
