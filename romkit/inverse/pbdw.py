"""Building a PBDW estimator, and measuring it against n."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, row_norms
from romkit.errors import InputError
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import SMALLEST_BETA, Background, Observer
from romkit.inverse.sensors import Sensors
from romkit.linear.basis import Basis, ErrorCurve
from romkit.parallel import INLINE, Executor
from romkit.snapshots.passes import project
from romkit.snapshots.sets import Snapshots

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PbdwErrors:
    """β, the error of the estimates, and the tutorial's bounds on it, for n = 1, 2, …"""

    beta: Array
    error: ErrorCurve
    lower: ErrorCurve
    upper: ErrorCurve


def check_size(n: int | None, sensors: int) -> None:
    """Refuse an n that these many sensors cannot determine."""
    if n is not None and not 1 <= n <= sensors:
        raise InputError(
            f"PBDW needs 1 ≤ n ≤ m, but n = {n} and there are m = {sensors} sensors: with more "
            "modes than sensors, β is zero."
        )


def pbdw(
    basis: Basis,
    sensors: Sensors,
    train: ArrayLike | Snapshots,
    *,
    n: int | None = None,
    executor: Executor = INLINE,
) -> Estimator:
    """The estimator on the first n modes; by default, the n of least average error on `train`."""
    check_size(n, len(sensors))
    inner = basis.product
    frame = np.vstack(
        [basis.modes, inner.span(sensors.observation_space(inner), against=basis.modes)]
    )
    observation, noise = sensors.read(frame).T, np.zeros(len(sensors))
    seen = project(Snapshots.of(train, inner), frame, executor)
    background = Background.linear(seen.coordinates, len(basis))
    best, _ = background.best_setting(observation, noise, n)
    if best < (n or 1):
        raise InputError(
            f"PBDW with n = {n or 1} is not defined: the basis has {len(basis)} modes, and the "
            f"sensors can tell only the first {best} apart (β is zero beyond). Move or add sensors."
        )
    return Estimator(frame, inner, observation, background, best)


def pbdw_errors(
    estimator: Estimator, test: ArrayLike | Snapshots, *, executor: Executor = INLINE
) -> PbdwErrors:
    """‖u − P_Ṽₙ u‖ ≤ ‖u − Aₙ(P_W u)‖ ≤ ‖u − P_Ṽₙ u‖ / β over `test`, for every n ≤ m."""
    seen = project(Snapshots.of(test, estimator.product), estimator.frame, executor)
    observation, background = estimator.observation, estimator.background
    observer = Observer(observation, np.zeros(len(observation)))
    readings = seen.coordinates @ observation.T
    betas, errors, lower = [], [], []
    for n in range(1, min(len(background.modes), len(observation)) + 1):
        recovery = background.recovery(observer, n)
        if recovery.beta <= SMALLEST_BETA:
            log.warning(f"β is zero from n = {n} on: the sensors cannot see that mode.")
            break
        betas.append(recovery.beta)
        errors.append(np.hypot(row_norms(seen.coordinates - recovery(readings)), seen.remainders))
        lower.append(np.hypot(recovery.distances(seen.coordinates), seen.remainders))
    beta, distances = np.array(betas), np.array(lower).T
    return PbdwErrors(beta, *map(ErrorCurve.of, (np.array(errors).T, distances, distances / beta)))
