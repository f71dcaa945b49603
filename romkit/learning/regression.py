"""Learning a map between small vectors, by whichever learner cross-validates best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Mask, first_least, row_norms, some_rows
from romkit.learning.coverage import Coverage
from romkit.learning.gaussian_process import GaussianProcess
from romkit.learning.radial import RadialBasis
from romkit.learning.scaling import Scaling
from romkit.parametric.runs import distinct_rows, varying_columns

Trial = TypeVar("Trial", bound="Regression")

_TRIAL_SIZE = 400  # samples on which settings are compared


@dataclass(frozen=True, eq=False)
class Regression:
    """The `learner`'s fit of `targets` (K, n) at `inputs` (K, p). Repeated inputs count as their mean.

    coverage: where it can be trusted, if that was measured.
    """

    inputs: Array
    targets: Array
    scaling: Scaling
    learner: RadialBasis | GaussianProcess
    coverage: Coverage | None = None

    @classmethod
    def radial(
        cls,
        inputs: Array,
        targets: Array,
        folds: Sequence[Mask],
        is_log: Mask | None = None,
        *,
        for_whole_cube: bool = True,
    ) -> Self:
        """With the radial basis functions, and the scales, that do best on these folds.

        is_log: the inputs that are declared to have a logarithmic scale.
        for_whole_cube: false if the queries will lie where the inputs do.
        """
        trials = [
            cls(inputs, targets, scaling, learner)
            for scaling in _scalings(inputs, is_log)
            for learner in RadialBasis.candidates(scaling(inputs), for_whole_cube)
        ]
        return _best_on_trial(trials, folds)

    @classmethod
    def gaussian(
        cls, inputs: Array, targets: Array, folds: Sequence[Mask], is_log: Mask | None = None
    ) -> Self:
        """As `radial`, with a Gaussian process."""
        points, values = _merged(inputs, targets)
        some = some_rows(len(points), _TRIAL_SIZE)
        trials = [
            cls(inputs, targets, scaling, process)
            for scaling in _scalings(inputs, is_log)
            for process in GaussianProcess.candidates(scaling(points[some]), values[some])
        ]
        return _best_on_trial(trials, folds)

    def __call__(self, inputs: Array) -> Array:
        return self._function(self.scaling(inputs))

    def refit(self, inputs: Array, targets: Array) -> Self:
        """The same settings on other samples."""
        return replace(self, inputs=inputs, targets=targets, coverage=None)

    def misses(self, folds: Sequence[Mask]) -> Array:
        """Each target less its prediction by the samples outside its fold; summed, if it has several."""
        misses = np.zeros(self.targets.shape)
        for held in (fold for fold in folds if fold.any() and not fold.all()):
            rest = self.refit(self.inputs[~held], self.targets[~held])
            misses[held] += self.targets[held] - rest(self.inputs[held])
        return misses

    @cached_property
    def _function(self) -> Callable[[Array], Array]:
        inputs, targets = _merged(self.inputs, self.targets)
        return self.learner.fit(self.scaling(inputs), targets)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_function"}


def learn(
    inputs: Array, targets: Array, folds: Sequence[Mask], is_log: Mask | None = None
) -> tuple[Regression, Array]:
    """A regression by radial basis functions or a Gaussian process, whichever validates better.

    Also returns the errors (K, n) to expect of it at queries that are near the samples.
    """
    gaussian = Regression.gaussian(inputs, targets, folds, is_log)
    trials = Regression.radial(inputs, targets, folds, is_log), gaussian
    misses = [trial.misses(folds) for trial in trials]
    best = _least(misses)
    assert isinstance(gaussian.learner, GaussianProcess)
    coverage = Coverage.of(
        gaussian.learner,
        gaussian.scaling,
        inputs,
        folds,
        row_norms(misses[best]),
        trials[best] is gaussian,
    )
    return replace(trials[best], coverage=coverage), coverage.correction * misses[best]


def _best_on_trial(trials: Sequence[Trial], folds: Sequence[Mask]) -> Trial:
    """The trial that cross-validates best; on a part of the samples, where those are many."""
    some = some_rows(len(trials[0].inputs), _TRIAL_SIZE)
    small = (trial.refit(trial.inputs[some], trial.targets[some]) for trial in trials)
    return trials[_least([trial.misses([fold[some] for fold in folds]) for trial in small])]


def _least(misses: Sequence[Array]) -> int:
    """The index of the first errors whose norm is within a hundredth of the smallest."""
    return first_least([np.linalg.norm(each) for each in misses], margin=0.01)


def from_radial_regression(
    inputs: Array, targets: Array, kernel: str, smoothing: float, logarithmic: bool
) -> Regression:
    """What romkit 0.1 saved as a RadialRegression."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    knees = np.where(logarithmic & (low > 0), 0.0, np.inf)
    scaling = Scaling(low, high, knees, varying_columns(inputs))
    return Regression(inputs, targets, scaling, RadialBasis(kernel, smoothing))


def _scalings(inputs: Array, is_log: Mask | None) -> list[Scaling]:
    if len(inputs) < 3 or not varying_columns(inputs).any():
        raise InputError("A regression needs at least three snapshots, at parameters that differ.")
    return Scaling.candidates(inputs, is_log)


def _merged(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The distinct inputs, each with the mean of its targets."""
    numbers = distinct_rows(inputs)
    _, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(firsts) == len(inputs):
        return inputs, targets
    sums = np.zeros((len(firsts), targets.shape[1]))
    np.add.at(sums, numbers, targets)
    return inputs[firsts], sums / counts[:, None]
