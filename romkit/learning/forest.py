"""Extremely randomized trees. scikit-learn grows them; only their arrays are kept."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Indices

_TREES = 30


@dataclass(frozen=True, eq=False)
class Forest:
    """The trees' nodes, end to end. A leaf is its own child.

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

        # scikit-learn stops splitting at a fixed variance, which a small unit would fall below.
        centred = targets - targets.mean(axis=0)
        scaled = centred / (np.abs(centred).max() or 1.0)
        trained = ExtraTreesRegressor(_TREES, random_state=seed).fit(inputs, scaled.squeeze())
        trees = [each.tree_ for each in trained.estimators_]
        counts = [tree.node_count for tree in trees]
        roots = np.cumsum([0, *counts[:-1]])
        nodes = np.arange(sum(counts))
        local = np.hstack([[tree.children_left, tree.children_right] for tree in trees])
        children = np.where(local < 0, nodes, local + roots.repeat(counts)).T
        rows = np.zeros(len(nodes), dtype=np.intp)
        rows[trained.apply(inputs) + roots] = np.arange(len(inputs))[:, None]
        features = np.concatenate([tree.feature for tree in trees]).clip(0)
        thresholds = np.concatenate([tree.threshold for tree in trees])
        return cls(roots, children, features, thresholds, rows, targets)

    def __call__(self, inputs: Array) -> Array:
        nodes = np.tile(self.roots, (len(inputs), 1))
        while (self.children[nodes, 0] != nodes).any():
            tested = np.take_along_axis(inputs, self.features[nodes], axis=1)
            nodes = self.children[nodes, (tested > self.thresholds[nodes]).astype(np.intp)]
        return np.asarray(self.targets[self.rows[nodes]].mean(axis=1))
