"""Parameter estimation: the θ whose readings, by a reduced model, are nearest to those observed."""

from dataclasses import dataclass

import numpy as np

from romkit.inputs.arrays import Array, Indices, Mask, batches, root_mean_square, row_norms
from romkit.inverse.background import second_moments
from romkit.learning.least_squares import differences, least_squares
from romkit.linear.regression import RegressionModel
from romkit.model import Model

_VAGUE = 0.1  # an uncertainty of this share of its range leaves a parameter undetermined
_SIGMAS = 2.5  # the uncertainty, in standard deviations
_FLAT = 1e-6  # a slope below this share of the steepest is lost in the finite differences
_STEP = 1e-7  # of those differences,
_LEARNED_STEP = 1e-4  # and where a regression's own rounding would swamp that
_STARTS = 12  # the samples nearest to a row, among which its searches start
_MORE_STARTS = (1, 3, 7)  # which of them are tried too, while a row is unexplained
_ROUNDING = 1e-8  # of a usual reading: no reading counts as more exact
_FAINTEST = 1e-3  # of a large reading: no sensor's usual one counts as smaller

# A misfit is explained up to these multiples of the noise, the model's error and a usual reading.
_ALLOWED = 4, 10, 1e-4


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """The θ that explains each row of readings.

    parameters: (k, p), inside the box.
    misfit: the root mean square gap between their readings and those observed, in the sensors' units.
    determined: False where other parameters, a tenth of a range away on their own scale, explain the
        readings as well, given the noise and the model's own error.
    explained: False where the gaps are far above each sensor's noise and the model's error at it.
    """

    parameters: Array
    misfit: Array
    determined: Mask
    explained: Mask


@dataclass(frozen=True, eq=False)
class ParameterFit:
    """`forward` predicts readings; `samples` are some parameters to start from, with their `readings`.

    errors: some errors (k, m) that it makes in the readings at new parameters.
    accuracy: about the largest misfit that those cause. It stands in where they are unknown.
    """

    forward: Model
    samples: Array
    readings: Array
    accuracy: float = 0.0
    errors: Array | None = None

    def __call__(
        self, readings: Array, noise: Array, sizes: Array, levels: Array | float = 0.0
    ) -> ParameterEstimate:
        """`sizes` holds a large reading for each sensor, as counted from its level in `levels`."""
        usual = root_mean_square(self.readings - levels, axis=0) + _FAINTEST * sizes
        if self.errors is None:
            doubts = _Doubts(noise, self.accuracy * np.eye(len(noise)), usual)
            doubts.deviations = np.hypot(noise, _ROUNDING * usual)  # no better weights are known
        else:
            doubts = _Doubts(noise, second_moments(self.errors), usual)
        parts = [
            vars(_Search(self, readings[rows], doubts).estimate())
            for rows in batches(len(readings), 1000)
        ]
        return ParameterEstimate(
            *(np.concatenate([part[key] for part in parts]) for key in parts[0])
        )


class _Doubts:
    """What parts the readings of the true θ from those of the model, sensor by sensor.

    factor: F, with FᵀF the covariance of that gap.
    """

    def __init__(self, noise: Array, error_moments: Array, usual: Array) -> None:
        self.factor = np.vstack([np.diag(np.hypot(noise, _ROUNDING * usual)), error_moments])
        self.deviations = row_norms(self.factor.T)
        self.model_errors = row_norms(error_moments.T)
        self.allowed = np.array(_ALLOWED) @ [noise, self.model_errors, usual]

    def growth(self, factors: Array) -> Array:
        """How much the deviations grow, on average, if the model's errors grow by these factors."""
        share = np.minimum(self.model_errors / self.deviations, 1.0) ** 2
        return np.asarray(np.sqrt(1 + share.mean() * (factors**2 - 1)))


