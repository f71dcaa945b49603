"""The quadratic manifold u ≈ ū + Σ wᵢ vᵢ + Σ wᵢ wⱼ vᵢⱼ (Geelen, Wright and Willcox, 2023)."""

from dataclasses import dataclass

import numpy as np

from romkit.arrays import ROUND_OFF, Array, Indices
from romkit.nonlinear.base import NonlinearModel, Training
from romkit.nonlinear.learners import held_out, monomials, powers_up_to

_POOL = 20  # principal components from which the wᵢ are drawn
_RIDGES = np.logspace(-9, 1, 11)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticModel(NonlinearModel):
    """w = ⟨u, `encoder`⟩ − `shift`; `decoder` holds ū, the vᵢ and the vᵢⱼ."""

    encoder: Array
    shift: Array
    decoder: Array
    ridge: float

    def decode(self, coordinates: Array) -> Array:
        return monomials(coordinates, powers_up_to(2, self.latent)) @ self.decoder

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        return self.product.inner(states, self.encoder) - self.shift


def obstacle(training: Training, **options: object) -> str | None:
    return None


def fit(training: Training, n: int, *, greedy: bool = False) -> QuadraticModel | None:
    """The wᵢ start as n principal components: the leading ones, or those that a greedy finds best.

    They then turn within the other components to lower the error. Without that, a sample that is not
    symmetric would tilt them, and even an exactly quadratic manifold would be missed.
    """
    from scipy.optimize import least_squares

    coordinates, powers = training.coordinates, powers_up_to(2, n)
    mean = coordinates.mean(axis=0)
    _, sigma, axes = np.linalg.svd(coordinates - mean, full_matrices=False)
    pool = min(int(np.count_nonzero(sigma > 10 * ROUND_OFF * sigma[0])), max(_POOL, n))
    if n > pool:
        return None
    whitening = axes[:pool].T / sigma[:pool] * np.sqrt(len(coordinates))
    components = (coordinates - mean) @ whitening
    (seen, unseen) = held_out(len(coordinates), training.seed)
    some = seen[: max(400, 4 * len(powers))]
    targets = (coordinates[some] - mean) @ axes[: 2 * _POOL].T / sigma[0]

    def misfit(mixing: Array) -> Array:
        span = np.linalg.qr(monomials(components[some] @ mixing, powers_up_to(2, mixing.shape[1])))[
            0
        ]
        return np.asarray(targets - span @ (span.T @ targets)).ravel()

    eye, chosen = np.eye(pool), [] if greedy else list(range(n))
    while len(chosen) < n:  # Schwerdtner and Peherstorfer (2024)
        rest = [index for index in range(pool) if index not in chosen]
        chosen.append(min(rest, key=lambda index: np.linalg.norm(misfit(eye[:, [*chosen, index]]))))
    mixings, others = [eye[:, chosen]], np.delete(eye, chosen, axis=1)[:, : 48 // n]
    if others.size and len(some) > 2 * len(powers):

        def turned(angles: Array) -> Array:
            return mixings[0] + others @ angles.reshape(-1, n)

        start = np.zeros(others.shape[1] * n)
        found = least_squares(
            lambda angles: misfit(turned(angles)), start, max_nfev=12, gtol=None, xtol=1e-14
        )
        mixings.append(turned(found.x))

    def ridge_fit(features: Array, ridge: float, rows: Indices) -> Array:
        penalty = np.diag(ridge * np.sqrt(len(rows)) * (powers.sum(axis=1) == 2))
        padded = np.pad(coordinates[rows], ((0, len(penalty)), (0, 0)))
        return np.asarray(np.linalg.lstsq(np.vstack([features[rows], penalty]), padded)[0])

    def held_out_error(mixing: Array, ridge: float) -> float:
        features = monomials(components @ mixing, powers)
        return float(
            np.linalg.norm(
                features[unseen] @ ridge_fit(features, ridge, seen[:2000]) - coordinates[unseen]
            )
        )

    mixing, ridge = min(
        ((each, ridge) for each in mixings for ridge in _RIDGES),
        key=lambda pair: held_out_error(*pair),
    )
    codes, modes = components @ mixing, training.basis.modes
    return QuadraticModel(
        **training.fields(n),
        regression=training.regress("quadratic", codes),
        encoder=(whitening @ mixing).T @ modes,
        shift=mean @ whitening @ mixing,
        decoder=ridge_fit(monomials(codes, powers), ridge, np.arange(len(codes))) @ modes,
        ridge=float(ridge),
    )
