"""The tutorial's shallow network in x, φ(w)(x) = Σᵢ cᵢ σ(aᵢ · x + bᵢ), with weights w(θ).

k neurons in d dimensions have n = k(d + 2) weights. σ is the logistic function.
"""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy.special import expit

from romkit.inputs.arrays import Array, Indices, batches
from romkit.learning.least_squares import least_squares
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.training import Training
from romkit.snapshots.passes import each_block

_POINTS = 1000  # the most entries of a state that a fit looks at
_STATES = 300  # the most states that train w(θ)
_BATCH_VALUES = 2**16  # entries of the states that are fitted at once
_STARTS = 12  # random networks from which the mean is fitted
_SLOPE_SPREAD = 4  # the standard deviation of their aᵢ,
_BIAS_SPREAD = 2  # and of their bᵢ; that of their cᵢ is 1
_WEIGHT_COST = 0.01  # the share by which each unit of its largest weight raises a start's misfit

# A pull towards the starting weights keeps w finite at a jump, and smooth in θ. Easing it off in
# stages leads the fit past the plateaus where every neuron is saturated. It stays on the cᵢ,
# which would else grow huge, to use only the tail of σ.
_PULLS = (2e-2, 2e-3, 1e-5)


@dataclass(frozen=True, eq=False, kw_only=True)
class NeuralModel(NonlinearModel):
    """A code holds (aᵢ, bᵢ, cᵢ) for each neuron in turn.

    points: (N, d + 1), the entries' positions scaled to [−1, 1], and a one.
    fitted: the entries on which `encode` minimizes the mean square error, from the weights `start`.
    scale: of the states, so that the cᵢ are of order one.
    """

    points: Array = field(repr=False)
    fitted: Indices = field(repr=False)
    start: Array = field(repr=False)
    scale: float = field(repr=False)

    def _decode(self, codes: Array) -> Array:
        heights, activations = _neurons(codes, self.points)
        return np.asarray(self.scale * np.einsum("ki,kix->kx", heights, activations))

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        parts = batches(len(states), _BATCH_VALUES // len(self.fitted))
        codes = np.tile(self.start, (len(states), 1))
        for rows, pull in product(parts, _PULLS):
            codes[rows] = self._fit(states[rows][:, self.fitted] / self.scale, codes[rows], pull)
        return codes

    def _fit(self, targets: Array, start: Array, strength: float) -> Array:
        points = self.points[self.fitted]
        is_height = np.arange(1, self.size + 1) % (points.shape[1] + 1) == 0
        pull = np.where(is_height, _PULLS[0], strength) * np.sqrt(len(points))

        def residual(weights: Array, rows: Indices) -> Array:
            values = np.einsum("ki,kix->kx", *_neurons(weights, points))
            return np.hstack([values - targets[rows], pull * (weights - self.start)])

        def jacobian(weights: Array, rows: Indices, values: Array) -> Array:
            heights, activations = _neurons(weights, points)
            slopes = (heights[..., None] * activations * (1 - activations))[:, :, None] * points.T
            slopes = np.concatenate([slopes, activations[:, :, None]], axis=2)
            pulls = np.broadcast_to(np.diag(pull), (len(rows), self.size, self.size))
            return np.concatenate([slopes.reshape(len(rows), self.size, -1), pulls], axis=2)

        unbounded = -np.inf, np.inf
        weights, _ = least_squares(
            residual, start, jacobian, bounds=unbounded, iterations=30, tolerance=1e-3
        )
        return weights


def _neurons(weights: Array, points: Array) -> tuple[Array, Array]:
    """The cᵢ (k, neurons), and σ(aᵢ · x + bᵢ) (k, neurons, points)."""
    neurons = weights.reshape(len(weights), -1, points.shape[1] + 1)
    return neurons[..., -1], expit(neurons[..., :-1] @ points.T)


def why_unsuitable(training: Training, **options: object) -> str | None:
    geometry = training.snapshots.geometry
    if geometry is None:
        return "its network is a function of x, and these snapshots have no coordinates"
    if geometry.components > 1 or len(training.snapshots.product.fields) > 1:
        return "its network gives one value at a point, and these fields have several"
    return None


def fit(training: Training, n: int) -> NeuralModel | None:
    """Every state's fit starts from the best network for the mean. n must be a multiple of d + 2."""
    geometry = training.snapshots.geometry
    random = np.random.default_rng(training.seed)
    assert geometry is not None
    neurons, spare = divmod(n, geometry.dim + 2)
    if spare:
        return None
    low, high = geometry.bounds
    rows = np.sort(training.sample[:_STATES])
    positions = (2 * geometry.coordinates - low - high) / geometry.extent
    fitted = np.sort(random.permutation(geometry.unknowns)[:_POINTS])
    mean = training.coordinates.mean(axis=0) @ training.basis.modes
    blank = NeuralModel(
        **training.fields(n),
        points=np.column_stack([positions, np.ones(len(positions))]),
        fitted=fitted,
        start=np.zeros(n),
        scale=float(np.abs(mean).max()) or 1.0,
    )
    spreads = [_SLOPE_SPREAD] * geometry.dim + [_BIAS_SPREAD, 1]
    draws = random.normal(size=(_STARTS, neurons, geometry.dim + 2)) * spreads
    starts = np.vstack([replace(blank, start=draw.ravel()).encode(mean) for draw in draws])
    # Huge weights that cancel would fit the mean no better, and the states worse.
    misfits = blank.product.norms(blank.decode(starts) - mean)
    scores = misfits * (1 + _WEIGHT_COST * np.abs(starts).max(axis=1))
    model = replace(blank, start=starts[scores.argmin()])
    codes = each_block(training.snapshots.select(rows), model.encode, training.executor)
    return replace(model, regression=training.regress(f"neural {n}", codes, rows))
