"""Maps between small vectors. scikit-learn trains them; only their arrays are kept."""

import warnings
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import Any, Self

import numpy as np

from romkit.arrays import Array, Indices


def monomials(inputs: Array, powers: Indices) -> Array:
    """Π_j inputs[:, j] ** powers[i, j], (k, len(powers))."""
    table = inputs[..., None] ** np.arange(powers.max() + 1)
    values = np.ones((len(inputs), len(powers)))
    for column, exponents in enumerate(powers.T):
        values *= table[:, column, exponents]
    return values


def powers_up_to(degree: int, dim: int) -> Indices:
    """The exponents of all monomials of at most this degree, the lower degrees first."""
    degrees = range(degree + 1)
    chosen = (
        each for total in degrees for each in combinations_with_replacement(range(dim), total)
    )
    return np.array([np.bincount(np.array(each, dtype=np.intp), minlength=dim) for each in chosen])


def held_out(count: int, seed: int) -> tuple[Indices, Indices]:
    """Four fifths of the rows to fit on, and the fifth to choose settings on."""
    rows = np.random.default_rng(seed).permutation(count)
    return rows[: count - max(count // 5, 1)], rows[count - max(count // 5, 1) :]


@dataclass(frozen=True, eq=False)
class Polynomial:
    powers: Indices
    coefficients: Array

    @classmethod
    def fit(cls, inputs: Array, targets: Array, seed: int) -> Self:
        """Least squares, with the degree chosen on held-out rows."""
        (seen, unseen), dim = held_out(len(inputs), seed), inputs.shape[1]

        def fitted(degree: int, rows: Indices) -> Any:
            powers = powers_up_to(degree, dim)
            return cls(
                powers,
                np.asarray(
                    np.linalg.lstsq(monomials(inputs[rows], powers), targets[rows])[0], dtype=float
                ),
            )

        degrees = [
            each for each in range(1, 16) if comb(dim + each, dim) <= min(len(seen) / 2, 600)
        ] or [1]
        best = min(
            degrees,
            key=lambda each: np.linalg.norm(fitted(each, seen)(inputs[unseen]) - targets[unseen]),
        )
        whole: Self = fitted(best, np.arange(len(inputs)))
        return whole

    def __call__(self, inputs: Array) -> Array:
        return monomials(inputs, self.powers) @ self.coefficients


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron with tanh between its layers."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    @classmethod
    def fit(cls, inputs: Array, targets: Array, seed: int) -> Self:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        scale = targets.std() or 1.0
        trained = MLPRegressor(
            hidden_layer_sizes=(40, 40),
            activation="tanh",
            solver="lbfgs",
            max_iter=600,
            random_state=seed,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            trained.fit(inputs, (targets / scale).squeeze())
        weights, biases = trained.coefs_, trained.intercepts_
        return cls((*weights[:-1], scale * weights[-1]), (*biases[:-1], scale * biases[-1]))

    def __call__(self, inputs: Array) -> Array:
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            inputs = np.tanh(inputs @ weights + biases)
        return inputs @ self.weights[-1] + self.biases[-1]


@dataclass(frozen=True, eq=False)
class Forest:
    """Extremely randomized trees, with their nodes end to end. A leaf is its own child.

    A leaf holds one training row, so each is kept as an index into `targets`.
    """

    roots: Indices
    children: Indices
    features: Indices
    thresholds: Array
    rows: Indices
    targets: Array

    @classmethod
    def fit(cls, inputs: Array, targets: Array, seed: int) -> Self:
        from sklearn.ensemble import ExtraTreesRegressor

        trained = ExtraTreesRegressor(30, random_state=seed).fit(inputs, targets.squeeze())
        trees = [each.tree_ for each in trained.estimators_]
        starts = np.cumsum([0, *(tree.node_count for tree in trees)])
        children = np.vstack(
            [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        )
        children = np.where(
            children < 0,
            np.arange(starts[-1])[:, None],
            children + starts[:-1].repeat(np.diff(starts))[:, None],
        )
        rows = np.zeros(starts[-1], dtype=np.intp)
        rows[trained.apply(inputs) + starts[:-1]] = np.arange(len(inputs))[:, None]
        features = np.concatenate([tree.feature for tree in trees]).clip(0)
        return cls(
            starts[:-1],
            children,
            features,
            np.concatenate([tree.threshold for tree in trees]),
            rows,
            targets,
        )

    def __call__(self, inputs: Array) -> Array:
        nodes = np.tile(self.roots, (len(inputs), 1))
        while (self.children[nodes, 0] != nodes).any():
            right = (
                np.take_along_axis(inputs, self.features[nodes], axis=1) > self.thresholds[nodes]
            )
            nodes = self.children[nodes, right.astype(np.intp)]
        return np.asarray(self.targets[self.rows[nodes]].mean(axis=1))
