"""The online half of a projection of an equation that is not affine, with its integrals at few points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from romkit.arrays import Array, Indices, batches
from romkit.equations.clock import Clock
from romkit.equations.integrals import ReducedIntegral
from romkit.equations.stepping import imbalances, march, values_in_time
from romkit.expressions import Expression
from romkit.linear.dynamics import ReducedDynamics, Weights
from romkit.linear.reduced import ReducedSystem
from romkit.parameters import ParameterSpace

_IN_CACHE = 2**18  # numbers


@dataclass(frozen=True, eq=False)
class HyperReducedSystem:
    """The `affine` terms and the `integrals`, tested with the modes and then with a few probes.

    The probes are the directions in which the training states left their largest residuals. The
    residual that they see, times the `gain`, indicates the error.

    offsets, offset_roles: the coefficients of the known vectors that precede the modes as trials.
    samples, starts: parameters in the unit cube of `box`, and where Newton's method starts near each.
    """

    affine: ReducedSystem
    integrals: tuple[ReducedIntegral, ...]
    offsets: tuple[Expression, ...]
    offset_roles: Indices
    box: ParameterSpace
    samples: Array
    starts: Array
    gain: float

    is_certified = False

    @property
    def size(self) -> int:
        return self.affine.size

    @property
    def clock(self) -> Clock | None:
        return self.affine.clock

    @property
    def points(self) -> int:
        return sum(each.trials.shape[2] for each in self.integrals)

    def solve(self, parameters: Array, n: int | None = None) -> tuple[Array, Array]:
        size, steps = self.affine.unknowns(n), self.clock.steps if self.clock else 1
        coordinates, norms = np.zeros((len(parameters), steps, size)), np.empty(len(parameters))
        with np.errstate(all="ignore"):
            for rows in batches(len(parameters), _IN_CACHE // (size * self.points + 1) + 1):
                weights = self.affine.weights(parameters[rows])
                if size:
                    guess = self._nearest_starts(parameters[rows])[:, :size]
                    coordinates[rows] = march(self.clock, self.dynamics(weights, size, size), guess)
                tested = self.dynamics(weights, self.affine.loads.shape[1], size)
                residuals = imbalances(self.clock, tested, coordinates[rows])
                norms[rows] = np.sqrt(np.einsum("kti,kti->k", residuals, residuals) / steps)
        return coordinates, np.where(np.isnan(norms), np.inf, norms)

    def dynamics(self, weights: Weights, tests: int, trials: int) -> ReducedDynamics:
        if (tests, trials) not in self._cut:
            known = len(self.offsets)
            integrals = [
                replace(
                    each, trials=each.trials[:, : known + trials].copy(), tests=each.tests[:tests]
                )
                for each in self.integrals
            ]
            blocks = tuple(map(np.ascontiguousarray, self.affine.blocks(tests, trials)))
            self._cut[tests, trials] = blocks, integrals
        (matrices, masses, loads), integrals = self._cut[tests, trials]
        amounts = (
            values_in_time(self.offsets, weights.rows, self.offset_roles) if self.offsets else None
        )
        return ReducedDynamics(weights, matrices, masses, loads, integrals, amounts)

    def bounds(self, parameters: Array, residuals: Array) -> Array:
        return self.gain * residuals

    def backward_errors(self, parameters: Array, coordinates: Array, residuals: Array) -> Array:
        sizes = np.sqrt(np.nan_to_num(np.square(coordinates)).sum(axis=2).max(axis=1))
        return np.asarray(self.gain * residuals / np.maximum(sizes, 1e-150))

    def amplifications(self, parameters: Array) -> Array:
        return np.ones(len(parameters))

    def with_clock(self, clock: Clock) -> Self:
        return replace(self, affine=self.affine.with_clock(clock))

    @cached_property
    def _cut(self) -> dict[tuple[int, int], tuple[tuple[Array, ...], list[ReducedIntegral]]]:
        """The arrays for each number of tests and of trials that has been asked for."""
        return {}

    @cached_property
    def _sample_squares(self) -> Array:
        return np.asarray(np.square(self.samples).sum(axis=1) / 2)

    def _nearest_starts(self, parameters: Array) -> Array:
        closeness = self.box.to_unit(parameters) @ self.samples.T - self._sample_squares
        return np.asarray(self.starts[closeness.argmax(axis=1)])