class _Search:
    """Weighted least squares for some rows of readings, in the unit cube."""

    def __init__(self, fit: ParameterFit, readings: Array, doubts: _Doubts) -> None:
        self._fit = fit
        self._doubts = doubts
        self._box = fit.forward.parameters.for_search()
        self._alive = ~np.isnan(readings)
        self._counts = self._alive.sum(axis=1)
        self._observed = np.nan_to_num(readings)
        self._weights = self._alive / doubts.deviations
        self._step = _LEARNED_STEP if isinstance(fit.forward, RegressionModel) else _STEP
        self._every = np.arange(len(readings))

    def estimate(self) -> ParameterEstimate:
        starts = self._nearest_samples()
        first = self._minimum(starts[:, 0], self._every)
        # A second start, as far away as the readings allow, finds the twin that a symmetry makes.
        farthest = starts[self._every, row_norms(starts - first[:, None]).argmax(axis=1)]
        minima = [first, self._minimum(farthest, self._every)]
        for start in (each for each in _MORE_STARTS if each < starts.shape[1]):
            again = self._best(minima)
            rows = np.flatnonzero(~self._explains(again))
            if not len(rows):
                break
            again[rows] = self._minimum(starts[rows, start], rows)
            minima.append(again)
        best = self._best(minima)

        residuals = self._residuals(best, self._every)
        doubt = np.maximum(row_norms(residuals) / np.sqrt(self._counts), 1.0)
        rivals = np.concatenate([np.stack(minima, axis=1), starts], axis=1)
        there = self._fit.forward.evaluate(self._box.from_unit(best))
        if there.error_estimate is not None:  # a learned model errs more where its samples are few
            doubt *= np.maximum(self._doubts.growth(there.error_estimate), 1.0)
        is_vague = self._is_flat(best, residuals, doubt) | self._has_twin(best, rivals, doubt)
        if there.far_from_samples is not None:
            is_vague |= there.far_from_samples
        return ParameterEstimate(
            parameters=self._box.from_unit(best),
            misfit=row_norms(residuals * self._doubts.deviations) / np.sqrt(self._counts),
            determined=~is_vague & (self._counts >= self._box.varies.sum()),
            explained=self._explains(best),
        )

    def _residuals(self, unit: Array, rows: Indices) -> Array:
        predicted = self._fit.forward.predict(self._box.from_unit(unit))
        return np.asarray((predicted - self._observed[rows]) * self._weights[rows])

    def _norms(self, points: Array) -> Array:
        """The residuals' norms (k, c), at c points (k, c, p) for each row."""
        flat, rows = points.reshape(-1, self._box.dim), self._every.repeat(points.shape[1])
        norms = row_norms(self._residuals(flat, rows)).reshape(points.shape[:2])
        return np.nan_to_num(norms, nan=np.inf)

    def _nearest_samples(self) -> Array:
        squares, samples = self._weights**2, self._fit.readings
        gaps = squares @ samples.T**2 - 2 * (squares * self._observed) @ samples.T
        return self._box.to_unit(self._fit.samples)[np.argsort(gaps, axis=1)[:, :_STARTS]]

    def _minimum(self, start: Array, rows: Indices) -> Array:
        def residuals(unit: Array, some: Indices) -> Array:
            return self._residuals(unit, rows[some])

        return least_squares(residuals, start, differences(residuals, self._step))[0]

    def _best(self, minima: list[Array]) -> Array:
        """The first that no other clearly beats: between twins, round-off must not decide."""
        points = np.stack(minima, axis=1)
        norms = self._norms(points)
        is_least = norms <= 1.001 * norms.min(axis=1, keepdims=True) + 1e-3
        return np.asarray(points[self._every, is_least.argmax(axis=1)])

    def _explains(self, unit: Array) -> Mask:
        gaps = self._residuals(unit, self._every) * self._doubts.deviations / self._doubts.allowed
        return np.asarray(row_norms(gaps) <= np.sqrt(self._counts))

    def _is_flat(self, best: Array, residuals: Array, doubt: Array) -> Mask:
        """Whether the noise and the model's error, carried through the fit, move θ too far."""
        moving = self._box.varies
        slopes = differences(self._residuals, self._step)(best, self._every, residuals)[:, moving]
        left, stiffness, right = np.linalg.svd(np.nan_to_num(slopes), full_matrices=False)
        is_level = stiffness[:, -1] <= _FLAT * stiffness[:, 0]
        stiffness[is_level] = 1.0
        gains = (left / stiffness[:, None]) @ right * self._weights[:, None]  # dθ / d(readings)
        reach = np.zeros(best.shape)
        reach[:, moving] = _SIGMAS * doubt[:, None] * row_norms(gains @ self._doubts.factor.T)
        ends = np.clip(np.stack([best - reach, best + reach], axis=1), 0, 1)
        return np.asarray(is_level | self._are_apart(best, ends).any(axis=1))

    def _has_twin(self, best: Array, rivals: Array, doubt: Array) -> Mask:
        """Whether one of the `rivals` is far from the best, and fits about as well."""
        # Unlike noise, the model's errors at the sensors may all pull one way.
        leeway = doubt**2 + row_norms(self._doubts.model_errors * self._weights) ** 2
        allowed = self._norms(best[:, None]) ** 2 + _SIGMAS**2 * leeway[:, None]
        fits = self._norms(rivals) ** 2 <= allowed
        return np.asarray((fits & self._are_apart(best, rivals)).any(axis=1))

    def _are_apart(self, best: Array, others: Array) -> Mask:
        """On the scales that the user declared, which the search's need not be."""
        declared = self._fit.forward.parameters
        ours, theirs = (declared.to_unit(self._box.from_unit(each)) for each in (best, others))
        return np.asarray(np.abs(theirs - ours[:, None]).max(axis=2) > _VAGUE)
