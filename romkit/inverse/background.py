"""PBDW's background spaces, and the choice of n and the penalty on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from romkit.inputs.arrays import ROUND_OFF, Array, Indices, first_least, root_mean_square
from romkit.inverse.recovery import SMALLEST_BETA, Observer, Recovery
from romkit.parametric.runs import folds

Setting = tuple[int, float]
"""An n, and a penalty."""

_FOLDS = 8
_UNTESTED = 1e100  # the error of an n that some fold lacks: never chosen, but allowed if asked for
_PLENTY = 8  # runs for each mode, from which their own errors are near those of unseen ones
_PENALTIES = np.logspace(-8, 4, 13).tolist()  # one for each decade


def penalties_for(noise: Array) -> list[float]:
    """The penalties to choose among. Exact readings need none."""
    return [0.0, *_PENALTIES] if noise.any() else [0.0]


def second_moments(coordinates: Array) -> Array:
    """A small factor F with FᵀF = the mean of ccᵀ over the rows c."""
    return np.asarray(np.linalg.qr(coordinates, mode="r") / np.sqrt(len(coordinates)))


@dataclass(frozen=True, eq=False)
class Background:
    """Nested affine spaces ū + Vₙ for some states, and those states' second moments about ū.

    moments: a factor F with FᵀF = mean (u − ū)(u − ū)ᵀ, which gives any linear map's average error.
    folds: for cross-validation. Each has spaces built without some of the states, and their moments.
    """

    offset: Array
    modes: Array
    moments: Array
    folds: tuple["Background", ...] = ()

    @classmethod
    def linear(cls, coordinates: Array, size: int, offset: Array | None = None) -> Self:
        """The spaces of the frame's own first `size` vectors, through `offset` or through zero."""
        width = coordinates.shape[1]
        offset = np.zeros(width) if offset is None else offset
        return cls(offset, np.eye(size, width), second_moments(coordinates - offset))

    @classmethod
    def principal(cls, coordinates: Array, size: int, centred: bool = True) -> Self:
        """At most `size` principal components: about the mean, or about zero."""
        offset = coordinates.mean(axis=0) if centred else np.zeros(coordinates.shape[1])
        moments = second_moments(coordinates - offset)
        _, sigma, modes = np.linalg.svd(moments, full_matrices=False)
        rank = np.count_nonzero(sigma > ROUND_OFF * np.hypot(sigma[0], np.linalg.norm(offset)))
        return cls(offset, modes[: min(size, int(rank))], moments)

    def cross_validated(self, coordinates: Array, runs: Indices) -> Self:
        """With folds of the states that it was built from, if those come from few runs.

        Spaces fit their own states too well, which would lead to an n that fails on any other.
        runs: the number of each state's run.
        """
        size = len(self.modes)
        tests = []
        if not 2 < len(np.unique(runs)) < _PLENTY * size:
            return self
        for held in folds(runs, _FOLDS):
            rest = self.principal(coordinates[~held], size, centred=bool(self.offset.any()))
            tests.append(rest.measured_on(coordinates[held]))
        return replace(self, folds=tuple(tests))

    def measured_on(self, coordinates: Array) -> Self:
        """The same spaces, whose errors are to be those of these states."""
        return replace(self, moments=second_moments(coordinates - self.offset), folds=())

    def recovery(self, observer: Observer, n: int) -> Recovery:
        return Recovery(observer, self.offset, self.modes[:n])

    def expected_errors(
        self, observation: Array, noise: Array, penalties: Sequence[float]
    ) -> Array:
        """The average error for n = 1, 2, … (rows) and each penalty; inf where β = 0.

        The average is over these states, or over the folds if that is worse, and exact over the noise.
        """
        own = self._errors(observation, noise, penalties)
        if not self.folds:
            return own
        held_out = np.full((len(self.folds), *own.shape), _UNTESTED)
        for errors, fold in zip(held_out, self.folds, strict=True):
            found = fold._errors(observation, noise, penalties)[: len(own)]
            errors[: len(found)] = np.minimum(found, _UNTESTED)
        return np.maximum(own, root_mean_square(held_out, axis=0))

    def _errors(self, observation: Array, noise: Array, penalties: Sequence[float]) -> Array:
        errors = np.full((min(len(self.modes), len(observation)), len(penalties)), np.inf)
        signals = self.moments @ observation.T
        for column, penalty in enumerate(penalties):
            observer = Observer(observation, noise, penalty)
            observed_signals = observer(signals)
            observed_noise = observer(np.diag(noise))
            for row in range(len(errors)):
                recovery = self.recovery(observer, row + 1)
                if recovery.beta <= SMALLEST_BETA:
                    break
                bias = np.linalg.norm(recovery.from_observation(observed_signals) - self.moments)
                spread = np.linalg.norm(recovery.from_observation(observed_noise))
                errors[row, column] = np.hypot(bias, spread)
        return errors

    def best_setting(
        self,
        observation: Array,
        noise: Array,
        n: int | None = None,
        penalties: Sequence[float] = (),
    ) -> Setting:
        """The n and the penalty of least expected error; n is 0 if no mode can be observed.

        A given `n` is kept, or lowered to the largest that these sensors allow.
        """
        penalties = penalties or penalties_for(noise)
        errors = self.expected_errors(observation, noise, penalties)
        errors = errors[np.isfinite(errors).any(axis=1)][:n]
        if not len(errors):
            return 0, 0.0
        row = first_least(errors.min(axis=1)) if n is None else len(errors) - 1
        return row + 1, penalties[first_least(errors[row])]
