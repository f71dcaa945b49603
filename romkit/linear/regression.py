"""A reduced model for problems with no operators: regression from θ to the POD coordinates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Mask, root_mean_square, row_norms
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
from romkit.snapshots.projection import project
from romkit.space.sets import Snapshots, in_space
from romkit.space.trajectories import Trajectories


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
            The worst and the average error. That of a run is a root mean square over the instants
            that the set holds of it.

        Raises
        ------
        InputError
            If the snapshots have no parameters, or their instants are not the model's.
        """
        held = Trajectories.of(in_space(snapshots, self.product), self.parameters.names, self.times)
        return self._curve(held, self._coordinates_at(held.thetas), executor)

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
            If `train` has other runs or instants than the training set, or another order of runs.
        """
        regression, train = self.regression, in_space(train, self.product)
        held = Trajectories.of(train, self.parameters.names, self.times)
        if not np.array_equal(held.thetas, regression.inputs) or (held.shares < 1).any():
            raise InputError("Cross-validation needs the snapshots that the model was trained on.")
        misses = regression.misses(_folds(held, regression.inputs, self.parameters, seed))
        correction = regression.coverage.correction if regression.coverage else 1.0
        return self._curve(held, self._shaped(regression.targets - correction * misses), executor)

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        return self._shaped(self.regression(self.parameters.rows(parameters)))

    def _shaped(self, targets: Array) -> Array:
        shape = (-1, self.size) if self.times is None else (-1, len(self.times), self.size)
        return targets.reshape(shape)

    def _curve(self, held: Trajectories, predicted: Array, executor: Executor) -> ErrorCurve:
        projection = project_by_field(held.snapshots.about(self.mean), self.modes, executor)
        rows = held.at_snapshots(predicted)
        squares = (
            np.cumsum((projection.coordinates - rows) ** 2, axis=1)
            + projection.errors()[:, 1:] ** 2
        )
        leading = (rows[:, :n] for n in range(1, self.size + 1))
        return measured(held.by_run(np.sqrt(squares)), projection, leading, by_run=held.by_run)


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
        Predictions are in range within its box, follow its scales, and are trajectories if it has
        `times`: at those of them that `train` holds. Without it the box is that of the samples, and
        time is one more parameter.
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
        If the snapshots have no parameters, or fewer than three, or all at one parameter; or if
        trajectories are to be learned from runs that hold different instants.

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
    held = Trajectories.of(train, box.names, problem.times if problem else None).on_held_instants()
    if (held.shares < 1).any():
        raise InputError(
            f"A regression of trajectories needs the same instants in every run, but "
            f"{(held.shares < 1).sum()} of these {len(held.thetas)} runs lack some of the "
            f"{held.length}. Select instants that all runs hold, or leave out `problem`, so that "
            "time is one more parameter."
        )
    thetas = box.rows(held.thetas)
    projection = project(held.snapshots.about(basis.mean), basis.modes, executor)
    targets = held.stacked(projection.coordinates).reshape(len(thetas), -1)
    regression, misses = learn(thetas, targets, _folds(held, thetas, box, seed), box.is_log)
    return RegressionModel(
        parameters=box,
        product=basis.product,
        geometry=train.geometry or basis.geometry,
        times=held.times,
        modes=basis.modes,
        mean=basis.mean,
        regression=regression,
        usual_miss=float(root_mean_square(row_norms(misses.reshape(len(held.snapshots), -1)))),
        remainder=float(root_mean_square(projection.remainders)),
    )


def _folds(held: Trajectories, thetas: Array, box: ParameterSpace, seed: int) -> list[Mask]:
    """Folds of whole runs, whether a sample is a trajectory or one snapshot."""
    if held.times is None:
        return validation_folds(
            thetas, box.names, seed, held.snapshots.groups_at(thetas, box.names)
        )
    return validation_folds(thetas, (), seed)
