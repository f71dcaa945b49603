"""Parameter estimation: the θ whose readings, by a reduced model, are nearest to those observed."""

from dataclasses import dataclass

import numpy as np

from romkit.arrays import Array, Indices, Mask, batches, root_mean_square, row_norms
from romkit.learning.least_squares import differences, least_squares
from romkit.model import Model

_VAGUE = 0.1  # an uncertainty of this share of its range leaves a parameter undetermined


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """The θ that explains each row of readings.

    parameters: (k, p), inside the box.
    misfit: the root mean square gap between their readings and those observed.
    determined: False where other parameters, a tenth of a range away, explain the readings as well.
    explained: False where the misfit is far above the noise and the model's own error.
    """

    parameters: Array
    misfit: Array
    determined: Mask
    explained: Mask


@dataclass(frozen=True, eq=False)
class ParameterFit:
    """`forward` predicts readings; `samples` are some parameters to start from, with their `readings`.

    accuracy: about the largest misfit that the forward model's own error causes.
    """

    forward: Model
    samples: Array
    readings: Array
    accuracy: float = 0.0

    def __call__(self, readings: Array, noise: Array) -> ParameterEstimate:
        parts = [self._fit(readings[rows], noise) for rows in batches(len(readings), 1000)]
        thetas, misfit, determined = map(np.concatenate, zip(*parts, strict=True))
        allowed = 4 * root_mean_square(noise) + 10 * self.accuracy
        allowed += 1e-4 * root_mean_square(self.readings)
        return ParameterEstimate(thetas, misfit, determined, explained=misfit <= allowed)

    def _fit(self, readings: Array, noise: Array) -> tuple[Array, Array, Mask]:
        box, alive, observed = self.forward.parameters, ~np.isnan(readings), np.nan_to_num(readings)
        typical = root_mean_square(self.readings, axis=0)
        precision = np.hypot(noise, 1e-8 * (typical + 1e-3 * typical.max()))
        weights = alive / precision

        def residual(unit: Array, rows: Indices) -> Array:
            predicted = self.forward.predict(box.from_unit(unit))
            return np.asarray((predicted - observed[rows]) * weights[rows])

        gaps = weights**2 @ self.readings.T**2 - 2 * (weights**2 * observed) @ self.readings.T
        nearest = box.to_unit(self.samples)[np.argsort(gaps, axis=1)[:, :12]]
        every = np.arange(len(readings))
        first, first_norms = least_squares(residual, nearest[:, 0])
        # A second start, as far away as the readings allow, finds the twin that a symmetry makes.
        farthest = nearest[every, row_norms(nearest - first[:, None]).argmax(axis=1)]
        second, second_norms = least_squares(residual, farthest)
        best = np.where((first_norms <= second_norms)[:, None], first, second)

        values, moving = residual(best, every), box.varies
        doubt = np.maximum(row_norms(values) / np.sqrt(alive.sum(axis=1)), 1.0)
        slopes = differences(residual)(best, every, values)[:, moving]
        stiffness = np.linalg.svd(slopes, compute_uv=False)
        flat = stiffness[:, -1] < np.maximum(doubt / _VAGUE, 1e-6 * stiffness[:, 0])
        apart = np.abs(first - second)[:, moving].max(axis=1) > _VAGUE
        twin = apart & (np.abs(first_norms - second_norms) < doubt)
        misfit = row_norms(values * precision) / np.sqrt(alive.sum(axis=1))
        return box.from_unit(best), misfit, ~(flat | twin) & (alive.sum(axis=1) >= moving.sum())
