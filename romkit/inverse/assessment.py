"""How good an estimator is: its errors against n and m, and the best that any method could do."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from romkit.arrays import Array, Indices, batches, root_mean_square, row_norms
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import SMALLEST_BETA, Observer, Setting, penalties_for, second_moments
from romkit.linear.basis import ErrorCurve
from romkit.parallel import INLINE, Executor
from romkit.snapshots.passes import Projection, project
from romkit.snapshots.sets import Snapshots

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PbdwErrors:
    """For n = 1, 2, …: β (the least over the cells), and the errors of the estimates.

    error: with the penalty chosen for each n. plain: with none.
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
    if isinstance(states, Projection):
        return states
    return project(Snapshots.of(states, estimator.product), estimator.frame, executor)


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
    observation = estimator.observation
    noise = estimator.noise
    exact = seen.coordinates @ observation.T
    readings = exact + noise * np.random.default_rng([seed, 3]).normal(size=exact.shape)
    observer, penalties = Observer(observation, noise), penalties_for(noise)
    expected = [cell.expected_errors(observation, noise, penalties) for cell in estimator.cells]
    limits = [int(np.isfinite(errors[:, 0]).sum()) for errors in expected]
    if max(limits) < max(map(len, expected)):
        log.warning(f"β is zero from n = {max(limits) + 1} on: the sensors cannot see that mode.")

    def estimates(settings: list[Setting]) -> Array:
        return replace(estimator, settings=tuple(settings)).coordinates(readings)

    def errors_of(found: Array) -> Array:
        return np.hypot(row_norms(seen.coordinates - found), seen.remainders)

    betas, columns = [], []
    for n in range(1, max(limits) + 1):
        sizes = [min(n, limit) for limit in limits]
        found = estimates(
            [
                (k, penalties[errors[k - 1].argmin()] if k else 0.0)
                for k, errors in zip(sizes, expected, strict=True)
            ]
        )
        plain = estimates([(k, 0.0) for k in sizes]) if noise.any() else found
        recoveries = [
            cell.recovery(observer, k) for cell, k in zip(estimator.cells, sizes, strict=True)
        ]
        betas.append(max(min(each.beta for each in recoveries), SMALLEST_BETA))
        lower = np.hypot(recoveries[0].distances(seen.coordinates), seen.remainders)
        shift = row_norms(found - recoveries[0](exact)) if noise.any() else 0.0
        columns.append([errors_of(found), errors_of(plain), lower, lower / betas[-1] + shift])
    error, without, below, above = map(ErrorCurve.of, np.array(columns).transpose(1, 2, 0))
    chosen, single = errors_of(estimator.coordinates(readings)), len(estimator.cells) == 1
    return PbdwErrors(
        np.array(betas),
        error,
        without,
        below if single else None,
        above if single else None,
        chosen,
    )


def error_map(
    estimator: Estimator, test: ArrayLike | Snapshots | Projection, *, executor: Executor = INLINE
) -> tuple[Indices, Array]:
    """Some numbers of sensors m, and the average error for each m (row) and n (column); NaN if n > m.

    It is that of PBDW with one background and no penalty. Sensors join in the order in which they
    best tell the modes apart.
    """
    seen = observe(estimator, test, executor)
    observation = estimator.observation
    whole = estimator.whole
    tested = replace(whole, moments=second_moments(seen.coordinates - whole.offset))
    signals = whole.moments @ (observation / row_norms(observation)[:, None]).T
    order = qr(signals, mode="r", pivoting=True)[1]
    counts = np.unique(np.linspace(1, len(order), min(len(order), 36)).round().astype(np.intp))
    errors = np.full((len(counts), min(len(whole.modes), len(order))), np.inf)
    for row, count in zip(errors, counts, strict=True):
        found = tested.expected_errors(
            observation[order[:count]], estimator.noise[order[:count]], [0.0]
        )
        row[: len(found)] = np.hypot(found[:, 0], root_mean_square(seen.remainders))
    return counts, np.where(np.isfinite(errors), errors, np.nan)


@dataclass(frozen=True)
class RecoveryBenchmark:
    """A sample estimate of σ: the largest distance between two states whose observations agree.

    No method has a worst-case error δ outside [σ/2, σ], for observations known to this tolerance.
    More samples can only raise σ.

    tolerance: on ‖P_W (u − v)‖. pairs: how many agreed.
    """

    sigma: float
    tolerance: float
    pairs: int


def optimal_recovery(
    estimator: Estimator,
    states: ArrayLike | Snapshots | Projection,
    tolerance: float = 0.05,
    *,
    most: int = 20_000,
    executor: Executor = INLINE,
) -> RecoveryBenchmark:
    """σ over the pairs of the first `most` states, at `tolerance` times the typical ‖P_W u‖."""
    from scipy.spatial.distance import cdist

    coordinates = observe(estimator, states, executor).coordinates[:most]
    observed = coordinates @ Observer(estimator.observation, estimator.noise).basis.T
    radius = tolerance * float(root_mean_square(row_norms(observed)))
    # Sorted along one direction, a state can agree only with those in a short window after it.
    along = observed @ np.linalg.svd(second_moments(observed - observed.mean(axis=0)))[2][0]
    order = np.argsort(along)
    coordinates, observed, along = coordinates[order], observed[order], along[order]
    sigma, pairs = 0.0, 0
    for rows in batches(len(order), 128):
        window = slice(rows.start, int(np.searchsorted(along, along[rows][-1] + radius, "right")))
        agree = np.triu(cdist(observed[rows], observed[window]) <= radius, 1)
        sigma = max(
            sigma, float(cdist(coordinates[rows], coordinates[window]).max(where=agree, initial=0))
        )
        pairs += int(agree.sum())
    return RecoveryBenchmark(sigma, radius, pairs)
