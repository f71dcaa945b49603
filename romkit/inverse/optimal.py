"""Optimal recovery: the best that any method could do with these sensors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import batches, root_mean_square, row_norms
from romkit.errors import InputError, require_count
from romkit.inverse.assessment import observe
from romkit.inverse.background import second_moments
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import Observer
from romkit.parallel import INLINE, Executor
from romkit.snapshots.projection import Projection
from romkit.snapshots.sets import Snapshots


@dataclass(frozen=True)
class RecoveryBenchmark:
    """A sample estimate `sigma` of σ: the largest distance between two states whose observations agree.

    No method has a worst-case error δ outside [σ/2, σ], for observations known to this tolerance.
    More samples can only raise σ.

    tolerance: on ‖P_W (u − v)‖.
    pairs: how many agreed.
    """

    sigma: float
    tolerance: float
    pairs: int


def optimal_recovery(
    estimator: Estimator,
    states: ArrayLike | Snapshots | Projection,
    agreement: float = 0.05,
    *,
    most: int = 20_000,
    executor: Executor = INLINE,
) -> RecoveryBenchmark:
    """σ over the pairs of the first `most` states that agree to `agreement` times the typical ‖P_W u‖."""
    from scipy.spatial.distance import cdist

    require_count("The number of states", most)
    if not agreement >= 0:
        raise InputError(f"The agreement must not be negative, as {agreement} is.")
    coordinates = observe(estimator, states, executor).coordinates[:most]
    observed = coordinates @ Observer(estimator.observation, estimator.noise).basis.T
    radius = agreement * float(root_mean_square(row_norms(observed)))
    # Sorted along one direction, a state can agree only with those in a short window after it.
    along = observed @ np.linalg.svd(second_moments(observed - observed.mean(axis=0)))[2][0]
    order = np.argsort(along)
    coordinates, observed, along = coordinates[order], observed[order], along[order]
    sigma, pairs = 0.0, 0
    for rows in batches(len(order), 128):
        window = slice(rows.start, int(np.searchsorted(along, along[rows][-1] + radius, "right")))
        agree = np.triu(cdist(observed[rows], observed[window]) <= radius, 1)
        distances = cdist(coordinates[rows], coordinates[window])
        sigma = float(distances.max(where=agree, initial=sigma))
        pairs += int(agree.sum())
    return RecoveryBenchmark(sigma, radius, pairs)
