"""Optimal recovery: the best that any method could do with these sensors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_count, require_kind
from romkit.inputs.arrays import Array, batches, root_mean_square, row_norms
from romkit.inverse.assessment import observe
from romkit.inverse.background import second_moments
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import Observer
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows
from romkit.snapshots.by_slices import sliced_like, states_at
from romkit.snapshots.projection import Projection
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots, in_space

_MOST_READ = 2000  # states that are read whole, for the true distances between them,
_READ_VALUES = 2**25  # if they have no more values than this
_CLOSE = 1.001  # an upper bound within this factor of the lower one needs no reading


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
    states: ArrayLike | Snapshots,
    agreement: float = 0.05,
    *,
    most: int = 20_000,
    executor: Executor = INLINE,
) -> RecoveryBenchmark:
    """σ over the pairs of the first `most` states that agree to `agreement` times the typical ‖P_W u‖.

    Their coordinates and remainders bound each pair's distance from both sides. The states of the
    pairs that could be farthest are then read again, and measured whole.
    """
    require_kind("The estimator", estimator, Estimator, "make one with pbdw")
    require_count("The number of states", most)
    if not agreement >= 0:
        raise InputError(f"The agreement must not be negative, as {agreement} is.")
    snapshots = sliced_like(in_space(states, estimator.product), estimator.frame, executor)
    if len(snapshots) > most:
        snapshots = snapshots.select(np.arange(most))
    seen = observe(estimator, snapshots, executor)
    origin = 0.0 if estimator.origin is None else estimator.origin
    observed = (seen.coordinates - origin) @ Observer(
        estimator.observation, estimator.noise
    ).basis.T
    radius = agreement * float(root_mean_square(row_norms(observed)))

    sigma, uppers, pairs = _bounds(seen, observed, radius)
    room = max(min(_MOST_READ, _READ_VALUES // snapshots.dim), 2)
    open_rows = np.argsort(-uppers, kind="stable")[: min(room, (uppers > _CLOSE * sigma).sum())]
    if len(open_rows) > 1:
        whole = states_at(snapshots, open_rows, executor)
        sigma = max(sigma, _farthest(estimator.product, whole, observed[open_rows], radius))
    return RecoveryBenchmark(sigma, radius, pairs)


def _bounds(seen: Projection, observed: Array, radius: float) -> tuple[float, Array, int]:
    """A lower bound on σ; an upper one for the pairs of each state; and the number of pairs."""
    from scipy.spatial.distance import cdist

    # Sorted along one direction, a state can agree only with those in a short window after it.
    along = observed @ np.linalg.svd(second_moments(observed - observed.mean(axis=0)))[2][0]
    order = np.argsort(along)
    coordinates, remainders = seen.coordinates[order], seen.remainders[order]
    observed, along = observed[order], along[order]
    lower, uppers, pairs = 0.0, np.zeros(len(order)), 0
    for rows in batches(len(order), 128):
        window = slice(rows.start, int(np.searchsorted(along, along[rows][-1] + radius, "right")))
        agree = np.triu(cdist(observed[rows], observed[window]) <= radius, 1)
        squares = cdist(coordinates[rows], coordinates[window], "sqeuclidean")[agree]
        first, second = (rows.start + each for each in np.nonzero(agree))
        lower = (squares + (remainders[first] - remainders[second]) ** 2).max(initial=lower)
        for ends in (first, second):
            np.maximum.at(uppers, ends, squares + (remainders[first] + remainders[second]) ** 2)
        pairs += len(squares)
    return float(np.sqrt(lower)), np.sqrt(uppers[np.argsort(order)]), pairs


def _farthest(product: InnerProduct, states: Rows, observed: Array, radius: float) -> float:
    """The largest distance between two of these states whose observations agree."""
    from scipy.spatial.distance import cdist

    states = states - np.full(len(states), 1 / len(states)) @ states
    gram = product.inner(states, states)
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    return float(np.sqrt(squares.max(where=cdist(observed, observed) <= radius, initial=0.0)))
