"""A reduced model for problems with no operators: regression from θ to the POD coordinates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array
from romkit.errors import InputError
from romkit.linear.basis import Basis, ErrorCurve
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.parameters import ParameterSpace
from romkit.regression import RadialRegression
from romkit.snapshots.passes import Projection, project
from romkit.snapshots.sets import Snapshots


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionModel(Model):
    """u(θ) ≈ Σ cᵢ(θ) vᵢ, with learned cᵢ. A trajectory is learned whole."""

    modes: Array
    regression: RadialRegression

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        thetas = self.parameters.rows(parameters)
        shape = (len(thetas), -1) if self.times is None else (len(thetas), len(self.times), -1)
        return Prediction(self.regression(thetas).reshape(shape), self.parameters.contains(thetas))

    def decode(self, coordinates: Array) -> Array:
        return coordinates @ self.modes

    def errors(self, snapshots: Snapshots, *, executor: Executor = INLINE) -> ErrorCurve:
        """The errors of the predictions with the first n modes, for every n."""
        predicted = self.evaluate(snapshots.solved_parameters(self.times)).coordinates
        return self._curve(project(snapshots, self.modes, executor), predicted)

    def cross_validation(
        self, train: Snapshots, *, seed: int = 0, executor: Executor = INLINE
    ) -> ErrorCurve:
        """As `errors` on the training set, with each fifth predicted from the other four."""
        return self._curve(
            project(train, self.modes, executor), self.regression.cross_validate(seed)
        )

    def _curve(self, seen: Projection, predicted: Array) -> ErrorCurve:
        misses = np.cumsum(
            (seen.coordinates - predicted.reshape(seen.coordinates.shape)) ** 2, axis=1
        )
        squares = (misses + seen.errors()[:, 1:] ** 2).reshape(len(predicted), -1, len(self.modes))
        return ErrorCurve.of(np.sqrt(squares.mean(axis=1)))


def regress(
    basis: Basis,
    train: Snapshots,
    *,
    parameters: ParameterSpace | None = None,
    times: Array | None = None,
    seed: int = 0,
    executor: Executor = INLINE,
) -> RegressionModel:
    """Learn the coordinates in `basis` from the parameters of `train`.

    parameters: the box in which predictions count as in range; by default, that of the samples.
    times: the instants, where `train` holds whole trajectories.
    """
    thetas = require_parameters(train).solved_parameters(times)
    coordinates = project(train, basis.modes, executor).coordinates
    return RegressionModel(
        parameters=parameters or ParameterSpace.around(thetas, train.names[: thetas.shape[1]]),
        product=basis.product,
        geometry=train.geometry,
        times=times,
        modes=basis.modes,
        regression=RadialRegression.fit(thetas, coordinates.reshape(len(thetas), -1), seed),
    )


def require_parameters(snapshots: Snapshots) -> Snapshots:
    """The snapshots, if it is known where they were computed."""
    if not snapshots.parameters.shape[1]:
        raise InputError(
            "Predicting from θ needs the snapshots' parameters: give problem.parameters (and "
            "problem.test_parameters for problem.test_snapshots)."
        )
    return snapshots
