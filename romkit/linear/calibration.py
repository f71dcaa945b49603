"""Bringing a residual to the units of the error, where no bound says how large the errors are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square, row_norms, some_rows
from romkit.linear.gain_trend import GainTrend
from romkit.linear.reduced import ReducedSystem, System
from romkit.parametric.parameters import ParameterSpace

CAUTION = 2.0
"""An indicator over the error, on average: it should rather be high than low."""

_TRIED_STATES = 150  # bounds the reduced solves of one comparison
_COUNTED_STEPS = 10  # the most states that one trajectory counts for in that
_RUNS_PER_SLOPE = 4  # the fewest parameters from which a trend is fitted, for each dimension
_FLOOR = 1e-12  # of the states' norms: no smaller error is sought
_MEASURABLE = 1e-9  # of the states' norms: a smaller error says nothing of residuals
_NEXT_ERROR = 0.5  # about what new states lack, over the most that the last modes gave
_MOST_UNDERSTATED = 100  # what new states lack, over the remainder of more solutions than modes


@dataclass(frozen=True, eq=False)
class Solutions:
    """Full solutions at `thetas`, by their `coordinates` (k, steps, modes) in a reduced space.

    remainder: the root mean square of what that space leaves of them.
    counts: its number of modes at n = 1, 2, …
    """

    thetas: Array
    coordinates: Array
    remainder: float
    counts: tuple[int, ...]

    @property
    def norm(self) -> float:
        return float(root_mean_square(row_norms(self.coordinates)))

    @property
    def expected_error(self) -> float:
        """The space's error at new parameters, which `remainder` understates if the states are few."""
        error = max(self.remainder, _FLOOR * self.norm)
        if self._fair_size == len(self.counts):
            return error
        last = self.coordinates[..., (0, *self.counts)[-2] :]
        foreseen = _NEXT_ERROR * float(row_norms(last).max())
        # Solutions to spare show it if the errors fall abruptly.
        if len(self.thetas) > len(self.counts):
            foreseen = min(foreseen, _MOST_UNDERSTATED * error)
        return max(error, foreseen)

    @property
    def fitted_modes(self) -> int:
        """How many modes the last state added, if the states are so few that the space fits them."""
        if self._fair_size == len(self.counts):
            return 0
        return self.counts[-1] - (0, *self.counts)[-2]

    def miss(self, system: System) -> float:
        """The average distance of the system's solutions from the projections.

        A solve that fails counts as the zero state.
        """
        thetas, coordinates = self._subset()
        found = np.nan_to_num(system.solve(thetas)[0])
        return float(root_mean_square(row_norms(found - coordinates)))

    def error_over_residual(
        self, system: System, residual: Callable[[Array, Array, Array], float] | None = None
    ) -> float | None:
        """The system's average error over its average residual; None if that cannot be measured.

        The number of modes is halved until the error is large enough to measure.

        residual: gives the residual's root mean square, from the parameters and what `system.solve` gave.
        """
        thetas, coordinates = self._subset()
        n = self._fair_size
        while True:
            found, residuals = system.solve(thetas, n)
            found = np.pad(found, ((0, 0), (0, 0), (0, coordinates.shape[2] - found.shape[2])))
            is_solved = np.isfinite(found[:, -1]).all(axis=1)
            if is_solved.any():
                solved = thetas[is_solved], found[is_solved], residuals[is_solved]
                miss = root_mean_square(row_norms(found - coordinates)[is_solved])
                error = float(np.hypot(miss, self.remainder))
                size = residual(*solved) if residual else float(root_mean_square(solved[2]))
                if error > _MEASURABLE * self.norm and 0 < size < np.inf:
                    return error / size
            if not n:
                return None
            n //= 2

    @property
    def _fair_size(self) -> int:
        """The largest n that was not chosen to fit these very states."""
        states = len(self.thetas) * int(self.coordinates.shape[1])
        return min(len(self.counts), states // 2)

    def _subset(self) -> tuple[Array, Array]:
        rows = some_rows(
            len(self.thetas), _TRIED_STATES // min(self.coordinates.shape[1], _COUNTED_STEPS)
        )
        return self.thetas[rows], self.coordinates[rows]


def scaled_by_itself(system: ReducedSystem, box: ParameterSpace) -> ReducedSystem:
    """The system with an indicator in the units of the error, as far as its own solutions tell them."""
    ratio, trend = compare_sizes(system, box)
    ratio = ratio or system.unit_over_residual(box.centre[None])
    return replace(system, gain=CAUTION * ratio, trend=trend)


def compare_sizes(system: System, box: ParameterSpace) -> tuple[float | None, GainTrend | None]:
    """The error over the residual and its trend in θ, with no full solution; None if they cannot be told.

    The solutions uₙ on all the modes are compared with those on m = n / 2. A linear operator takes
    uₙ − uₘ to rₘ − rₙ, so ‖uₙ − uₘ‖ / (‖rₘ‖ + ‖rₙ‖) is at most the norm of its inverse, even if
    both solutions are wrong.
    """
    steps = system.clock.steps if system.clock else 1
    count = max(_TRIED_STATES // min(steps, _COUNTED_STEPS), _RUNS_PER_SLOPE * box.dim)
    box = box.for_search()
    thetas = box.sample(count, seed=(0, 10))
    finest, least = system.solve(thetas)
    norms = root_mean_square(row_norms(finest), axis=1)
    n = system.size
    while n:
        n //= 2
        found, residuals = system.solve(thetas, n)
        found = np.pad(found, ((0, 0), (0, 0), (0, finest.shape[2] - found.shape[2])))
        changes = root_mean_square(row_norms(finest - found), axis=1)
        sizes = least + residuals
        rows = (changes > _MEASURABLE * norms) & (sizes > 0) & np.isfinite(sizes)
        if rows.any() and (2 * rows.sum() > count or not n):
            ratio = root_mean_square(changes[rows]) / root_mean_square(sizes[rows])
            ratios = changes[rows] / sizes[rows]
            return float(ratio), GainTrend.fit(box, thetas[rows], ratios, least[rows])
    return None, None
