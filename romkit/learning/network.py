"""A small neural network. scikit-learn trains it; only its arrays are kept."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array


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
        # The last layer takes the targets' scale back in.
        weights, biases = trained.coefs_, trained.intercepts_
        return cls((*weights[:-1], scale * weights[-1]), (*biases[:-1], scale * biases[-1]))

    def __call__(self, inputs: Array) -> Array:
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            inputs = np.tanh(inputs @ weights + biases)
        return inputs @ self.weights[-1] + self.biases[-1]
