"""How good an estimator is: its errors against n and m."""

from __future__ import annotations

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
from romkit.printing import Brief
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import Projection
from romkit.space.sets import Snapshots, in_space

log = logging.getLogger(__name__)

_MOST_COUNTS = 36  # values of m in an error map


@dataclass(frozen=True, eq=False)
class PbdwErrors(Brief):
    """The errors of a PBDW estimator on a test set, with β and the bounds, for n = 1, 2, ….

    Attributes
    ----------
    beta : ndarray
        The stability constant β(Vₙ, W_m) for each n; the least, where there are several cells.
    error : ErrorCurve
        The errors of the estimates, with the penalty chosen for each n.
    plain : ErrorCurve
        The errors with no penalty.
    lower : ErrorCurve or None
        The distance to Ṽₙ = Vₙ ⊕ (W_m ∩ Vₙ^⊥). None where there are several cells.
    upper : ErrorCurve or None
        That distance over β, plus the shift that the noise and the penalty cause. None likewise.
    chosen : ndarray (K,)
        The error of each state, at the estimator's own n and penalty.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> errors = romkit.pbdw_errors(estimator, train)
    >>> errors.beta.shape, errors.chosen.shape
    ((4,), (30,))
    >>> bool(errors.beta[-1] < errors.beta[0])  # more modes are harder to observe
    True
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
    """Measure a PBDW estimator and its error bounds on test states, for every n ≤ m that it has.

    With exact readings and Ṽₙ = Vₙ ⊕ (W_m ∩ Vₙ^⊥), the bounds are

        ‖u − P_Ṽₙ u‖ ≤ ‖u − Aₙ(P_W u)‖ ≤ ‖u − P_Ṽₙ u‖ / β(Vₙ, W_m).

    Parameters
    ----------
    estimator : Estimator
        One that `pbdw` made.
    test : array_like (K, N) or Snapshots
        The true states. Their readings get Gaussian noise of the estimator's level.
    seed : int
        What fixes that noise.
    executor : Executor
        Where the states are read.

    Returns
    -------
    PbdwErrors
        The errors, β and the bounds. They end, with a note, where β becomes zero.

    Raises
    ------
    InputError
        If the states do not belong to the estimator's space.

    References
    ----------
    Mula and Somacal's tutorial, section 3.4.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> test = problem.snapshots(problem.parameters.sample(5, seed=1))
    >>> errors = romkit.pbdw_errors(estimator, test)
    >>> bool(errors.lower.worst[-1] <= errors.error.worst[-1] <= errors.upper.worst[-1])
    True
    """
    projection = observe(estimator, test, executor)
    observation = estimator.observation
    noise = estimator.noise
    cells = estimator.cells
    exact = projection.coordinates @ observation.T
    readings = exact + noise * np.random.default_rng([seed, 3]).normal(size=exact.shape)

    def estimates(settings: Iterable[Setting]) -> Array:
        return replace(estimator, settings=tuple(settings)).encode(readings)

    def errors_of(found: Array) -> Array:
        return np.hypot(row_norms(projection.coordinates - found), projection.remainders)

    observer = Observer(observation, noise)
    betas = []
    columns = []  # for each n: each state's error, error with no penalty, and two bounds
    by_n = list(_settings_by_n(estimator))
    for settings in by_n:
        found = estimates(settings)
        plain = estimates((n, 0.0) for n, _ in settings) if noise.any() else found
        maps = [cell.recovery(observer, n) for cell, (n, _) in zip(cells, settings, strict=True)]
        betas.append(max(min(each.beta for each in maps), SMALLEST_BETA))
        lower = np.hypot(maps[0].distances(projection.coordinates), projection.remainders)
        shift = row_norms(found - maps[0](exact)) if noise.any() else 0.0
        upper = lower / betas[-1] + shift
        columns.append([errors_of(found), errors_of(plain), lower, upper])
    errors, plain_errors, lower_bounds, upper_bounds = np.array(columns).transpose(1, 2, 0)
    return PbdwErrors(
        beta=np.array(betas),
        error=measured(errors, projection, map(estimates, by_n), estimator.origin),
        plain=ErrorCurve.of(plain_errors),
        lower=ErrorCurve.of(lower_bounds) if len(cells) == 1 else None,
        upper=ErrorCurve.of(upper_bounds) if len(cells) == 1 else None,
        chosen=errors_of(estimates(estimator.settings)),
    )


def _settings_by_n(estimator: Estimator) -> Iterator[list[Setting]]:
    """For n = 1, 2, …: in each cell, that n or the largest it can observe, and the best penalty."""
    noise = estimator.noise
    penalties = penalties_for(estimator.noise)
    expected = [
        cell.expected_errors(estimator.observation, noise, penalties) for cell in estimator.cells
    ]
    observable = [errors[np.isfinite(errors[:, 0])] for errors in expected]
    largest = max(map(len, observable))
    if largest < max(map(len, expected)):
        log.warning(f"β is zero from n = {largest + 1} on: the sensors cannot see that mode.")
    for n in range(1, largest + 1):
        rows = [errors[:n] for errors in observable]
        yield [
            (len(each), penalties[first_least(each[-1])]) if len(each) else (0, 0.0)
            for each in rows
        ]


def error_map(
    estimator: Estimator, test: ArrayLike | Snapshots | Projection, *, executor: Executor = INLINE
) -> tuple[Indices, Array]:
    """The average error of PBDW against both the number of sensors m and the dimension n.

    It is that of PBDW with one background and no penalty, at the estimator's noise level. Sensors
    join in the order in which they best tell the modes apart, by pivoted QR.

    Parameters
    ----------
    estimator : Estimator
        One that `pbdw` made.
    test : array_like (K, N) or Snapshots
        The true states.
    executor : Executor
        Where the states are read.

    Returns
    -------
    counts : ndarray of int
        At most 36 values of m, spread evenly from 1 to the number of sensors.
    errors : ndarray
        The root mean square error for each of those (rows) and n = 1, 2, … (columns). It is NaN
        where n > m, or β is zero.

    Raises
    ------
    InputError
        If the states do not belong to the estimator's space.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> counts, errors = romkit.error_map(estimator, train)
    >>> counts.tolist(), errors.shape
    ([1, 2, 3, 4, 5, 6, 7, 8, 9], (9, 4))
    >>> float(errors[0, 1])  # one sensor cannot determine two modes
    nan
    """
    projection = observe(estimator, test, executor)
    observation = estimator.observation
    whole = estimator.whole
    tested = whole.measured_on(projection.coordinates)
    signals = whole.moments @ (observation / row_norms(observation)[:, None]).T
    order = qr(signals, mode="r", pivoting=True)[1]
    counts = np.unique(
        np.linspace(1, len(order), min(len(order), _MOST_COUNTS)).round().astype(np.intp)
    )
    errors = np.full((len(counts), min(len(whole.modes), len(order))), np.inf)
    for row, count in zip(errors, counts, strict=True):
        used = order[:count]
        found = tested.expected_errors(observation[used], estimator.noise[used], [0.0])
        row[: len(found)] = np.hypot(found[:, 0], root_mean_square(projection.remainders))
    return counts, np.where(np.isfinite(errors), errors, np.nan)
