"""The estimator: from readings to states and parameters, with nothing else at hand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from romkit.inverse.manifold import ManifoldDistance, ModelDistance
from romkit.inverse.noise import noise_levels
from romkit.inverse.parameter_fit import ParameterEstimate, ParameterFit
from romkit.inverse.recovery import Observer, Recovery
from romkit.model import Saved
from romkit.parametric.parameters import ParameterSpace
from romkit.slices.sliced import Rows, combine
from romkit.space.product import InnerProduct

_ALLOWANCE = 10  # how much farther than the training states a state may stray and be explained
_ROUNDING = 1e-9  # the least noise in a reading, relative to a large one


@dataclass(frozen=True, eq=False)
class Estimator(Saved):
    """PBDW in a V-orthonormal `frame` (z, N) that holds every background space and W_m.

    A NaN reading means that the sensor is down: that row is estimated from the others, with the n
    that suits them.

    product, geometry: those of the states.
    names: the sensors', in the order of a row of readings.
    observation: the readings of the frame's vectors, (m, z).
    noise: each sensor's standard deviation.
    cells: one background, or one for each cell of the box; `settings` holds their n and penalty.
    whole: the background of all the training states, which tells what readings to expect.
    asked_n: the n that the user chose, if any.
    origin: where the basis was centred, the coordinates of its mean.
    """

    frame: Rows
    product: InnerProduct
    geometry: Geometry | None
    names: tuple[str, ...]
    observation: Array
    noise: Array
    whole: Background
    cells: tuple[Background, ...]
    settings: tuple[Setting, ...]
    asked_n: int | None = None
    manifold: ManifoldDistance | ModelDistance | None = None
    fit: ParameterFit | None = None
    penalty_is_per_sensor: bool = True  # false only in the files of romkit 0.1
    origin: Array | None = None

    @property
    def n(self) -> int:
        """The dimension of the background space; the largest, where there are several."""
        return max(n for n, _ in self.settings)

    @property
    def penalty(self) -> float:
        """ξ, which is 0 where the readings are fitted exactly; the largest, where there are several."""
        return max(penalty for _, penalty in self.settings)

    @property
    def parameters(self) -> ParameterSpace | None:
        """The box in which θ is estimated; None if the snapshots had no parameters."""
        return None if self.fit is None else self.fit.forward.parameters

    def with_noise(self, noise: ArrayLike) -> Self:
        """The estimator for another noise level, with n and the penalty chosen anew."""
        levels = noise_levels(noise, self.names)
        best = (cell.best_setting(self.observation, levels, self.asked_n) for cell in self.cells)
        return replace(self, noise=levels, settings=tuple(best))

    def estimate(self, readings: ArrayLike) -> Array:
        """A state for each row of readings (k, m), or one state for one row."""
        return self.decode(self.encode(readings))

    def decode(self, coordinates: ArrayLike) -> Array:
        """The states (…, N) of these coordinates."""
        return np.asarray(self.combination(coordinates))

    def combination(self, coordinates: ArrayLike) -> Rows:
        """As `decode`. If the frame is sliced, so are these states, and nothing is read yet."""
        return combine(as_states(coordinates, len(self.frame), "The coordinates"), self.frame)

    def encode(self, readings: ArrayLike) -> Array:
        """The estimates' coordinates in the frame, at a cost that does not depend on N."""
        readings = by_name(readings, self.names, "The readings")
        table = self._checked(readings)
        found = np.empty((len(table), len(self.frame)))
        for rows, alive in _patterns(table):
            recoveries = self._recoveries(alive)
            for part in batches(len(rows), 2**15 // len(self.cells)):
                given = table[rows[part]][:, alive]
                candidates = np.stack([recovery(given) for recovery in recoveries], axis=1)
                chosen = self._select(candidates, given, alive)
                found[rows[part]] = candidates[np.arange(len(given)), chosen]
        return found if np.ndim(readings) == 2 else found[0]

    def surprise(self, readings: ArrayLike) -> Array:
        """How far each row is from all that the model and the noise explain. Above 1, too far."""
        table = self._checked(readings)
        found = np.empty(len(table))
        for rows, alive in _patterns(table):
            distances, _ = self._mahalanobis(self.whole, table[rows][:, alive], alive, _ALLOWANCE)
            found[rows] = distances / (np.sqrt(alive.sum()) + 5)
        return found

    def estimate_parameters(self, readings: ArrayLike) -> ParameterEstimate:
        """The θ in the box whose readings come nearest to each row."""
        if self.fit is None:
            raise InputError(
                "This estimator knows no parameters: build it from snapshots that have them, or "
                "give pbdw the problem."
            )
        levels = 0.0 if self.origin is None else self.observation @ self.origin
        return self.fit(self._checked(readings), self.noise, self._reading_sizes, levels)

    @cached_property
    def _reading_sizes(self) -> Array:
        """In each sensor's units, what it would read where the field, about any origin, is large."""
        whole, norms = self.whole, row_norms(self.observation)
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
        observation, noise, recoveries = self.observation[alive], self.noise[alive], []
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
        spreads = (self._mahalanobis(cell, readings, alive, 2) for cell in self.cells)
        scores = [distance**2 / 2 + volume for distance, volume in spreads]
        return np.asarray(np.argmin(scores, axis=0))

    def _mahalanobis(
        self, cell: Background, readings: Array, alive: Mask, allowance: float
    ) -> tuple[Array, float]:
        """Under the spread of the cell's readings plus the noise; and that spread's log-volume."""
        sizes = self._reading_sizes[alive]  # readings are measured in these, to lose their units
        observation = self.observation[alive] / sizes[:, None]
        signals, centre = cell.moments @ observation.T, observation @ cell.offset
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
    noise, squares = estimator.noise, row_norms(estimator.observation) ** 2
    factor = float(np.mean(noise**2 / squares) * squares.sum() / np.sum(noise**2))
    settings = tuple((n, factor * penalty) for n, penalty in estimator.settings)
    return replace(estimator, settings=settings)


def _patterns(readings: Array) -> Iterator[tuple[Indices, Mask]]:
    """The rows that share each set of working sensors."""
    alive = ~np.isnan(readings)
    if alive.all():
        yield np.arange(len(alive)), np.ones(alive.shape[1], dtype=bool)
        return
    packed = np.packbits(alive, axis=1)
    _, group, counts = np.unique(packed, axis=0, return_inverse=True, return_counts=True)
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, alive[rows[0]]
