"""The estimator: from readings to states and parameters, with nothing else at hand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, Mask, as_real, as_rows, batches, row_norms
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.inverse.manifold import ManifoldDistance
from romkit.inverse.parameter_fit import ParameterEstimate, ParameterFit
from romkit.inverse.recovery import Background, Observer, Setting
from romkit.model import Saved
from romkit.partition import Partition
from romkit.product import InnerProduct

_ALLOWANCE = 10  # how much farther than the training states a state may stray and be explained


@dataclass(frozen=True, eq=False)
class Estimator(Saved):
    """PBDW in a V-orthonormal `frame` (z, N) that holds every background space and W_m.

    A NaN reading means that the sensor is down: that row is estimated from the others, with the n
    that suits them.

    observation: the readings of the frame's vectors, (m, z).
    noise: each sensor's standard deviation.
    cells: one background, or one for each cell of `partition`; `settings` holds their n and penalty.
    whole: the background of all the training states, which tells what readings to expect.
    size: the n that was asked for, if any.
    """

    frame: Array
    product: InnerProduct
    geometry: Geometry | None
    names: tuple[str, ...]
    observation: Array
    noise: Array
    whole: Background
    cells: tuple[Background, ...]
    settings: tuple[Setting, ...]
    size: int | None = None
    partition: Partition | None = None
    manifold: ManifoldDistance | None = None
    fit: ParameterFit | None = None

    @property
    def n(self) -> int:
        """The dimension of the background space; the largest, where there are several."""
        return max(n for n, _ in self.settings)

    def with_noise(self, noise: ArrayLike) -> Self:
        """The estimator for another noise level, with n and the penalty chosen anew."""
        levels = noise_levels(noise, len(self.names))
        settings = tuple(
            cell.best_setting(self.observation, levels, self.size) for cell in self.cells
        )
        return replace(self, noise=levels, settings=settings)

    def estimate(self, readings: ArrayLike) -> Array:
        """A state for each row of readings (k, m), or one state for one row."""
        states = self.decode(self.coordinates(readings))
        return states if np.ndim(readings) == 2 else states[0]

    def decode(self, coordinates: Array) -> Array:
        """The states (…, N) of these coordinates."""
        return coordinates @ self.frame

    def coordinates(self, readings: ArrayLike) -> Array:
        """The estimates in the frame, (k, z), at a cost that does not depend on N."""
        table = self.checked(readings)
        found = np.empty((len(table), len(self.frame)))
        for rows, alive in _patterns(table):
            observation, noise, settings = self.observation[alive], self.noise[alive], self.settings
            if not alive.all():
                settings = tuple(
                    cell.best_setting(observation, noise, self.size, [penalty])
                    for cell, (_, penalty) in zip(self.cells, settings, strict=True)
                )
            recoveries = [
                cell.recovery(Observer(observation, noise, penalty), n)
                for cell, (n, penalty) in zip(self.cells, settings, strict=True)
            ]
            for part in batches(len(rows), 2**15 // len(self.cells)):
                given = table[rows[part]][:, alive]
                candidates = np.stack([recovery(given) for recovery in recoveries], axis=1)
                found[rows[part]] = candidates[
                    np.arange(len(given)), self._select(candidates, given, alive)
                ]
        return found

    def surprise(self, readings: ArrayLike) -> Array:
        """How far each row is from all that the model and the noise explain. Above 1, too far."""
        table = self.checked(readings)
        found = np.empty(len(table))
        for rows, alive in _patterns(table):
            distances, _ = self._mahalanobis(self.whole, table[rows][:, alive], alive, _ALLOWANCE)
            found[rows] = distances / (np.sqrt(alive.sum()) + 5)
        return found

    def estimate_parameters(self, readings: ArrayLike) -> ParameterEstimate:
        """The θ in the box whose readings come nearest to each row."""
        if self.fit is None:
            raise InputError("This estimator was built from snapshots with no parameters.")
        return self.fit(self.checked(readings), self.noise)

    def checked(self, readings: ArrayLike) -> Array:
        """The readings as (k, m), if every row has a sensor that works."""
        table = np.atleast_2d(as_real(readings, "The readings"))
        down = np.isnan(table)
        as_rows(np.where(down, 0.0, table), "The readings", len(self.names))
        if down.all(axis=1).any():
            raise InputError(
                f"Row {down.all(axis=1).argmax() + 1} of the readings has every sensor down."
            )
        return table

    def _select(self, candidates: Array, readings: Array, alive: Mask) -> Indices:
        """The cell whose estimate is nearest to solving the PDE; with no PDE, the likeliest."""
        if len(self.cells) == 1:
            return np.zeros(len(readings), dtype=np.intp)
        if self.manifold is not None:
            return np.asarray(self.manifold(candidates).argmin(axis=1))
        scores = [self._mahalanobis(cell, readings, alive, 2) for cell in self.cells]
        return np.asarray(
            np.argmin([distance**2 / 2 + volume for distance, volume in scores], axis=0)
        )

    def _mahalanobis(
        self, cell: Background, readings: Array, alive: Mask, allowance: float
    ) -> tuple[Array, float]:
        """Under the spread of the cell's readings plus the noise; and that spread's log-volume."""
        observation = self.observation[alive]
        signals, centre = cell.moments @ observation.T, observation @ cell.offset
        floor = 1e-9 * np.hypot(row_norms(signals.T), centre).max()
        spread = np.vstack([allowance * signals, np.diag(np.hypot(self.noise[alive], floor))])
        _, widths, axes = np.linalg.svd(spread, full_matrices=False)
        return row_norms((readings - centre) @ axes.T / widths), float(np.log(widths).sum())


def noise_levels(noise: ArrayLike, sensors: int) -> Array:
    """One checked standard deviation for each sensor."""
    levels = as_rows(noise, "The noise").ravel()
    if len(levels) not in (1, sensors) or levels.min() < 0:
        raise InputError(
            f"The noise must be one level, or one for each of the {sensors} sensors, and not negative."
        )
    return np.broadcast_to(levels, sensors).copy()


def rounding_noise(readings: Array) -> Array:
    """The standard deviation that writing the readings with few digits has added, for each sensor."""
    sizes = np.abs(np.nan_to_num(readings))
    values = sizes[sizes > 0][:10_000]
    for digits in range(1, 14) if len(values) else ():
        # Either so many significant digits, or as many decimals as give the largest value those.
        for reference, per_sensor in [(values.max(), sizes.max()), (values, sizes.max(axis=0))]:
            counts = values / _last_digit(reference, digits)
            if np.abs(counts - counts.round()).max() < 1e-15 * 10**digits:
                return np.broadcast_to(
                    _last_digit(per_sensor, digits) / np.sqrt(12), sizes.shape[1]
                )
    return np.zeros(readings.shape[1])


def _last_digit(values: Array, digits: int) -> Array:
    return np.asarray(10.0 ** (np.floor(np.log10(np.maximum(values, 1e-290))) + 1 - digits))


def _patterns(readings: Array) -> Iterator[tuple[Indices, Mask]]:
    """The rows that share each set of working sensors."""
    alive = ~np.isnan(readings)
    if alive.all():
        yield np.arange(len(alive)), np.ones(alive.shape[1], dtype=bool)
        return
    _, group, counts = np.unique(
        np.packbits(alive, axis=1), axis=0, return_inverse=True, return_counts=True
    )
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, alive[rows[0]]
