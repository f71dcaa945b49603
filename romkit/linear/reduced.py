"""The online half of a Galerkin projection of an affine equation: all of it is independent of N."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from romkit.equations.clock import Clock, variables
from romkit.equations.stepping import load_weights, march
from romkit.inputs.arrays import Array, Indices, batches, row_norms
from romkit.linear.batched import solve_definite, solve_each
from romkit.linear.coercivity import Coercivity, ProvedFormula
from romkit.linear.dynamics import ReducedDynamics, Weights, combined
from romkit.linear.gain_trend import GainTrend
from romkit.parametric.expressions import Expression, evaluate

_MANY = 100  # systems from which solving them together pays
_ROUNDING = 1e-14  # added to a residual, relative to the load's norm, for the rounding in it
_IN_CACHE = 2**18  # the numbers in one batch's work arrays, so that they stay in the cache
_LEAST_BATCH = 8  # parameters added to each batch, so that even a large system solves several
_ASYMMETRY = 1e-13  # relative to a matrix's largest entry: up to this, it counts as symmetric


class System(Protocol):
    """All that models, the greedy and the tasks know of a reduced equation."""

    @property
    def size(self) -> int:
        """The largest n."""

    @property
    def clock(self) -> Clock | None: ...

    @property
    def is_certified(self) -> bool:
        """Whether `bounds` are rigorous."""

    def solve(self, parameters: Array, n: int | None = None) -> tuple[Array, Array]:
        """The coordinates (k, steps, unknowns) at this n, NaN where that fails; and the residuals (k,)."""

    def bounds(self, parameters: Array, residuals: Array) -> Array:
        """The bounds, or the indicators, of the errors that have these residuals."""

    def backward_errors(self, parameters: Array, coordinates: Array, residuals: Array) -> Array:
        """Each residual over the size of what cancels in it, which no conditioning inflates."""

    def amplifications(self, parameters: Array) -> Array:
        """By how much more than `bounds` say each residual might be amplified."""

    def with_clock(self, clock: Clock) -> "System":
        """The same equation, over other steps."""


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """Σ m_q(θ) masses[q] c′ + Σ a_q(θ, t) matrices[q] c = Σ b_r(θ, t) loads[r], from c = 0.

    The Riesz representers of the f_r and of the A_q vᵢ (then M_q vᵢ) have the coordinates `load_parts`
    (R, d) and `mode_parts` (n, Q, d) in one orthonormal basis. A residual is thus formed as a vector,
    and its norm keeps all its digits, where the classical quadratic form stalls at 1e-8.

    roles: how each load enters the steps.
    counts: the number of unknowns at n = 1, 2, …, if that is not n. A saddle point has more.
    gain, trend: with no coercivity, the indicator is the residual times gain · trend(θ).
    """

    coefficients: tuple[Expression, ...]
    matrices: Array
    load_coefficients: tuple[Expression, ...]
    loads: Array
    load_parts: Array
    mode_parts: Array
    coercivity: Coercivity | ProvedFormula | None
    clock: Clock | None = None
    mass_coefficients: tuple[Expression, ...] = ()
    masses: Array | None = None
    roles: Indices | None = None
    counts: tuple[int, ...] | None = None
    gain: float = 1.0
    trend: GainTrend | None = None

    @property
    def size(self) -> int:
        return int(self.loads.shape[1]) if self.counts is None else len(self.counts)

    @property
    def is_certified(self) -> bool:
        return self.coercivity is not None and self.coercivity.is_proved

    def unknowns(self, n: int | None) -> int:
        n = self.size if n is None else n
        return n if self.counts is None else (0, *self.counts)[n]

    def weights(self, parameters: Array) -> Weights:
        rows = variables(self.clock, parameters)
        loads = load_weights(self.clock, self.load_coefficients, rows, self.roles)
        operator = evaluate(self.coefficients, rows)
        return Weights(rows, operator, evaluate(self.mass_coefficients, rows[:, 0]), loads)

    def blocks(self, tests: int, trials: int) -> tuple[Array, Array, Array]:
        """The matrices, the masses and the loads, on so many of the vectors."""
        masses = self.matrices[:0] if self.masses is None else self.masses
        return self.matrices[:, :tests, :trials], masses[:, :tests, :trials], self.loads[:, :tests]

    def solve(self, parameters: Array, n: int | None = None) -> tuple[Array, Array]:
        """A residual is measured in the dual norm: over the steps, as `Clock.error_weights` has it."""
        size = self.unknowns(n)
        steps = self.clock.steps if self.clock else 1
        coordinates = np.empty((len(parameters), steps, size))
        norms = np.empty(len(parameters))
        numbers_per_parameter = size * size + steps * (
            size * self.mode_parts.shape[1] + len(self.loads)
        )
        batch_size = _IN_CACHE // numbers_per_parameter + _LEAST_BATCH
        with np.errstate(all="ignore"):
            for rows in batches(len(parameters), batch_size):
                weights = self.weights(parameters[rows])
                coordinates[rows] = self._solutions(weights, size)
                norms[rows] = self._residuals(weights, coordinates[rows])
        return coordinates, norms

    def bounds(self, parameters: Array, residuals: Array) -> Array:
        """‖u − uₙ‖ ≤ ‖r‖ / α(θ); infinite where α, or the mass, is not known to be positive.

        With no coercivity bound at all, the residuals times the gain, as an indicator.
        """
        if self.coercivity is None:
            return self.gain * (self.trend(parameters) if self.trend else 1.0) * residuals
        if self.clock is None:
            alpha = self.coercivity(parameters)
        else:
            some = batches(len(parameters), _IN_CACHE // self.clock.steps)
            alpha = np.concatenate(
                [[], *(self._least_coercivity(parameters[rows]) for rows in some)]
            )
        unbounded = np.full(len(alpha), np.inf)
        return np.asarray(np.divide(residuals, alpha, out=unbounded, where=alpha > 0))

    def backward_errors(self, parameters: Array, coordinates: Array, residuals: Array) -> Array:
        """‖r‖ over about ‖f‖ + ‖A‖‖uₙ‖."""
        weights = self.weights(parameters)
        scale = 1.0 if self.clock is None else np.sqrt(self.clock.error_weights.sum())
        loads = (np.abs(weights.loads) @ row_norms(self.load_parts)).max(axis=1)
        operators = self._factors(weights) @ row_norms(self.mode_parts).max(axis=0, initial=0.0)
        sizes = scale * (loads + operators * row_norms(coordinates).max(axis=1))
        return np.asarray(residuals / np.maximum(sizes, np.finfo(float).tiny))

    def amplifications(self, parameters: Array) -> Array:
        """The norm of the inverse of the reduced operator."""
        size = self.unknowns(None)
        dynamics = ReducedDynamics(self.weights(parameters), *self.blocks(size, size))
        rate = 1 / self.clock.end if self.clock else 0.0
        matrices = dynamics.jacobian(-1, rate, np.zeros((len(parameters), size)))
        least = np.linalg.svd(matrices, compute_uv=False)[:, -1]
        alpha = self.bounds(parameters, np.ones(len(parameters))) ** -1
        return np.asarray(alpha / np.maximum(least, np.finfo(float).tiny))

    def unit_over_residual(self, parameters: Array) -> float:
        """About ‖v‖ / ‖Av‖ for the modes v: a gain in the right units, where none can be measured."""
        sizes = row_norms(self.mode_parts).max(axis=0, initial=0.0)
        size = float((self._factors(self.weights(parameters)) @ sizes).max())
        return 1 / size if size else 1.0

    def with_clock(self, clock: Clock) -> Self:
        return replace(self, clock=clock)

    def within(self, offset: Array, space: Array) -> Self:
        """The steady system for c, where the coordinates are `offset` + c · `space`."""
        return replace(
            self,
            matrices=space @ self.matrices @ space.T,
            load_coefficients=self.load_coefficients + self.coefficients,
            loads=np.vstack([self.loads, -self.matrices @ offset]) @ space.T,
            load_parts=np.vstack([self.load_parts, -np.tensordot(offset, self.mode_parts, 1)]),
            mode_parts=np.tensordot(space, self.mode_parts, 1),
        )

    @cached_property
    def _symmetric(self) -> bool:
        sizes = np.abs(self.matrices).max(axis=(1, 2), keepdims=True, initial=0.0)
        return bool((np.abs(self.matrices - self.matrices.mT) <= _ASYMMETRY * sizes).all())

    def _factors(self, weights: Weights) -> Array:
        """The sizes of the factors of the A_q and the M_q in the last step."""
        factors = np.abs(weights.operator[:, -1])
        if self.clock is None:
            return np.asarray(factors)
        return np.hstack([factors, self.clock.rates[-1, 0] * np.abs(weights.mass)])

    def _least_coercivity(self, parameters: Array) -> Array:
        assert self.coercivity is not None
        rows = variables(self.clock, parameters)[:, 1:]
        alpha = self.coercivity(rows.reshape(-1, rows.shape[2])).reshape(len(rows), -1).min(axis=1)
        return np.where((evaluate(self.mass_coefficients, rows[:, 0]) >= 0).all(axis=1), alpha, 0.0)

    def _solutions(self, weights: Weights, size: int) -> Array:
        count = len(weights.rows)
        (matrices, masses, loads) = self.blocks(size, size)
        if self.clock is not None:
            dynamics = ReducedDynamics(weights, matrices, masses, loads)
            return march(self.clock, dynamics, np.zeros((count, size)))
        factors = weights.operator[:, 0]
        right = weights.loads[:, 0] @ loads
        if self.counts is None and count >= _MANY and self._symmetric:
            solutions = solve_definite(matrices, factors, right)
            if np.isfinite(solutions).all():
                return solutions[:, None]
        return solve_each(combined(factors, matrices), right[..., None]).mT

    def _residuals(self, weights: Weights, coordinates: Array) -> Array:
        """‖f − Σᵢ cᵢ A vᵢ‖ in V′. With the batch as the last axis, products run over long vectors."""
        count, steps, n = coordinates.shape
        if not self.load_parts.size:  # built without residuals
            return np.full(count, np.nan)
        if self.clock is None:
            factors = np.ascontiguousarray(coordinates.T)[:, None] * weights.operator.T.copy()
            shares = np.ones(1)
        else:
            factors = self._factors_in_time(weights, coordinates)
            shares = self.clock.error_weights
        parts = self.mode_parts[:n].reshape(-1, self.load_parts.shape[1])
        loads = self.load_parts.T @ weights.loads.T.reshape(len(self.loads), -1)
        residuals = parts.T @ factors.reshape(len(parts), steps * count)
        residuals -= loads
        residual_squares, load_squares = (
            shares @ np.einsum("dk,dk->k", each, each).reshape(steps, count)
            for each in (residuals, loads)
        )
        return np.asarray(np.sqrt(residual_squares) + _ROUNDING * np.sqrt(load_squares))

    def _factors_in_time(self, weights: Weights, coordinates: Array) -> Array:
        """Those of the A_q vᵢ and the M_q vᵢ in each step's residual, (n, Q, T, k)."""
        assert self.clock is not None
        series = np.pad(coordinates, ((0, 0), (1, 0), (0, 0)))
        forces = np.nan_to_num(weights.operator)[..., None] * series[:, :, None]
        inertias = weights.mass[:, None, :, None] * self.clock.differences(series)[:, :, None]
        return np.concatenate([self.clock.averages(forces), inertias], axis=2).T


def from_saved_system(mass: Array | None = None, steps: int = 1, **fields: Any) -> ReducedSystem:
    """Build a system from its saved fields.

    Files of romkit 0.1 hold M / Δt, so their steps have length 1 until `from_saved_model` rescales them.
    """
    if mass is not None:
        unit = Expression("1", ())
        fields |= {"clock": Clock(steps, steps), "masses": mass[None], "mass_coefficients": (unit,)}
    return ReducedSystem(**fields)
