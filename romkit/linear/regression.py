"""A reduced model for problems with no operators: regression from θ to the POD coordinates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, combine
from romkit.errors import InputError
from romkit.learning.radial import RadialRegression
from romkit.linear.basis import Basis, ErrorCurve, require_basis
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.parameters import ParameterSpace
from romkit.problems.base import Problem
from romkit.snapshots.projection import Projection, coordinates_in, project
from romkit.snapshots.sets import Snapshots, in_space


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionModel(Model):
    """u(θ) ≈ Σ cᵢ(θ) vᵢ, with learned cᵢ. A trajectory is learned whole."""

    modes: Array
    regression: RadialRegression

    @property
    def size(self) -> int:
        """n, the number of modes."""
        return len(self.modes)

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        thetas = self.parameters.rows(parameters)
        shape = (-1, self.size) if self.times is None else (-1, len(self.times), self.size)
        return Prediction(self.regression(thetas).reshape(shape), self.parameters.contains(thetas))

    def decode(self, coordinates: ArrayLike) -> Array:
        return combine(coordinates, self.modes)

    def errors(self, snapshots: Snapshots, *, executor: Executor = INLINE) -> ErrorCurve:
        """The errors of the predictions with the first n modes, for every n."""
        snapshots = in_space(snapshots, self.product).require_parameters()
        thetas = snapshots.solved_parameters(self.parameters.names, self.times)
        predicted = self.evaluate(thetas).coordinates
        return self._curve(project(snapshots, self.modes, executor), predicted)

    def cross_validation(
        self, train: Snapshots, *, seed: int = 0, executor: Executor = INLINE
    ) -> ErrorCurve:
        """As `errors` on the training set, with each fifth predicted from the other four."""
        seen = project(in_space(train, self.product), self.modes, executor)
        predicted = self.regression.cross_validate(seed)
        if predicted.size != seen.coordinates.size:
            raise InputError("Cross-validation needs the snapshots that the model was trained on.")
        return self._curve(seen, predicted)

    def _curve(self, seen: Projection, predicted: Array) -> ErrorCurve:
        misses = seen.coordinates - predicted.reshape(seen.coordinates.shape)
        squares = np.cumsum(misses**2, axis=1) + seen.errors()[:, 1:] ** 2
        return ErrorCurve.of(np.sqrt(squares.reshape(len(predicted), -1, self.size).mean(axis=1)))


def regress(
    basis: Basis,
    train: Snapshots,
    *,
    problem: Problem | None = None,
    seed: int = 0,
    executor: Executor = INLINE,
) -> RegressionModel:
    """Learn the coordinates in `basis` from the parameters of `train`.

    problem: predictions are in range within its box, and are whole trajectories if it has `times`.
        Without it the box is that of the samples, and time is a parameter like the others.
    """
    train = in_space(train, require_basis(basis).product).require_parameters()
    box = problem.parameters if problem else ParameterSpace.around(train.parameters, train.names)
    times = problem.times if problem else None
    thetas = box.rows(train.solved_parameters(box.names, times))
    coordinates = coordinates_in(train, basis.modes, executor)
    return RegressionModel(
        parameters=box,
        product=basis.product,
        geometry=train.geometry or basis.geometry,
        times=times,
        modes=basis.modes,
        regression=RadialRegression.fit(thetas, coordinates.reshape(len(thetas), -1), seed),
    )
