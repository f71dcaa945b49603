"""A reduced model for problems with no operators: regression from θ to the POD coordinates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import Array, root_mean_square, row_norms
from romkit.learning.regression import Regression, learn
from romkit.linear.basis import Basis, require_basis
from romkit.linear.curves import ErrorCurve, measured
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import validation_folds
from romkit.problems.base import Problem
from romkit.slices.sliced import Rows, combine
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import Projection, project
from romkit.space.sets import Snapshots, in_space


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionModel(Model):
    """A model whose coordinates are learned from snapshots: u(θ) ≈ ū + Σ cᵢ(θ) vᵢ.

    It comes from `regress`, and has all the members of a `Model`. The vᵢ are the modes of the basis,
    and ū is its mean, if it is centred. A trajectory is learned whole.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> x, rates = np.linspace(0, 1, 50), np.linspace(1, 2, 20)[:, None]
    >>> train = romkit.Snapshots.of(np.exp(-rates * x), parameters=rates)
    >>> model = romkit.regress(romkit.pod(train, 5), train)
    >>> model.size, np.allclose(model.predict([1.5]), np.exp(-1.5 * x), atol=1e-3)
    (5, True)
    """

    modes: Rows = field(repr=False)
    regression: Regression = field(repr=False)
    # The average error in the coordinates at a new θ, and the average error of the basis.
    usual_miss: float = field(default=0.0, repr=False)
    remainder: float = field(default=0.0, repr=False)
    mean: Rows | None = field(default=None, repr=False)

    _printed_first = "size", "learner"

    @property
    def size(self) -> int:
        """n, the number of modes."""
        return len(self.modes)

    @property
    def learner(self) -> str:
        """In words, the kind of regression that validated best."""
        return self.regression.learner.name

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        thetas = self.parameters.rows(parameters)
        found = Prediction(self._coordinates_at(thetas), self.parameters.contains(thetas))
        if self.regression.coverage is None:
            return found
        difficulty, is_far = self.regression.coverage(thetas)
        estimate = np.hypot(difficulty * self.usual_miss, self.remainder)
        return replace(found, error_estimate=estimate, far_from_samples=is_far)

    def decode(self, coordinates: ArrayLike) -> Array:
        return np.asarray(self.combination(coordinates))

    def combination(self, coordinates: ArrayLike) -> Rows:
        """As `decode`. If the modes are sliced, so are these states, and nothing is read yet."""
        return combine(coordinates, self.modes, self.mean)

    def errors(self, snapshots: Snapshots, *, executor: Executor = INLINE) -> ErrorCurve:
        """The errors of the predictions with the first n modes, for every n.

        Parameters
        ----------
        snapshots : Snapshots
            The true states, with their parameters.
        executor : Executor
            Where the snapshots are read.

        Returns
        -------
        ErrorCurve
            The worst and the average error. That of a trajectory is a root mean square over its steps.

        Raises
        ------
        InputError
            If the snapshots have no parameters.
        """
        snapshots = in_space(snapshots, self.product).require_parameters()
        thetas = snapshots.solved_parameters(self.parameters.names, self.times)
        projection = project_by_field(snapshots.about(self.mean), self.modes, executor)
        return self._curve(projection, self._coordinates_at(thetas))

    def cross_validation(
        self, train: Snapshots, *, seed: int = 0, executor: Executor = INLINE
    ) -> ErrorCurve:
        """The errors to expect of new runs in the box, where they are not far from the samples.

        Whole runs of `train`, and whole levels of a grid, are held out in turn and predicted from the
        rest. Those errors are then scaled by how much harder or easier a usual query is.

        Parameters
        ----------
        train : Snapshots
            The snapshots that the model was trained on.
        seed : int
            Fixes the folds.
        executor : Executor
            Where the snapshots are read.

        Returns
        -------
        ErrorCurve
            The worst and the average error, for every n.

        Raises
        ------
        InputError
            If `train` has another size than the training set.
        """
        projection = project_by_field(
            in_space(train, self.product).about(self.mean), self.modes, executor
        )
        regression = self.regression
        if regression.targets.size != projection.coordinates.size:
            raise InputError("Cross-validation needs the snapshots that the model was trained on.")
        names = self.parameters.names if self.times is None else ()
        misses = regression.misses(validation_folds(regression.inputs, names, seed))
        correction = regression.coverage.correction if regression.coverage else 1.0
        return self._curve(projection, regression.targets - correction * misses)

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        shape = (-1, self.size) if self.times is None else (-1, len(self.times), self.size)
        return self.regression(self.parameters.rows(parameters)).reshape(shape)

    def _curve(self, projection: Projection, predicted: Array) -> ErrorCurve:
        rows = predicted.reshape(projection.coordinates.shape)
        squares = (
            np.cumsum((projection.coordinates - rows) ** 2, axis=1)
            + projection.errors()[:, 1:] ** 2
        )
        errors = np.sqrt(squares.reshape(len(predicted), -1, self.size).mean(axis=1))
        return measured(errors, projection, (rows[:, :n] for n in range(1, self.size + 1)))


def regress(
    basis: Basis,
    train: Snapshots,
    *,
    problem: Problem | None = None,
    seed: int = 0,
    executor: Executor = INLINE,
) -> RegressionModel:
    """Learn the map from the parameters to the coordinates in a basis, with no operators.

    Cross-validation chooses between radial basis functions and a Gaussian process. It also finds
    where the samples vouch for the model, and the error to expect at each parameter there.

    Parameters
    ----------
    basis : Basis
        The modes whose coordinates are learned.
    train : Snapshots
        The states, with their parameters.
    problem : Problem, optional
        Predictions are in range within its box, follow its scales, and are whole trajectories if it
        has `times`. Without it the box is that of the samples, and time is one more parameter.
    seed : int
        Fixes the folds.
    executor : Executor
        Where the snapshots are read.

    Returns
    -------
    RegressionModel
        Its `evaluate` gives an `error_estimate` and `far_from_samples` for each parameter.

    Raises
    ------
    InputError
        If the snapshots have no parameters, or fewer than three, or all at one parameter.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> rates = np.linspace(1, 2, 20)[:, None]
    >>> train = romkit.Snapshots.of(np.exp(-rates * np.linspace(0, 1, 50)), parameters=rates)
    >>> model = romkit.regress(romkit.pod(train, 5), train)
    >>> model.evaluate([[1.5], [4.0]]).far_from_samples.tolist()
    [False, True]
    """
    train = in_space(train, require_basis(basis).product).require_parameters()
    box = problem.parameters if problem else ParameterSpace.around(train.parameters, train.names)
    times = problem.times if problem else None
    thetas = box.rows(train.solved_parameters(box.names, times))
    projection = project(train.about(basis.mean), basis.modes, executor)
    folds = validation_folds(thetas, box.names if times is None else (), seed)
    regression, misses = learn(
        thetas, projection.coordinates.reshape(len(thetas), -1), folds, box.is_log
    )
    return RegressionModel(
        parameters=box,
        product=basis.product,
        geometry=train.geometry or basis.geometry,
        times=times,
        modes=basis.modes,
        mean=basis.mean,
        regression=regression,
        usual_miss=float(root_mean_square(row_norms(misses.reshape(len(train), -1)))),
        remainder=float(root_mean_square(projection.remainders)),
    )
