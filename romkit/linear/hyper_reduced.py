"""The online half of a projection of an equation that is not affine, with its integrals at few points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from romkit.equations.clock import Clock
from romkit.equations.integrals import ReducedIntegral
from romkit.equations.stepping import imbalances, march, values_in_time
from romkit.inputs.arrays import Array, Indices, batches
from romkit.linear.batched import solve_each
from romkit.linear.dynamics import ReducedDynamics, Weights
from romkit.linear.gain_trend import GainTrend
from romkit.linear.reduced import ReducedSystem
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace

_IN_CACHE = 2**17  # the numbers in one batch's work arrays, so that they stay in the cache
_STEP = 1e-6  # of a finite difference, in the unit cube
_TINY = 1e-150  # guards a division against zero


@dataclass(frozen=True, eq=False)
class HyperReducedSystem:
    """The `affine` terms and the `integrals`, tested with the modes and then with a few probes.

    The probes are the directions in which the training states left their largest residuals. The
    residual that they see, times `gain` · `trend`(θ), indicates the error.

    offsets, offset_roles: the coefficients of the known vectors that precede the modes as trials.
    samples: parameters in the unit cube of `box`, near which Newton's method starts.
    starts: for each, the first state's coordinates, and then perhaps their slopes along each axis.
    tolerance: that of Newton's method, relative to the state.
    """

    affine: ReducedSystem
    integrals: tuple[ReducedIntegral, ...]
    offsets: tuple[Expression, ...]
    offset_roles: Indices
    box: ParameterSpace
    samples: Array
    starts: Array
    gain: float
    tolerance: float
    trend: GainTrend | None = None

    is_certified = False

    @property
    def size(self) -> int:
        return self.affine.size

    @property
    def clock(self) -> Clock | None:
        return self.affine.clock

    @cached_property
    def points(self) -> int:
        return sum(each.trials.shape[2] for each in self.integrals)

    def solve(self, parameters: Array, n: int | None = None) -> tuple[Array, Array]:
        size = self.affine.unknowns(n)
        steps = self.clock.steps if self.clock else 1
        coordinates = np.zeros((len(parameters), steps, size))
        norms = np.empty(len(parameters))
        with np.errstate(all="ignore"):
            for rows in batches(len(parameters), _IN_CACHE // (size * size + self.points) + 1):
                weights = self._weights(parameters[rows])
                if size:
                    guess = self._guesses(parameters[rows])[:, :size]
                    coordinates[rows] = march(
                        self.clock, self._dynamics(*weights, size, size), guess
                    )
                tested = self._dynamics(*weights, self.affine.loads.shape[1], size)
                residuals = imbalances(self.clock, tested, coordinates[rows])
                norms[rows] = np.vecdot(residuals, residuals).sum(axis=1)
        return coordinates, np.fmin(np.sqrt(norms / steps), np.inf)

    def with_slopes(self) -> Self:
        """A copy that also holds ∂c/∂θ at the samples, so that one Newton step is mostly enough.

        The slopes are those of the steady solutions c, from finite differences of the residual.
        """
        states = self.starts[:, 0]
        size = self.starts.shape[2]

        def dynamics(samples: Array) -> ReducedDynamics:
            return self._dynamics(*self._weights(self.box.from_unit(samples)), size, size)

        steps = np.where(self.samples < 0.5, _STEP, -_STEP)
        with np.errstate(all="ignore"):
            here = imbalances(None, dynamics(self.samples), states[:, None])[:, 0]
            changes = [
                here
                - imbalances(None, dynamics(self.samples + steps * axis), states[:, None])[:, 0]
                for axis in np.eye(self.box.dim)
            ]
            jacobians = dynamics(self.samples).jacobian(0, 0.0, states)
            slopes = solve_each(jacobians, np.stack(changes, axis=2)).mT / steps[..., None]
        slopes[~np.isfinite(slopes)] = 0.0
        return replace(self, starts=np.concatenate([states[:, None], slopes], axis=1))

    def bounds(self, parameters: Array, residuals: Array) -> Array:
        return self.gain * (self.trend(parameters) if self.trend else 1.0) * residuals

    def backward_errors(self, parameters: Array, coordinates: Array, residuals: Array) -> Array:
        sizes = np.sqrt(np.nan_to_num(np.square(coordinates)).sum(axis=2).max(axis=1))
        return np.asarray(self.gain * residuals / np.maximum(sizes, _TINY))

    def amplifications(self, parameters: Array) -> Array:
        return np.ones(len(parameters))

    def with_clock(self, clock: Clock) -> Self:
        return replace(self, affine=self.affine.with_clock(clock))

    def _weights(self, parameters: Array) -> tuple[Weights, Array | None]:
        """Those of the affine terms, and the amounts of the known vectors."""
        weights = self.affine.weights(parameters)
        if not self.offsets:
            return weights, None
        return weights, values_in_time(self.offsets, weights.rows, self.offset_roles)

    def _dynamics(
        self, weights: Weights, amounts: Array | None, tests: int, trials: int
    ) -> ReducedDynamics:
        if (tests, trials) not in self._truncations:
            known = len(self.offsets)
            integrals = [
                ReducedIntegral(
                    each.integrand,
                    each.data,
                    each.trials[:, : known + trials].copy(),
                    each.tests[..., :tests].copy(),
                )
                for each in self.integrals
            ]
            blocks = tuple(map(np.ascontiguousarray, self.affine.blocks(tests, trials)))
            self._truncations[tests, trials] = blocks, integrals
        (matrices, masses, loads), integrals = self._truncations[tests, trials]
        return ReducedDynamics(weights, matrices, masses, loads, integrals, amounts, self.tolerance)

    @cached_property
    def _truncations(
        self,
    ) -> dict[tuple[int, int], tuple[tuple[Array, ...], list[ReducedIntegral]]]:
        """The arrays for each number of tests and of trials that has been asked for."""
        return {}

    @cached_property
    def _sample_squares(self) -> Array:
        return np.asarray(np.square(self.samples).sum(axis=1) / 2)

    def _guesses(self, parameters: Array) -> Array:
        """From the nearest sample. Beyond the box, its slopes are followed only to the edge."""
        unit = np.fmin(np.fmax(self.box.to_unit(parameters), 0.0), 1.0)
        nearest = (unit @ self.samples.T - self._sample_squares).argmax(axis=1)
        starts = self.starts[nearest]
        if starts.shape[1] == 1:
            return np.asarray(starts[:, 0])
        return np.asarray(
            starts[:, 0] + ((unit - self.samples[nearest])[:, None] @ starts[:, 1:])[:, 0]
        )
