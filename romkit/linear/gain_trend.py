"""How the error over the residual changes across the parameter box."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square
from romkit.parametric.parameters import ParameterSpace

_RIDGE = 0.1  # keeps the slopes small where the samples hardly determine them


@dataclass(frozen=True, eq=False)
class GainTrend:
    """The factor exp(level + slopes · x), for x = θ in the unit cube of the `box`.

    On a logarithmic scale that is a power of θ. It is held between exp(low) and exp(high).
    """

    box: ParameterSpace
    level: float
    slopes: Array
    low: float
    high: float

    @classmethod
    def fit(cls, box: ParameterSpace, thetas: Array, ratios: Array, residuals: Array) -> Self:
        """The trend of these ratios, at the level that keeps the mean square of the `residuals`."""
        unit, logs = box.to_unit(thetas), np.log(ratios)
        centred, logs = unit - unit.mean(axis=0), logs - logs.mean()
        slopes = np.linalg.solve(centred.T @ centred + _RIDGE * np.eye(box.dim), centred.T @ logs)
        trend = cls(box, -float(unit.mean(axis=0) @ slopes), slopes, logs.min(), logs.max())
        if not residuals.any():
            return trend
        shift = float(
            np.log(root_mean_square(residuals) / root_mean_square(trend(thetas) * residuals))
        )
        return replace(
            trend, level=trend.level + shift, low=trend.low + shift, high=trend.high + shift
        )

    def __call__(self, parameters: Array) -> Array:
        logs = self.level + self.box.to_unit(parameters) @ self.slopes
        return np.asarray(np.exp(np.minimum(np.maximum(logs, self.low), self.high)))
