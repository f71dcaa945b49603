"""The online half of a Galerkin model: all of it is independent of N."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, batches, combine, row_norms
from romkit.errors import InputError
from romkit.expressions import Expression, evaluate
from romkit.linear.batched import solve_definite, solve_each
from romkit.linear.coercivity import Coercivity, ProvedFormula
from romkit.model import Model, Prediction

_MANY = 100  # systems from which solving them together pays
_ROUNDING = 1e-14  # added to a residual, relative to the load's norm, for the rounding in it


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """Σ a_q(θ) matrices[q] c = Σ b_r(θ) loads[r]; with a `mass`, implicit Euler steps from c = 0.

    The Riesz representers of the f_r and of the A_q vᵢ (then M vᵢ) have the coordinates `load_parts`
    (R, d) and `mode_parts` (n, Q, d) in one orthonormal basis. A residual is thus formed as a vector,
    and its norm keeps all its digits, where the classical quadratic form stalls at 1e-8.

    mass: the reduced M / Δt.
    """

    coefficients: tuple[Expression, ...]
    matrices: Array
    load_coefficients: tuple[Expression, ...]
    loads: Array
    load_parts: Array
    mode_parts: Array
    coercivity: Coercivity | ProvedFormula | None
    mass: Array | None = None
    steps: int = 1

    @property
    def size(self) -> int:
        return int(self.loads.shape[1])

    def solve(self, parameters: Array, n: int | None = None) -> tuple[Array, Array]:
        """The coordinates (k, steps, n) on the first n modes, and the residuals' dual norms (k,).

        For a trajectory the norm is the root mean square over the steps. A singular system gives NaN.
        """
        n = self.size if n is None else n
        weights = evaluate(self.coefficients, parameters)
        load_weights = evaluate(self.load_coefficients, parameters)
        coordinates, norms = np.empty((len(parameters), self.steps, n)), np.empty(len(parameters))
        terms = n * self.mode_parts.shape[1]
        in_cache = 2**18 // (n * n + self.steps * terms + 1) + 8
        with np.errstate(all="ignore"):
            for rows in batches(len(parameters), in_cache):
                coordinates[rows] = self._march(
                    weights[rows], load_weights[rows] @ self.loads[:, :n]
                )
                norms[rows] = self._residuals(weights[rows], load_weights[rows], coordinates[rows])
        return coordinates, norms

    def bounds(self, parameters: Array, residuals: Array) -> Array:
        """‖u − uₙ‖ ≤ ‖r‖ / α(θ); infinite where α is not known to be positive.

        With no coercivity bound at all, the residuals themselves, as an indicator.
        """
        if self.coercivity is None:
            return residuals
        alpha = self.coercivity(parameters)
        unbounded = np.full(len(alpha), np.inf)
        return np.asarray(np.divide(residuals, alpha, out=unbounded, where=alpha > 0))

    def term_sizes(self, parameters: Array, coordinates: Array) -> Array:
        """About ‖f‖ + ‖A‖‖uₙ‖: the size of what cancels in each residual."""
        loads = np.abs(evaluate(self.load_coefficients, parameters)) @ row_norms(self.load_parts)
        weights, norms = evaluate(self.coefficients, parameters), row_norms(self.mode_parts)
        if self.mass is not None:
            weights = np.column_stack([weights, np.ones(len(weights))])
        operators = np.abs(weights) @ norms.max(axis=0, initial=0.0)
        return np.asarray(loads + operators * row_norms(coordinates).max(axis=1))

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
        return bool((np.abs(self.matrices - self.matrices.mT) <= 1e-13 * sizes).all())

    def _residuals(self, weights: Array, load_weights: Array, coordinates: Array) -> Array:
        """‖f − Σᵢ cᵢ A vᵢ‖ in V′. With the batch as the last axis, products run over long vectors."""
        count, _, n = coordinates.shape
        if not self.load_parts.size:  # built without residuals
            return np.full(count, np.nan)
        factors = np.ascontiguousarray(coordinates.T)[:, None] * weights.T.copy()[:, None]
        if self.mass is not None:
            increments = np.diff(coordinates.T, axis=1, prepend=0)
            factors = np.concatenate([factors, increments[:, None]], axis=1)
        parts = self.mode_parts[:n].reshape(-1, self.load_parts.shape[1])
        images = parts.T @ factors.reshape(len(parts), self.steps * count)
        loads = self.load_parts.T @ load_weights.T
        residuals = images.reshape(-1, self.steps, count)
        residuals -= loads[:, None]
        squares = np.einsum("dtk,dtk->k", residuals, residuals) / self.steps
        return np.asarray(np.sqrt(squares) + _ROUNDING * row_norms(loads.T))

    def _march(self, weights: Array, loads: Array) -> Array:
        count, n = loads.shape
        matrices = self.matrices[:, :n, :n]
        if self.mass is None and count >= _MANY and self._symmetric:
            solutions = solve_definite(matrices, weights, loads)
            if np.isfinite(solutions).all():
                return solutions[:, None]
        systems = (weights @ matrices.reshape(len(matrices), -1)).reshape(count, n, n)
        if self.mass is None:
            return solve_each(systems, loads[..., None]).mT
        mass = np.broadcast_to(self.mass[:n, :n], systems.shape)
        solved = solve_each(systems + mass, np.concatenate([mass, loads[..., None]], axis=2))
        states = [solved[..., n:]]
        for _ in range(self.steps - 1):
            states.append(solved[..., :n] @ states[-1] + states[0])
        return np.concatenate(states, axis=2).mT


@dataclass(frozen=True, eq=False, kw_only=True)
class GalerkinModel(Model):
    """The Galerkin projection of an affine problem, with its error bound.

    modes: the liftings of the Dirichlet values, if any, and then the n reduced modes.
    interpolation_error: of an interpolated coefficient, at worst in a sample. That is no bound on
        it, so such a model is not certified; its indicator includes an allowance for it.
    """

    modes: Array
    system: ReducedSystem
    lifting: tuple[Expression, ...]
    outputs: Array | None
    interpolation_error: float | None = None

    @property
    def size(self) -> int:
        """n, the number of reduced modes."""
        return self.system.size

    @property
    def certified(self) -> bool:
        """Whether predictions have a rigorous `bound`, and not only an `indicator`."""
        coercivity = self.system.coercivity
        return coercivity is not None and coercivity.is_proved and self.interpolation_error is None

    def evaluate(self, parameters: ArrayLike, n: int | None = None) -> Prediction:
        """Solve on the first n modes, by default all."""
        if n is not None and not 0 <= n <= self.size:
            raise InputError(f"This model has {self.size} modes, so n cannot be {n}.")
        thetas = self.parameters.rows(parameters)
        coordinates, residuals = self.system.solve(thetas, n)
        if self.lifting:
            lifted = evaluate(self.lifting, thetas)[:, None]
            coordinates = np.concatenate([lifted, coordinates], axis=2)
        last = coordinates[:, -1]
        if self.interpolation_error:  # an error ε in the coefficient adds ε ‖∇uₙ‖ to the residual
            residuals = residuals + self.interpolation_error * row_norms(last)
        bounds = self.system.bounds(thetas, residuals)
        return Prediction(
            last if self.times is None else coordinates,
            self.parameters.contains(thetas),
            None if self.outputs is None else last @ self.outputs[: last.shape[1]],
            bound=bounds if self.certified else None,
            indicator=None if self.certified else bounds,
        )

    def decode(self, coordinates: ArrayLike) -> Array:
        return combine(coordinates, self.modes)
