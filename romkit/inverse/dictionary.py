"""The candidates of a sensor placement, which may be too many to keep the representers of."""

from functools import partial

import numpy as np

from romkit.arrays import Array, batches
from romkit.inverse.functionals import SensorModel
from romkit.parallel import Executor, require_executor
from romkit.product import InnerProduct

_KEPT_BYTES = 2**29  # their functionals are kept up to this size, and else formed again


class Dictionary:
    """Sensors at many `points`, with the `squares` of their representers' norms."""

    def __init__(
        self, model: SensorModel, points: Array, inner: InnerProduct, executor: Executor
    ) -> None:
        self.model, self.points, self._executor = model, points, require_executor(executor)
        size = min(2**21 // inner.dim, 200)
        self._batches = [points[rows] for rows in batches(len(points), size)]
        keep = 8 * len(points) * inner.dim <= _KEPT_BYTES
        found = list(executor.map(partial(_measure, model, inner, keep), self._batches))
        self.squares = np.concatenate([squares for squares, _ in found])
        self._kept = [functionals for _, functionals in found if functionals is not None]

    def read(self, states: Array) -> Array:
        """Each candidate's reading (row) of each state (column)."""
        if not len(states):
            return np.empty((len(self.points), 0))
        if self._kept:
            return np.vstack([functionals @ states.T for functionals in self._kept])
        readings = self._executor.map(partial(_read, self.model, states), self._batches)
        return np.vstack(list(readings))


def _measure(
    model: SensorModel, inner: InnerProduct, keep: bool, points: Array
) -> tuple[Array, Array | None]:
    functionals = model.functionals(points)
    squares = np.einsum("ij,ij->i", functionals, inner.riesz(functionals))
    return squares, functionals if keep else None


def _read(model: SensorModel, states: Array, points: Array) -> Array:
    return model.functionals(points) @ states.T
