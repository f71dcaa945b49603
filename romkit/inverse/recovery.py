"""PBDW in coordinates (Maday, Patera, Penn and Yano, 2015).

Everything here lives in ℝᶻ, the coordinates in an orthonormal frame that holds both Vₙ and W_m.
There the sensors are an (m, z) matrix `observation`, whose rows are also their representers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from romkit.arrays import ROUND_OFF, Array, row_norms

SMALLEST_BETA = 1e-13
"""Below this, β is zero to working precision and PBDW is not defined."""

Setting = tuple[int, float]
"""An n, and a penalty."""


def inf_sup(cross_gramian: Array) -> float:
    """β(Vₙ, Wₘ) from the (m, n) Gramian of orthonormal bases: the cosine of the largest angle."""
    m, n = cross_gramian.shape
    return float(np.linalg.svd(cross_gramian, compute_uv=False).min(initial=1.0)) if n <= m else 0.0


def penalties_for(noise: Array) -> list[float]:
    """The penalties to choose among. Exact readings need none."""
    return [0.0, *np.logspace(-8, 4, 13).tolist()] if noise.any() else [0.0]


def second_moments(coordinates: Array) -> Array:
    """A small factor F with FᵀF = the mean of ccᵀ over the rows c."""
    return np.asarray(np.linalg.qr(coordinates, mode="r") / np.sqrt(len(coordinates)))


class Observer:
    """W_m, orthonormalized: maps readings to the coordinates of ω = P_W u.

    With a penalty ξ, the estimate minimizes ξ ‖u − v‖² + Σᵢ (ℓᵢ(u) − zᵢ)² / sᵢ² over u and v ∈ Vₙ,
    where the sᵢ are the noise levels, scaled so that Σ sᵢ² = Σ ‖ωᵢ‖². That is plain PBDW in a space
    with one more direction for each sensor's error.
    """

    def __init__(self, observation: Array, noise: Array, penalty: float = 0.0) -> None:
        self.observation = observation
        scale = np.sqrt(penalty) * np.linalg.norm(observation) / (np.linalg.norm(noise) or 1.0)
        extended, self._triangle = np.linalg.qr(np.hstack([observation, np.diag(scale * noise)]).T)
        self.basis: Array = extended[: observation.shape[1]].T

    def __call__(self, readings: Array) -> Array:
        return np.asarray(solve_triangular(self._triangle, readings.T, trans="T").T)


class Recovery:
    """The map A(ω) = ū + v* + (ω − P_W ū − P_W v*), where v* ∈ Vₙ fits ω by least squares.

    With the SVD of the cross-Gramian, P_W maps n orthonormal vectors of Vₙ to `cosines` times n of
    W_m; the other m − n span W_m ∩ Vₙ^⊥. The map is applied in these factors, since its matrix has
    the norm 1/β and would lose as many digits.
    """

    def __init__(self, observer: Observer, offset: Array, space: Array) -> None:
        self._observer, self._offset, n = observer, offset, len(space)
        self._turn, cosines, right = np.linalg.svd(observer.basis @ space.T)
        self.beta = float(cosines.min(initial=1.0)) if n <= len(self._turn) else 0.0
        self._gains = np.ones(len(self._turn))
        self._gains[: len(cosines)] = 1 / np.maximum(cosines, SMALLEST_BETA)
        self._range = np.vstack([right @ space, self._turn[:, n:].T @ observer.basis])

    def __call__(self, readings: Array) -> Array:
        """The coordinates (k, z) of the estimates from readings (k, m)."""
        return self._offset + self.linear(readings - self._observer.observation @ self._offset)

    def linear(self, readings: Array) -> Array:
        """The map without its offset."""
        return np.asarray((self._observer(readings) @ self._turn * self._gains) @ self._range)

    def distances(self, coordinates: Array) -> Array:
        """The distance to ū + Ṽₙ, where Ṽₙ = Vₙ ⊕ (W_m ∩ Vₙ^⊥). It needs the penalty 0."""
        centred = coordinates - self._offset
        return row_norms(centred - (centred @ self._range.T) @ self._range)


@dataclass(frozen=True, eq=False)
class Background:
    """Nested affine spaces ū + Vₙ for some states, and those states' second moments about ū.

    moments: a factor F with FᵀF = mean (u − ū)(u − ū)ᵀ, which gives any linear map's average error.
    """

    offset: Array
    modes: Array
    moments: Array

    @classmethod
    def linear(cls, coordinates: Array, size: int) -> Self:
        """The spaces of the frame's own first `size` vectors."""
        width = coordinates.shape[1]
        return cls(np.zeros(width), np.eye(size, width), second_moments(coordinates))

    @classmethod
    def affine(cls, coordinates: Array, size: int) -> Self:
        """The mean, and at most `size` principal components about it."""
        mean = coordinates.mean(axis=0)
        moments = second_moments(coordinates - mean)
        _, sigma, modes = np.linalg.svd(moments, full_matrices=False)
        rank = np.count_nonzero(sigma > ROUND_OFF * np.hypot(sigma[0], np.linalg.norm(mean)))
        return cls(mean, modes[: min(size, int(rank))], moments)

    def recovery(self, observer: Observer, n: int) -> Recovery:
        return Recovery(observer, self.offset, self.modes[:n])

    def expected_errors(
        self, observation: Array, noise: Array, penalties: Sequence[float]
    ) -> Array:
        """The average error for n = 1, 2, … (rows) and each penalty; inf where β = 0.

        The average is over these states, and exact over the noise.
        """
        errors = np.full((min(len(self.modes), len(observation)), len(penalties)), np.inf)
        signals = self.moments @ observation.T
        for column, penalty in enumerate(penalties):
            observer = Observer(observation, noise, penalty)
            for row in range(len(errors)):
                recovery = self.recovery(observer, row + 1)
                if recovery.beta <= SMALLEST_BETA:
                    break
                bias = np.linalg.norm(recovery.linear(signals) - self.moments)
                spread = np.linalg.norm(recovery.linear(np.diag(noise)))
                errors[row, column] = np.hypot(bias, spread)
        return errors

    def best_setting(
        self,
        observation: Array,
        noise: Array,
        n: int | None = None,
        penalties: Sequence[float] = (),
    ) -> Setting:
        """The n and the penalty of least expected error; n is 0 if no mode can be observed.

        A given `n` is kept, or lowered to the largest that these sensors allow.
        """
        penalties = penalties or penalties_for(noise)
        errors = self.expected_errors(observation, noise, penalties)
        errors = errors[np.isfinite(errors).any(axis=1)][:n]
        if not len(errors):
            return 0, 0.0
        row = int(errors.min(axis=1).argmin()) if n is None else len(errors) - 1
        return row + 1, penalties[int(errors[row].argmin())]
