"""How good an estimator is: its errors against n and m."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from romkit.errors import require_kind
from romkit.inputs.arrays import Array, Indices, first_least, root_mean_square, row_norms
from romkit.inverse.background import Setting, penalties_for
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import SMALLEST_BETA, Observer
from romkit.linear.curves import ErrorCurve, measured
from romkit.parallel import INLINE, Executor
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import Projection
from romkit.space.sets import Snapshots, in_space

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PbdwErrors:
    """For n = 1, 2, …: `beta` (the least over the cells), and the errors of the estimates.

    error: with the penalty chosen for each n.
    plain: with none.
    lower, upper: the distance to Ṽₙ; and that over β, plus the shift that noise and penalty cause.
        The piecewise variant has neither.
    chosen: the error of each state, at the estimator's own setting.
    """

    beta: Array
    error: ErrorCurve
    plain: ErrorCurve
    lower: ErrorCurve | None
    upper: ErrorCurve | None
    chosen: Array


def observe(
    estimator: Estimator, states: ArrayLike | Snapshots | Projection, executor: Executor = INLINE
) -> Projection:
    """The states in the estimator's frame. Pass the result on, to spare further passes."""
    require_kind("The estimator", estimator, Estimator, "make one with pbdw")
    if isinstance(states, Projection):
        return states
    return project_by_field(in_space(states, estimator.product), estimator.frame, executor)


def pbdw_errors(
    estimator: Estimator,
    test: ArrayLike | Snapshots | Projection,
    *,
    seed: int = 0,
    executor: Executor = INLINE,
) -> PbdwErrors:
    """‖u − P_Ṽₙ u‖ ≤ ‖u − Aₙ(P_W u)‖ ≤ ‖u − P_Ṽₙ u‖ / β over `test`, for every n ≤ m.

    The readings get seeded Gaussian noise of the estimator's level.
    """
    seen = observe(estimator, test, executor)
    observation, noise, cells = estimator.observation, estimator.noise, estimator.cells
    exact = seen.coordinates @ observation.T
    readings = exact + noise * np.random.default_rng([seed, 3]).normal(size=exact.shape)

    def estimates(settings: Iterable[Setting]) -> Array:
        return replace(estimator, settings=tuple(settings)).encode(readings)

    def errors_of(found: Array) -> Array:
        return np.hypot(row_norms(seen.coordinates - found), seen.remainders)

    observer, betas, columns = Observer(observation, noise), [], []
    by_n = list(_settings_by_n(estimator))
    for settings in by_n:
        found = estimates(settings)
        plain = estimates((n, 0.0) for n, _ in settings) if noise.any() else found
        maps = [cell.recovery(observer, n) for cell, (n, _) in zip(cells, settings, strict=True)]
        betas.append(max(min(each.beta for each in maps), SMALLEST_BETA))
        lower = np.hypot(maps[0].distances(seen.coordinates), seen.remainders)
        shift = row_norms(found - maps[0](exact)) if noise.any() else 0.0
        columns.append([errors_of(found), errors_of(plain), lower, lower / betas[-1] + shift])
    errors, *others = np.array(columns).transpose(1, 2, 0)
    without, below, above = map(ErrorCurve.of, others)
    return PbdwErrors(
        beta=np.array(betas),
        error=measured(errors, seen, map(estimates, by_n), estimator.origin),
        plain=without,
        lower=below if len(cells) == 1 else None,
        upper=above if len(cells) == 1 else None,
        chosen=errors_of(estimates(estimator.settings)),
    )


def _settings_by_n(estimator: Estimator) -> Iterator[list[Setting]]:
    """For n = 1, 2, …: in each cell, that n or the largest it can observe, and the best penalty."""
    noise, penalties = estimator.noise, penalties_for(estimator.noise)
    expected = [
        cell.expected_errors(estimator.observation, noise, penalties) for cell in estimator.cells
    ]
    seen = [errors[np.isfinite(errors[:, 0])] for errors in expected]
    largest = max(map(len, seen))
    if largest < max(map(len, expected)):
        log.warning(f"β is zero from n = {largest + 1} on: the sensors cannot see that mode.")
    for n in range(1, largest + 1):
        rows = [errors[:n] for errors in seen]
        yield [
            (len(each), penalties[first_least(each[-1])]) if len(each) else (0, 0.0)
            for each in rows
        ]


def error_map(
    estimator: Estimator, test: ArrayLike | Snapshots | Projection, *, executor: Executor = INLINE
) -> tuple[Indices, Array]:
    """Some numbers of sensors m, and the average error for each m (row) and n (column); NaN if n > m.

    It is that of PBDW with one background and no penalty. Sensors join in the order in which they
    best tell the modes apart.
    """
    seen = observe(estimator, test, executor)
    observation, whole = estimator.observation, estimator.whole
    tested = whole.measured_on(seen.coordinates)
    signals = whole.moments @ (observation / row_norms(observation)[:, None]).T
    order = qr(signals, mode="r", pivoting=True)[1]
    counts = np.unique(np.linspace(1, len(order), min(len(order), 36)).round().astype(np.intp))
    errors = np.full((len(counts), min(len(whole.modes), len(order))), np.inf)
    for row, count in zip(errors, counts, strict=True):
        used = order[:count]
        found = tested.expected_errors(observation[used], estimator.noise[used], [0.0])
        row[: len(found)] = np.hypot(found[:, 0], root_mean_square(seen.remainders))
    return counts, np.where(np.isfinite(errors), errors, np.nan)
