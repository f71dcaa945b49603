"""Learning a map between small vectors, by radial basis functions chosen by cross-validation."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.linalg import LinAlgError

from romkit.arrays import Array
from romkit.errors import InputError

_KERNELS = ("linear", "thin_plate_spline", "cubic", "quintic")
_GLOBAL_UP_TO = 4500  # samples in one dense system; beyond, each query uses its neighbours
_TRIAL_SIZE = 400  # samples on which the settings are compared
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class RadialRegression:
    """SciPy's RBF interpolant of `targets` (K, n) at `inputs` (K, p), which are scaled to [0, 1]."""

    inputs: Array
    targets: Array
    kernel: str = "linear"
    smoothing: float = 1e-12
    logarithmic: bool = False

    @classmethod
    def fit(cls, inputs: Array, targets: Array, seed: int = 0) -> Self:
        """Choose the kernel, the smoothing, and whether to work with the logarithms of the inputs."""
        if len(inputs) < 3 or not np.ptp(inputs, axis=0).any():
            raise InputError(
                "A regression needs at least three snapshots, at parameters that differ."
            )
        some = np.random.default_rng(seed).permutation(len(inputs))[:_TRIAL_SIZE]
        scales = [False, True] if (inputs.min(axis=0) > 0).any() else [False]
        scores = {}
        for setting in product(_KERNELS, (1e-12, 1e-3), scales):
            with suppress(LinAlgError, ValueError):  # too few samples for this kernel's polynomial
                trial = cls(inputs[some], targets[some], *setting)
                scores[setting] = np.linalg.norm(trial.cross_validate(seed) - trial.targets)
        return cls(inputs, targets, *min(scores, key=scores.__getitem__))

    def refit(self, inputs: Array, targets: Array) -> Self:
        """The same settings on other samples; the linear kernel, if they are too few for these."""
        same = replace(self, inputs=inputs, targets=targets)
        try:
            _ = same._interpolant
        except (LinAlgError, ValueError):
            return replace(same, kernel="linear")
        return same

    def __call__(self, inputs: Array) -> Array:
        try:
            return np.asarray(self._interpolant(self._scaled(inputs)))
        except LinAlgError:
            # On a grid, the nearest samples may not determine the kernel's polynomial.
            if self.kernel == "linear":
                raise
            return replace(self, kernel="linear")(inputs)

    def cross_validate(self, seed: int = 0) -> Array:
        """Each target as predicted without the fifth of the samples that holds it."""
        fold = np.random.default_rng(seed).permutation(len(self.inputs)) % _FOLDS
        predicted = np.empty(self.targets.shape)
        for held in (fold == each for each in np.unique(fold)):
            rest = replace(self, inputs=self.inputs[~held], targets=self.targets[~held])
            predicted[held] = rest(self.inputs[held])
        return predicted

    def _scaled(self, inputs: Array) -> Array:
        low, high = self._range
        varies, logs = high > low, self.logarithmic & (low > 0)
        if not varies.any():
            return np.zeros((len(inputs), 1))

        def warp(values: Array) -> Array:
            positive = np.maximum(values, np.where(logs, low / 100, 1))
            return np.where(logs, np.log(positive), values)[..., varies]

        return (warp(inputs) - warp(low)) / (warp(high) - warp(low))

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        return self.inputs.min(axis=0), self.inputs.max(axis=0)

    @cached_property
    def _interpolant(self) -> Any:
        from scipy.interpolate import RBFInterpolator

        count, dim = self.inputs.shape
        monomials = (dim + 1) * (dim + 2) // 2
        neighbours = None if count <= _GLOBAL_UP_TO else max(150, 2 * monomials)
        return RBFInterpolator(
            self._scaled(self.inputs), self.targets, neighbours, self.smoothing, self.kernel
        )
