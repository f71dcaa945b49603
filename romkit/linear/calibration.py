"""Comparing a reduced equation with full solutions, where no bound says how large its errors are."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square, row_norms, some_rows
from romkit.linear.reduced import System

log = logging.getLogger(__name__)

CAUTION = 2.0
"""An indicator over the error, on average: it should rather be high than low."""

_TRIED_STATES = 150  # bounds the reduced solves of one comparison
_COUNTED_STEPS = 10  # the most states that one trajectory counts for in that
_FLOOR = 1e-12  # of the states' norms: no smaller error is sought
_MEASURABLE = 1e-9  # of the states' norms: a smaller error says nothing of residuals
_NEXT_ERROR = 0.5  # about what new states lack, over the most that the last modes gave
_POOR = 20  # a reduced equation that errs by this many times the basis's error gets a warning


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
        return max(error, _NEXT_ERROR * float(row_norms(last).max()))

    def miss(self, system: System) -> float:
        """The average distance of the system's solutions from the projections.

        A solve that fails counts as the zero state.
        """
        thetas, coordinates = self._subset()
        found = np.nan_to_num(system.solve(thetas)[0])
        return float(root_mean_square(row_norms(found - coordinates)))

    def error_over_residual(
        self, system: System, residual: Callable[[Array, Array, Array], float] | None = None
    ) -> float:
        """The system's average error over its average residual; 1 if that cannot be measured.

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
                return 1.0
            n //= 2

    def warn_if_poor(self, system: System) -> None:
        """A projection that is not coercive may be unstable, however good its basis."""
        thetas = self._subset()[0]
        if failed := int(np.isnan(system.solve(thetas)[0][:, -1]).any(axis=1).sum()):
            fault = f"cannot be solved at {failed} of {len(thetas)} of its training parameters"
        elif (miss := self.miss(system)) > _POOR * self.expected_error + _MEASURABLE * self.norm:
            fault = f"errs by {miss:.2g} on its training set, and its basis by {self.expected_error:.2g}"
        else:
            return
        log.warning(
            f"The reduced equation {fault}, so it may be unstable. If the state has several fields, "
            "name and weigh them. Else try another n, or a regression."
        )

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
