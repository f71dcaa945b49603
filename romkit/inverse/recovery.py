"""PBDW in coordinates (Maday, Patera, Penn and Yano, 2015).

Everything here lives in ℝᶻ, the coordinates in an orthonormal frame that holds both Vₙ and W_m.
There the sensors are an (m, z) matrix `observation`, whose rows are also their representers.
"""

import numpy as np
from scipy.linalg import solve_triangular

from romkit.inputs.arrays import Array, root_mean_square, row_norms

SMALLEST_BETA = 1e-13
"""Below this, β is zero to working precision and PBDW is not defined."""


def inf_sup(cross_gramian: Array) -> float:
    """β(Vₙ, Wₘ) from the (m, n) Gramian of orthonormal bases: the cosine of the largest angle."""
    m, n = cross_gramian.shape
    return float(np.linalg.svd(cross_gramian, compute_uv=False).min(initial=1.0)) if n <= m else 0.0


class Observer:
    """W_m, orthonormalized: maps readings to the coordinates of ω = P_W u.

    With a penalty ξ, the estimate minimizes ξ ‖u − v‖² + Σᵢ (ℓᵢ(u) − zᵢ)² / sᵢ² over u and v ∈ Vₙ,
    where the sᵢ are the noise levels, scaled so that the sᵢ² / ‖ωᵢ‖² average 1 in any units. That is
    plain PBDW in a space with one more direction for each sensor's error.
    """

    def __init__(self, observation: Array, noise: Array, penalty: float = 0.0) -> None:
        self.observation = observation
        scale = np.sqrt(penalty) / (root_mean_square(noise / row_norms(observation)) or 1.0)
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
        self._observer = observer
        self._offset = offset
        n = len(space)
        self._left, cosines, right = np.linalg.svd(observer.basis @ space.T)
        self.beta = float(cosines.min(initial=1.0)) if n <= len(self._left) else 0.0
        self._gains = np.ones(len(self._left))
        self._gains[: len(cosines)] = 1 / np.maximum(cosines, SMALLEST_BETA)
        self._range = np.vstack([right @ space, self._left[:, n:].T @ observer.basis])

    def __call__(self, readings: Array) -> Array:
        """The coordinates (k, z) of the estimates from readings (k, m)."""
        return self._offset + self.linear(readings - self._observer.observation @ self._offset)

    def linear(self, readings: Array) -> Array:
        """The map without its offset."""
        return self.from_observation(self._observer(readings))

    def from_observation(self, observed: Array) -> Array:
        """As `linear`, from the coordinates of ω that the observer gives."""
        return np.asarray((observed @ self._left * self._gains) @ self._range)

    def distances(self, coordinates: Array) -> Array:
        """The distance to ū + Ṽₙ, where Ṽₙ = Vₙ ⊕ (W_m ∩ Vₙ^⊥). It needs the penalty 0."""
        centred = coordinates - self._offset
        return row_norms(centred - (centred @ self._range.T) @ self._range)
