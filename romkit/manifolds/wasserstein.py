"""Reduction in the Wasserstein space of one dimension (Ehrlacher, Lombardi, Mula and Vialard, 2020).

A state is its mass and its inverse distribution function. The distance W₂ is the L² distance of those
functions, so a PCA of them is the tangent PCA, and their convex combinations are the barycentres.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from romkit.inputs.arrays import Array, row_norms
from romkit.inputs.choices import WassersteinVariant
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.codes import regress_by_parts
from romkit.manifolds.grids import Grid
from romkit.manifolds.training import Training

_LEVELS = 2000  # quantiles that stand for an inverse distribution function
_LEAST_MODES = 30  # of the quantiles' POD, so that the small sizes share one
_NEGATIVE = 1e-9  # of the largest value: a state that falls further below zero is no density
_SUM_WEIGHT = 1e4  # of the equation that the weights sum to one, over the largest other entry


@dataclass(frozen=True, eq=False)
class Quantiles:
    """States as densities that are constant between `edges`, and their quantiles at equal steps."""

    grid: Grid
    edges: Array

    def masses(self, states: Array) -> Array:
        return np.maximum(self.grid.values(states), 0.0) * np.diff(self.edges)

    def of(self, states: Array) -> Array:
        quantiles = np.full((len(states), _LEVELS), self.edges[0])
        for row, masses in zip(quantiles, self.masses(states), strict=True):
            if masses.any():
                sums = np.append(0.0, masses.cumsum())
                row[:] = np.interp(_levels(), sums / sums[-1], self.edges)
        return quantiles

    def density(self, mass: float, quantiles: Array) -> Array:
        places = np.sort(quantiles)
        ends = 1.5 * places[[0, -1]] - 0.5 * places[[1, -2]]  # at the levels 0 and 1
        places = np.clip([ends[0], *places, ends[1]], self.edges[0], self.edges[-1])
        shares = np.interp(self.edges, places, np.concatenate([[0], _levels(), [1]]))
        shares[[0, -1]] = 0, 1
        return self.grid.states(max(mass, 0.0) * np.diff(shares) / np.diff(self.edges))


def _levels() -> Array:
    return (np.arange(_LEVELS) + 0.5) / _LEVELS


@dataclass(frozen=True, eq=False, kw_only=True)
class WassersteinModel(NonlinearModel):
    """A code is the mass, and then the w of the quantiles `origin` + w · `directions`.

    convex: the w are weights of a barycentre, so not negative and of sum at most one.
    """

    quantiles: Quantiles = field(repr=False)
    origin: Array = field(repr=False)
    directions: Array = field(repr=False)
    convex: bool = field(repr=False)

    @property
    def _code_length(self) -> int:
        return 1 + len(self.directions)

    def _decode(self, codes: Array) -> Array:
        weights = codes[:, 1:]
        if self.convex:
            weights = weights.clip(0) / np.maximum(weights.clip(0).sum(axis=1, keepdims=True), 1)
        pairs = zip(codes[:, 0], self.origin + weights @ self.directions, strict=True)
        return np.array([self.quantiles.density(mass, places) for mass, places in pairs])

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        offsets = self.quantiles.of(states) - self.origin
        masses = self.quantiles.masses(states).sum(axis=1)
        if self.convex:
            return np.column_stack([masses, _barycentric(offsets, self.directions)])
        return np.column_stack([masses, offsets @ self.directions.T])


def _barycentric(offsets: Array, directions: Array) -> Array:
    """The nearest convex combination of zero and the directions, to each row."""
    from scipy.optimize import nnls

    basis, triangle = np.linalg.qr(directions.T)
    heavy = _SUM_WEIGHT * np.abs(triangle).max()  # a row that holds the weights' sum at one
    system = np.vstack([np.pad(triangle, ((0, 0), (0, 1))), np.full(len(directions) + 1, heavy)])
    targets = np.column_stack([offsets @ basis, np.full(len(offsets), heavy)])
    return np.array([nnls(system, target, maxiter=1000)[0][:-1] for target in targets])


def why_unsuitable(training: Training, **options: object) -> str | None:
    grid = Grid.of(training.snapshots.geometry)
    if grid is None or len(grid.axes) > 1:
        return "it needs a scalar field with coordinates in one dimension"
    extremes = training.once("extremes", lambda: training.each(_extremes))
    if (least := extremes.min()) < -_NEGATIVE * extremes.max():
        return f"it needs densities, and these snapshots are signed: they reach {least:.3g}"
    return None


def _extremes(states: Array) -> Array:
    return np.column_stack([states.min(axis=1), states.max(axis=1)])


def fit(
    training: Training, n: int, *, variant: WassersteinVariant = "pca"
) -> WassersteinModel | None:
    """The mass is one latent number; the others are n − 1 tangent modes, or the weights of n snapshots."""
    geometry = training.snapshots.geometry
    grid = Grid.of(geometry)
    assert grid is not None and geometry is not None
    if n < 2:
        return None
    (x,) = grid.axes
    low, high = geometry.bounds
    quantiles = Quantiles(grid, np.concatenate([low, (x[1:] + x[:-1]) / 2, high]))
    transformed = training.snapshots.transformed(lambda states, rows: quantiles.of(states), _LEVELS)
    size = max(n, _LEAST_MODES)
    basis = training.once(("quantiles", size), lambda: training.pod(transformed, size))
    coordinates = basis.training_coordinates
    mean = coordinates.mean(axis=0)
    if variant == "pca":
        origin = mean @ basis.modes
        axes = np.linalg.svd(coordinates - mean, full_matrices=False).Vh
        directions = axes[: n - 1] @ basis.modes
    else:
        atoms = transformed.take(_greedy_atoms(coordinates - mean, n))
        origin, directions = atoms[0], atoms[1:] - atoms[0]
    convex = variant == "barycentre" and len(directions) > 0
    model = WassersteinModel(
        **training.fields(n),
        quantiles=quantiles,
        origin=origin,
        directions=directions,
        convex=convex,
    )
    codes = training.each(model.encode)
    return replace(model, regression=regress_by_parts(training, "wasserstein", codes, 1))


def _greedy_atoms(centred: Array, count: int) -> list[int]:
    """Rows chosen one by one, each the farthest from the barycentres of those before it."""
    picks = [int(row_norms(centred).argmax())]
    offsets = misses = centred - centred[picks[0]]
    while len(picks) < count and (farthest := int(row_norms(misses).argmax())) not in picks:
        picks.append(farthest)
        misses = offsets - _barycentric(offsets, offsets[picks[1:]]) @ offsets[picks[1:]]
    return picks
