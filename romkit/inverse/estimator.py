"""The estimator: from readings to states and parameters, with nothing else at hand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError
from romkit.inputs.arrays import (
    Array,
    Indices,
    Mask,
    as_real,
    as_rows,
    as_states,
    batches,
    row_norms,
)
from romkit.inputs.columns import by_name
from romkit.inverse.background import Background, Setting
from romkit.inverse.manifold_distance import ManifoldDistance, ModelDistance
from romkit.inverse.noise import noise_levels
from romkit.inverse.parameter_fit import ParameterEstimate, ParameterFit
from romkit.inverse.recovery import Observer, Recovery
from romkit.model import Saved
from romkit.parametric.parameters import ParameterSpace
from romkit.printing import Brief
from romkit.slices.sliced import Rows, combine
from romkit.space.product import InnerProduct

_ALLOWANCE = 10  # how much farther than the training states a state may stray and be explained
_ROUNDING = 1e-9  # the least noise in a reading, relative to a large one
_CELL_ALLOWANCE = 2  # as _ALLOWANCE, when the likeliest cell is chosen
_SURPRISE_MARGIN = 5  # by which a Mahalanobis distance may exceed √m, its usual value
_BATCH_ESTIMATES = 2**15  # the most that are held at once: rows of readings, times cells


@dataclass(frozen=True, eq=False)
class Estimator(Saved, Brief):
    """A map from sensor readings to states and parameters, which `pbdw` builds.

    A NaN reading means that the sensor is down: that row is estimated from the others, with the n
    that suits them.

    Attributes
    ----------
    names : tuple of str
        The sensors' names, in the order of a row of readings.
    noise : ndarray (m,)
        Each sensor's standard deviation.
    product : InnerProduct
        That of the states.
    geometry : Geometry or None
        Where the entries of a state lie.

    Notes
    -----
    The other fields are not public. The estimator works in the coordinates of `frame` (z, N), a
    V-orthonormal basis that holds every background space and the observation space W_m.

    - `observation` (m, z) holds the readings of the frame's vectors.
    - `cells` holds one background, or one for each cell of the parameter box, and `settings` the n
      and the penalty of each. `manifold` selects among the cells, where there is an equation.
    - `whole` is the background of all the training states, which tells what readings to expect.
    - `asked_n` is the n that the user chose, if any.
    - `fit` estimates the parameters.
    - `origin` holds the coordinates of the basis's mean, if the basis is centred.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> readings = sensors.read(problem.solve([2.0, 5.0, 3.0, 8.0]))
    >>> bool(abs(sensors.read(estimator.estimate(readings)) - readings).max() < 1e-10)
    True
    >>> readings[0] = float("nan")  # the first sensor is down
    >>> estimator.estimate(readings).shape == (problem.dim,)
    True
    """

    frame: Rows = field(repr=False)
    product: InnerProduct
    geometry: Geometry | None
    names: tuple[str, ...]
    observation: Array = field(repr=False)
    noise: Array
    whole: Background = field(repr=False)
    cells: tuple[Background, ...] = field(repr=False)
    settings: tuple[Setting, ...] = field(repr=False)
    asked_n: int | None = field(default=None, repr=False)
    manifold: ManifoldDistance | ModelDistance | None = field(default=None, repr=False)
    fit: ParameterFit | None = field(default=None, repr=False)
    # False only in the files of romkit 0.1.
    penalty_is_per_sensor: bool = field(default=True, repr=False)
    origin: Array | None = field(default=None, repr=False)

    _printed_first = "n", "penalty"

    @property
    def n(self) -> int:
        """The dimension of the background space; the largest, where there are several."""
        return max(n for n, _ in self.settings)

    @property
    def penalty(self) -> float:
        """The penalty ξ, or the largest among the cells. At 0, readings are fitted exactly."""
        return max(penalty for _, penalty in self.settings)

    @property
    def parameters(self) -> ParameterSpace | None:
        """The box in which θ is estimated; None if the snapshots had no parameters."""
        return None if self.fit is None else self.fit.forward.parameters

    def with_noise(self, noise: ArrayLike) -> Self:
        """The estimator for another noise level.

        Parameters
        ----------
        noise : float or array_like (m,)
            The standard deviation of the readings: one level, or one for each sensor.

        Returns
        -------
        Estimator
            A copy whose penalty is chosen anew, as is n unless `pbdw` was given one.

        Raises
        ------
        InputError
            If a level is negative, or their number is neither 1 nor m.
        """
        levels = noise_levels(noise, self.names)
        best = (cell.best_setting(self.observation, levels, self.asked_n) for cell in self.cells)
        return replace(self, noise=levels, settings=tuple(best))

    def estimate(self, readings: ArrayLike) -> Array:
        """The states that PBDW estimates from readings.

        Parameters
        ----------
        readings : array_like (k, m) or (m,)
            A column for each sensor, with NaN where it is down. Named columns go by their names.

        Returns
        -------
        ndarray (k, N) or (N,)
            A state for each row of readings, or one state for one row.

        Raises
        ------
        InputError
            If a row has the wrong length, or every sensor down.
        """
        return self.decode(self.encode(readings))

    def decode(self, coordinates: ArrayLike) -> Array:
        """The states that have these coordinates.

        Parameters
        ----------
        coordinates : array_like (…, z)
            As `encode` gives them.

        Returns
        -------
        ndarray (…, N)
            The states.
        """
        return np.asarray(self.combination(coordinates))

    def combination(self, coordinates: ArrayLike) -> Rows:
        """As `decode`. If the frame is sliced, so are these states, and nothing is read yet."""
        return combine(as_states(coordinates, len(self.frame), "The coordinates"), self.frame)

    def encode(self, readings: ArrayLike) -> Array:
        """The coordinates of the estimates, at a cost that does not depend on N.

        Parameters
        ----------
        readings : array_like (k, m) or (m,)
            A column for each sensor, with NaN where it is down. Named columns go by their names.

        Returns
        -------
        ndarray (k, z) or (z,)
            Coordinates in a V-orthonormal basis, which `decode` turns into states.

        Raises
        ------
        InputError
            If a row has the wrong length, or every sensor down.
        """
        readings = by_name(readings, self.names, "The readings")
        table = self._checked(readings)
        found = np.empty((len(table), len(self.frame)))
        for rows, alive in _rows_by_working_sensors(table):
            recoveries = self._recoveries(alive)
            for part in batches(len(rows), _BATCH_ESTIMATES // len(self.cells)):
                given = table[rows[part]][:, alive]
                candidates = np.stack([recovery(given) for recovery in recoveries], axis=1)
                chosen = self._select(candidates, given, alive)
                found[rows[part]] = candidates[np.arange(len(given)), chosen]
        return found if np.ndim(readings) == 2 else found[0]

    def surprise(self, readings: ArrayLike) -> Array:
        """How far readings are from all that the training states and the noise explain.

        Parameters
        ----------
        readings : array_like (k, m) or (m,)
            A column for each sensor, with NaN where it is down. Named columns go by their names.

        Returns
        -------
        ndarray (k,)
            A scaled Mahalanobis distance for each row. Above 1, the row is not explained.

        Raises
        ------
        InputError
            If a row has the wrong length, or every sensor down.
        """
        table = self._checked(readings)
        found = np.empty(len(table))
        for rows, alive in _rows_by_working_sensors(table):
            distances, _ = self._mahalanobis(self.whole, table[rows][:, alive], alive, _ALLOWANCE)
            found[rows] = distances / (np.sqrt(alive.sum()) + _SURPRISE_MARGIN)
        return found

    def estimate_parameters(self, readings: ArrayLike) -> ParameterEstimate:
        """The θ in the box whose readings come nearest to each row, by weighted least squares.

        Parameters
        ----------
        readings : array_like (k, m) or (m,)
            A column for each sensor, with NaN where it is down. Named columns go by their names.

        Returns
        -------
        ParameterEstimate
            A θ for each row, and whether the readings determine it.

        Raises
        ------
        InputError
            If the estimator knows no parameters, or a row has the wrong length or every sensor down.
        """
        if self.fit is None:
            raise InputError(
                "This estimator knows no parameters: build it from snapshots that have them, or "
                "give pbdw the problem."
            )
        levels = 0.0 if self.origin is None else self.observation @ self.origin
        return self.fit(self._checked(readings), self.noise, self._reading_sizes, levels)

    @cached_property
    def _reading_sizes(self) -> Array:
        """A large reading for each sensor, in its own units, counted from the basis's mean if any."""
        whole = self.whole
        norms = row_norms(self.observation)
        level = whole.offset if self.origin is None else whole.offset - self.origin
        usual = np.hypot(row_norms(self.observation @ whole.moments.T), self.observation @ level)
        return np.asarray(norms * ((usual / norms).max() or 1.0))

    def _checked(self, readings: ArrayLike) -> Array:
        """The readings as (k, m), if every row has a sensor that works."""
        table = np.atleast_2d(
            as_real(by_name(readings, self.names, "The readings"), "The readings")
        )
        down = np.isnan(table)
        as_rows(np.where(down, 0.0, table), "The readings", len(self.names))
        if (blind := down.all(axis=1)).any():
            raise InputError(f"Row {blind.argmax() + 1} of the readings has every sensor down.")
        return table

    def _recoveries(self, alive: Mask) -> list[Recovery]:
        """Each cell's map from the readings of these sensors."""
        observation = self.observation[alive]
        noise = self.noise[alive]
        recoveries = []
        for cell, (n, penalty) in zip(self.cells, self.settings, strict=True):
            if not alive.all():
                n, penalty = cell.best_setting(observation, noise, self.asked_n, [penalty])
            recoveries.append(cell.recovery(Observer(observation, noise, penalty), n))
        return recoveries

    def _select(self, candidates: Array, readings: Array, alive: Mask) -> Indices:
        """The cell whose estimate is nearest to solving the PDE; with no PDE, the likeliest."""
        if len(self.cells) == 1:
            return np.zeros(len(readings), dtype=np.intp)
        if self.manifold is not None:
            return np.asarray(self.manifold(candidates).argmin(axis=1))
        spreads = (self._mahalanobis(cell, readings, alive, _CELL_ALLOWANCE) for cell in self.cells)
        scores = [distance**2 / 2 + volume for distance, volume in spreads]
        return np.asarray(np.argmin(scores, axis=0))

    def _mahalanobis(
        self, cell: Background, readings: Array, alive: Mask, allowance: float
    ) -> tuple[Array, float]:
        """Each row's Mahalanobis distance from the cell's readings, and ½ log det of the covariance.

        The covariance is that of the cell's readings, times `allowance`², plus that of the noise.
        """
        sizes = self._reading_sizes[alive]  # readings are measured in these, to lose their units
        observation = self.observation[alive] / sizes[:, None]
        signals = cell.moments @ observation.T
        centre = observation @ cell.offset
        noise = np.hypot(self.noise[alive] / sizes, _ROUNDING)
        spread = np.vstack([allowance * signals, np.diag(noise)])
        _, widths, axes = np.linalg.svd(spread, full_matrices=False)
        distances = row_norms((readings / sizes - centre) @ axes.T / widths)
        return distances, float(np.log(widths).sum())


def from_saved_fields(penalty_is_per_sensor: bool = False, **fields: Any) -> Estimator:
    """romkit 0.1 scaled the penalty by sums over the sensors. This gives the same estimates."""
    estimator = Estimator(**fields)
    if penalty_is_per_sensor or not estimator.noise.any():
        return estimator
    noise = estimator.noise
    squares = row_norms(estimator.observation) ** 2
    factor = float(np.mean(noise**2 / squares) * squares.sum() / np.sum(noise**2))
    settings = tuple((n, factor * penalty) for n, penalty in estimator.settings)
    return replace(estimator, settings=settings)


def _rows_by_working_sensors(readings: Array) -> Iterator[tuple[Indices, Mask]]:
    """The rows that share each set of working sensors."""
    alive = ~np.isnan(readings)
    if alive.all():
        yield np.arange(len(alive)), np.ones(alive.shape[1], dtype=bool)
        return
    packed = np.packbits(alive, axis=1)
    _, group, counts = np.unique(packed, axis=0, return_inverse=True, return_counts=True)
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, alive[rows[0]]
