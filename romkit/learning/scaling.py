"""Mapping a regression's inputs onto the unit cube, so that their units play no part."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Mask
from romkit.parametric.parameters import is_spread_in_logs
from romkit.parametric.runs import varying_columns

_REACH = 100  # a logarithm follows a query down to the least sample over this
_OFF_CONSTANT = 1e-6  # a relative change that counts, in an input that the samples never vary
_SKEW = 8  # values span decades if the largest is this many times the median


@dataclass(frozen=True, eq=False)
class Scaling:
    """Maps the samples' range, `low` to `high`, onto [0, 1]. Only inputs that `vary` are kept.

    knees: an input x is first replaced by asinh(x / knee), which is linear below the knee and
        logarithmic above it. A knee of 0 stands for log x, and an infinite one for x itself.
    """

    low: Array
    high: Array
    knees: Array
    vary: Mask

    @classmethod
    def candidates(cls, inputs: Array, is_log: Mask | None = None) -> list[Self]:
        """The scalings to compare: as sampled, logarithmic wherever possible, and as declared."""
        low = inputs.min(axis=0)
        high = inputs.max(axis=0)
        vary = varying_columns(inputs)
        declared = np.where(vary & (low > 0) & (False if is_log is None else is_log), 0.0, np.inf)
        sampled = np.where(vary, np.minimum(declared, list(map(_knee, inputs.T))), np.inf)
        logs = np.where(vary & (low > 0), 0.0, sampled)
        choices = dict.fromkeys(map(tuple, (sampled, logs, declared)))
        return [cls(low, high, np.array(knees), vary) for knees in choices]

    def __call__(self, inputs: Array) -> Array:
        if not self.vary.any():
            return np.zeros((len(inputs), 1))
        low, high, values = map(self._warped, (self.low, self.high, inputs))
        return (values - low) / (high - low)

    def leaves_constants(self, inputs: Array) -> Mask:
        """Which rows have another value of an input that the samples never vary."""
        changes = np.abs(inputs - self.low) > _OFF_CONSTANT * np.abs(self.low)
        return np.asarray(changes[:, ~self.vary].any(axis=1))

    def _warped(self, inputs: Array) -> Array:
        values = np.array(inputs[..., self.vary])
        for column, (knee, low) in enumerate(np.column_stack([self.knees, self.low])[self.vary]):
            if knee == 0:
                values[..., column] = np.log(np.maximum(values[..., column], low / _REACH))
            elif knee < np.inf:
                values[..., column] = np.arcsinh(values[..., column] / knee)
        return values


def _knee(values: Array) -> float:
    """The knee that suits the way in which these values of one input were sampled."""
    sizes = np.abs(values[values != 0])
    if values.min() > 0:
        return 0.0 if is_spread_in_logs(values) else np.inf
    # Zero or either sign, among decades. Few values of one decade can look so by chance.
    spans_decades = len(sizes) > 0 and np.median(sizes) < sizes.max() / _SKEW
    return float(sizes.min()) if spans_decades and is_spread_in_logs(sizes) else np.inf
