"""Parameter estimation: the θ whose readings, by a reduced model, are nearest to those observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from romkit.inputs.arrays import Array, Indices, Mask, batches, root_mean_square, row_norms
from romkit.inverse.background import second_moments
from romkit.learning.least_squares import differences, least_squares
from romkit.linear.regression import RegressionModel
from romkit.model import Model
from romkit.printing import Brief

_VAGUE = 0.1  # an uncertainty of this share of its range leaves a parameter undetermined
_SIGMAS = 2.5  # the uncertainty, in standard deviations
_FLAT = 1e-6  # a slope below this share of the steepest is lost in the finite differences
_STEP = 1e-7  # of those differences,
_LEARNED_STEP = 1e-4  # and where a regression's own rounding would swamp that
_STARTS = 12  # the samples nearest to a row, among which its searches start
_MORE_STARTS = (1, 3, 7)  # which of them are tried too, while a row is unexplained or learned
_ROUNDING = 1e-8  # of a usual reading: no reading counts as more exact
_FAINTEST = 1e-3  # of a large reading: no sensor's usual one counts as smaller
_BATCH = 1000  # rows of readings that are fitted at once
_TIE_FACTOR = 1.001  # a weighted residual ties with the least one up to this factor,
_TIE_MARGIN = 1e-3  # plus this much

# A misfit is explained up to these multiples of the noise, the model's error and a usual reading.
_ALLOWED = 4, 10, 1e-4
_ONE_GAP = 1.5  # that holds on average over the sensors; one alone may have this many times more


@dataclass(frozen=True, eq=False)
class ParameterEstimate(Brief):
    """The parameters θ that best explain each row of readings, and whether to trust them.

    Attributes
    ----------
    parameters : ndarray (k, p)
        The estimates, inside the box.
    misfit : ndarray (k,)
        The root mean square gap between their readings and those observed, in the sensors' units.
    determined : ndarray (k,) of bool
        False where other parameters, a tenth of a range away on their own scale, explain the
        readings as well, given the noise and the model's own error. Also False with fewer working
        sensors than varying parameters, and where a learned model is far from its samples.
    explained : ndarray (k,) of bool
        False where any gap is far above its sensor's noise and the model's error at it.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 12), sensors, train, problem=problem)
    >>> found = estimator.estimate_parameters(sensors.read(problem.solve([2.0, 5.0, 3.0, 8.0])))
    >>> found.parameters.round().tolist(), found.explained.tolist()
    ([[2.0, 5.0, 3.0, 8.0]], [True])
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
            uncertainty = _Uncertainty(noise, self.accuracy * np.eye(len(noise)), usual)
            # No better weights are known.
            uncertainty.deviations = np.hypot(noise, _ROUNDING * usual)
        else:
            uncertainty = _Uncertainty(noise, second_moments(self.errors), usual)
        parts = [
            vars(_Search(self, readings[rows], uncertainty).estimate())
            for rows in batches(len(readings), _BATCH)
        ]
        return ParameterEstimate(
            *(np.concatenate([part[key] for part in parts]) for key in parts[0])
        )


