"""The quadratic manifold u ≈ ū + Σ wᵢ vᵢ + Σ wᵢ wⱼ vᵢⱼ (Geelen, Wright and Willcox, 2023)."""

from dataclasses import dataclass, field
from itertools import product
from math import comb

import numpy as np

from romkit.inputs.arrays import ROUND_OFF, Array
from romkit.learning.polynomial import monomials, powers_up_to
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.training import Training
from romkit.parametric.runs import split

_POOL = 20  # principal components from which the wᵢ are drawn
_RIDGES = np.logspace(-9, 1, 11)  # the penalties that are compared on held-out runs
_RIDGE_STATES = 2000  # the most states that are fitted for that comparison
_MIXING_STATES = 400  # states on which the wᵢ are chosen; four for each feature, if that is more
_MOST_ANGLES = 48  # unknowns of the search that turns the wᵢ


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticModel(NonlinearModel):
    """w = ⟨u, `encoder`⟩ − `shift`; `decoder` holds ū, the vᵢ and the vᵢⱼ."""

    encoder: Array = field(repr=False)
    shift: Array = field(repr=False)
    decoder: Array = field(repr=False)

    def _decode(self, codes: Array) -> Array:
        return _features(codes) @ self.decoder

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        return self.product.inner(states, self.encoder) - self.shift


def why_unsuitable(training: Training, **options: object) -> str | None:
    return None


def fit(training: Training, n: int, *, greedy: bool = False) -> QuadraticModel | None:
    """The wᵢ start as n principal components: the leading ones, or those that a greedy finds best.

    They then turn within the other components to lower the error. Without that, a sample that is not
    symmetric would tilt them, and even an exactly quadratic manifold would be missed.
    """
    coordinates = training.coordinates
    modes = training.basis.modes
    mean = coordinates.mean(axis=0)
    _, sigma, axes = np.linalg.svd(coordinates - mean, full_matrices=False)
    pool = min(int(np.count_nonzero(sigma > 10 * ROUND_OFF * sigma[0])), max(_POOL, n))
    if n > pool:
        return None
    whitening = axes[:pool].T / sigma[:pool] * np.sqrt(len(coordinates))
    components = (coordinates - mean) @ whitening
    kept, held = split(training.runs, training.seed)
    some = kept[: max(_MIXING_STATES, 4 * comb(n + 2, 2))]
    targets = (coordinates[some] - mean) @ axes[: 2 * _POOL].T / sigma[0]

    def held_out_error(choice: tuple[Array, float]) -> float:
        mixing, ridge = choice
        codes = components @ mixing
        rows = kept[:_RIDGE_STATES]
        decoder = _ridge_fit(codes[rows], coordinates[rows], ridge)
        return float(np.linalg.norm(_features(codes[held]) @ decoder - coordinates[held]))

    mixings = _mixings(components[some], targets, n, greedy)
    mixing, ridge = min(product(mixings, _RIDGES), key=held_out_error)
    codes = components @ mixing
    return QuadraticModel(
        **training.fields(n),
        regression=training.regress("quadratic", codes),
        encoder=(whitening @ mixing).T @ modes,
        shift=mean @ whitening @ mixing,
        decoder=_ridge_fit(codes, coordinates, ridge) @ modes,
    )


def _mixings(components: Array, targets: Array, n: int, greedy: bool) -> list[Array]:
    """Ways to mix the components into n codes: some of them as they are, and those turned."""
    from scipy.optimize import least_squares

    def misfit(mixing: Array) -> Array:
        span = np.linalg.qr(_features(components @ mixing)).Q
        return np.asarray(targets - span @ (span.T @ targets)).ravel()

    eye = np.eye(components.shape[1])
    chosen = [] if greedy else list(range(n))
    while len(chosen) < n:  # Schwerdtner and Peherstorfer (2024)
        rest = [index for index in range(len(eye)) if index not in chosen]
        chosen.append(min(rest, key=lambda index: np.linalg.norm(misfit(eye[:, [*chosen, index]]))))
    plain = eye[:, chosen]
    others = np.delete(eye, chosen, axis=1)[:, : _MOST_ANGLES // n]
    if not others.size or len(components) <= 2 * comb(n + 2, 2):
        return [plain]

    def turned(angles: Array) -> Array:
        return plain + others @ angles.reshape(-1, n)

    start = np.zeros(others.shape[1] * n)
    best = least_squares(lambda x: misfit(turned(x)), start, max_nfev=12, gtol=None, xtol=1e-14)
    return [plain, turned(best.x)]


def _features(codes: Array) -> Array:
    """1, the wᵢ, and the wᵢwⱼ."""
    return monomials(codes, powers_up_to(2, codes.shape[1]))


def _ridge_fit(codes: Array, targets: Array, ridge: float) -> Array:
    """Least squares on the features, with a penalty on the quadratic ones."""
    features = _features(codes)
    quadratic = np.arange(features.shape[1]) > codes.shape[1]
    penalty = np.diag(ridge * np.sqrt(len(codes)) * quadratic)
    padded = np.pad(targets, ((0, len(penalty)), (0, 0)))
    return np.asarray(np.linalg.lstsq(np.vstack([features, penalty]), padded)[0])
