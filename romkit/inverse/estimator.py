"""The estimator: from readings to states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, as_rows
from romkit.inverse.recovery import Background, Observer
from romkit.product import InnerProduct


@dataclass(frozen=True, eq=False)
class Estimator:
    """PBDW at one n, in a V-orthonormal `frame` (z, N) that holds Vₙ and W_m."""

    frame: Array
    product: InnerProduct
    observation: Array
    background: Background
    n: int

    def estimate(self, readings: ArrayLike) -> Array:
        """A state for each row of readings (k, m), or one state for one row."""
        rows = as_rows(readings, "The readings", len(self.observation))
        observer = Observer(self.observation, np.zeros(len(self.observation)))
        states = self.background.recovery(observer, self.n)(rows) @ self.frame
        return states if np.ndim(readings) == 2 else states[0]