class _Uncertainty:
    """The gap to expect between the true readings and the model's: noise, and the model's error.

    factor: F, with FᵀF the covariance of that gap.
    deviations, model_errors: for each sensor, the standard deviation of the gap, and the model's part.
    allowed: for each sensor, the gap that still counts as explained.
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

    def __init__(self, fit: ParameterFit, readings: Array, uncertainty: _Uncertainty) -> None:
        self._fit = fit
        self._uncertainty = uncertainty
        self._box = fit.forward.parameters.for_search()
        self._alive = ~np.isnan(readings)
        self._counts = self._alive.sum(axis=1)
        self._observed = np.nan_to_num(readings)
        self._weights = self._alive / uncertainty.deviations
        self._is_learned = isinstance(fit.forward, RegressionModel)
        self._step = _LEARNED_STEP if self._is_learned else _STEP
        self._all_rows = np.arange(len(readings))

    def estimate(self) -> ParameterEstimate:
        starts = self._nearest_samples()
        first = self._minimum(starts[:, 0], self._all_rows)
        # A second start, as far away as the readings allow, finds the other solution of a symmetry.
        farthest = starts[self._all_rows, row_norms(starts - first[:, None]).argmax(axis=1)]
        minima = [first, self._minimum(farthest, self._all_rows)]
        for start in (each for each in _MORE_STARTS if each < starts.shape[1]):
            again = self._best(minima)
            # A regression's own errors make false minima, which explain the readings too.
            rows = np.flatnonzero(~self._explains(again) | self._is_learned)
            if not len(rows):
                break
            again[rows] = self._minimum(starts[rows, start], rows)
            minima.append(again)
        best = self._best(minima)

        residuals = self._residuals(best, self._all_rows)
        # A misfit above the expected one widens the uncertainty in proportion.
        inflation = np.maximum(row_norms(residuals) / np.sqrt(self._counts), 1.0)
        rivals = np.concatenate([np.stack(minima, axis=1), starts], axis=1)
        prediction = self._fit.forward.evaluate(self._box.from_unit(best))
        # A learned model errs more where its samples are few.
        if prediction.error_estimate is not None:
            inflation *= np.maximum(self._uncertainty.growth(prediction.error_estimate), 1.0)
        is_vague = self._is_flat(best, residuals, inflation)
        is_vague |= self._has_second_solution(best, rivals, inflation)
        if prediction.far_from_samples is not None:
            is_vague |= prediction.far_from_samples
        return ParameterEstimate(
            parameters=self._box.from_unit(best),
            misfit=row_norms(residuals * self._uncertainty.deviations) / np.sqrt(self._counts),
            determined=~is_vague & (self._counts >= self._box.varies.sum()),
            explained=self._explains(best),
        )

    def _residuals(self, unit: Array, rows: Indices) -> Array:
        predicted = self._fit.forward.predict(self._box.from_unit(unit))
        return np.asarray((predicted - self._observed[rows]) * self._weights[rows])

    def _norms(self, points: Array) -> Array:
        """The residuals' norms (k, c), at c points (k, c, p) for each row."""
        flat = points.reshape(-1, self._box.dim)
        rows = self._all_rows.repeat(points.shape[1])
        norms = row_norms(self._residuals(flat, rows)).reshape(points.shape[:2])
        return np.nan_to_num(norms, nan=np.inf)

    def _nearest_samples(self) -> Array:
        squares = self._weights**2
        samples = self._fit.readings
        gaps = squares @ samples.T**2 - 2 * (squares * self._observed) @ samples.T
        return self._box.to_unit(self._fit.samples)[np.argsort(gaps, axis=1)[:, :_STARTS]]

    def _minimum(self, start: Array, rows: Indices) -> Array:
        def residuals(unit: Array, some: Indices) -> Array:
            return self._residuals(unit, rows[some])

        return least_squares(residuals, start, differences(residuals, self._step))[0]

    def _best(self, minima: list[Array]) -> Array:
        """The first minimum that no other clearly beats, so that round-off never breaks a tie."""
        points = np.stack(minima, axis=1)
        norms = self._norms(points)
        is_least = norms <= _TIE_FACTOR * norms.min(axis=1, keepdims=True) + _TIE_MARGIN
        return np.asarray(points[self._all_rows, is_least.argmax(axis=1)])

    def _explains(self, unit: Array) -> Mask:
        gaps = (
            self._residuals(unit, self._all_rows)
            * self._uncertainty.deviations
            / self._uncertainty.allowed
        )
        is_small = np.abs(gaps).max(axis=1) <= _ONE_GAP  # or sound sensors would hide a broken one
        return np.asarray(is_small & (row_norms(gaps) <= np.sqrt(self._counts)))

    def _is_flat(self, best: Array, residuals: Array, inflation: Array) -> Mask:
        """Whether the noise and the model's error, carried through the fit, move θ too far."""
        moving = self._box.varies
        slopes = differences(self._residuals, self._step)(best, self._all_rows, residuals)[
            :, moving
        ]
        left, sigma, right = np.linalg.svd(np.nan_to_num(slopes), full_matrices=False)
        is_level = sigma[:, -1] <= _FLAT * sigma[:, 0]
        sigma[is_level] = 1.0
        gains = (left / sigma[:, None]) @ right * self._weights[:, None]  # dθ / d(readings)
        reach = np.zeros(best.shape)
        reach[:, moving] = (
            _SIGMAS * inflation[:, None] * row_norms(gains @ self._uncertainty.factor.T)
        )
        ends = np.clip(np.stack([best - reach, best + reach], axis=1), 0, 1)
        return np.asarray(is_level | self._are_apart(best, ends).any(axis=1))

    def _has_second_solution(self, best: Array, rivals: Array, inflation: Array) -> Mask:
        """Whether one of the `rivals` is far from the best, and fits about as well."""
        # Unlike noise, the model's errors at the sensors may all pull one way.
        leeway = inflation**2 + row_norms(self._uncertainty.model_errors * self._weights) ** 2
        allowed = self._norms(best[:, None]) ** 2 + _SIGMAS**2 * leeway[:, None]
        fits = self._norms(rivals) ** 2 <= allowed
        return np.asarray((fits & self._are_apart(best, rivals)).any(axis=1))

    def _are_apart(self, best: Array, others: Array) -> Mask:
        """Which `others` are far from the best, on the user's scales rather than the search's."""
        declared = self._fit.forward.parameters
        ours, theirs = (declared.to_unit(self._box.from_unit(each)) for each in (best, others))
        return np.asarray(np.abs(theirs - ours[:, None]).max(axis=2) > _VAGUE)
