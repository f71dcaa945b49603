"""Optimal recovery: the best that any method could do with these sensors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_count, require_kind
from romkit.inputs.arrays import Array, batches, root_mean_square, row_norms, some_rows
from romkit.inverse.assessment import observe
from romkit.inverse.background import second_moments
from romkit.inverse.estimator import Estimator
from romkit.inverse.recovery import Observer
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.slices.sliced import Rows
from romkit.snapshots.by_slices import sliced_like, states_at
from romkit.snapshots.projection import Projection
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots, in_space

_MOST_READ = 2000  # states that are read whole, for the true distances between them,
_READ_VALUES = 2**25  # if they have no more values than this
_CLOSE = 1.001  # an upper bound within this factor of the lower one needs no reading
_BATCH = 128  # states that are compared with their neighbours at once


@dataclass(frozen=True)
class RecoveryBenchmark(Brief):
    """A sample estimate of σ, the largest distance between two states whose observations agree.

    For observations known to this tolerance, the worst-case error δ of the best possible method
    lies in [σ/2, σ]. At a fixed tolerance, more samples can only raise σ.

    Attributes
    ----------
    sigma : float
        The estimate of σ, in the V norm. It is 0 if no pair agreed.
    tolerance : float
        The largest ‖P_W (u − v)‖ at which two states u and v count as agreeing.
    pairs : int
        How many pairs agreed.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> benchmark = romkit.optimal_recovery(estimator, train, agreement=100)
    >>> benchmark.pairs  # at so loose a tolerance, all 30 · 29 / 2 of them
    435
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
    """Estimate the error that no method of state estimation can avoid with these sensors.

    That error is at least σ/2, where σ = max ‖u − v‖ over the states with ‖P_W (u − v)‖ below a
    tolerance. The states' coordinates and remainders bound each pair's distance from both sides.
    The states of the pairs that could be farthest are then read again, and measured whole.

    Parameters
    ----------
    estimator : Estimator
        It gives the observation space W_m and the inner product.
    states : array_like (K, N) or Snapshots
        A sample of the solution manifold.
    agreement : float
        The tolerance, as a share of the root mean square of ‖P_W u‖. If the estimator's basis is
        centred, u is counted from its mean.
    most : int
        Of more states than this, so many are drawn at random.
    executor : Executor
        Where the states are read.

    Returns
    -------
    RecoveryBenchmark
        σ, the absolute tolerance, and the number of pairs that agreed.

    Raises
    ------
    InputError
        If the agreement is negative, or the states do not belong to the estimator's space.

    References
    ----------
    Mula and Somacal's tutorial, section 3.1.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> tight = romkit.optimal_recovery(estimator, train, agreement=0.2)
    >>> loose = romkit.optimal_recovery(estimator, train, agreement=0.5)
    >>> 0 < tight.sigma < loose.sigma
    True
    """
    require_kind("The estimator", estimator, Estimator, "make one with pbdw")
    require_count("The number of states", most)
    if not agreement >= 0:
        raise InputError(f"The agreement must not be negative, as {agreement} is.")
    snapshots = sliced_like(in_space(states, estimator.product), estimator.frame, executor)
    if len(snapshots) > most:
        snapshots = snapshots.select(some_rows(len(snapshots), most))
    projection = observe(estimator, snapshots, executor)
    origin = 0.0 if estimator.origin is None else estimator.origin
    observer = Observer(estimator.observation, estimator.noise)
    observed = (projection.coordinates - origin) @ observer.basis.T
    radius = agreement * float(root_mean_square(row_norms(observed)))

    sigma, uppers, pairs = _bounds(projection, observed, radius)
    most_read = max(min(_MOST_READ, _READ_VALUES // snapshots.dim), 2)
    count = min(most_read, (uppers > _CLOSE * sigma).sum())
    undecided = np.argsort(-uppers, kind="stable")[:count]
    if len(undecided) > 1:
        whole = states_at(snapshots, undecided, executor)
        sigma = max(sigma, _largest_distance(estimator.product, whole, observed[undecided], radius))
    return RecoveryBenchmark(sigma, radius, pairs)


def _bounds(projection: Projection, observed: Array, radius: float) -> tuple[float, Array, int]:
    """A lower bound on σ; an upper one for the pairs of each state; and the number of pairs."""
    from scipy.spatial.distance import cdist

    # Sorted along one direction, a state can agree only with those in a short window after it.
    principal_axis = np.linalg.svd(second_moments(observed - observed.mean(axis=0))).Vh[0]
    along = observed @ principal_axis
    order = np.argsort(along)
    coordinates, remainders = projection.coordinates[order], projection.remainders[order]
    observed, along = observed[order], along[order]
    lower = 0.0  # both bounds are squared until the end
    uppers = np.zeros(len(order))
    pairs = 0
    for rows in batches(len(order), _BATCH):
        window = slice(rows.start, int(np.searchsorted(along, along[rows][-1] + radius, "right")))
        agree = np.triu(cdist(observed[rows], observed[window]) <= radius, 1)
        squares = cdist(coordinates[rows], coordinates[window], "sqeuclidean")[agree]
        first, second = (rows.start + each for each in np.nonzero(agree))
        lower = (squares + (remainders[first] - remainders[second]) ** 2).max(initial=lower)
        for ends in (first, second):
            np.maximum.at(uppers, ends, squares + (remainders[first] + remainders[second]) ** 2)
        pairs += len(squares)
    return float(np.sqrt(lower)), np.sqrt(uppers[np.argsort(order)]), pairs


def _largest_distance(product: InnerProduct, states: Rows, observed: Array, radius: float) -> float:
    """The largest distance between two of these states whose observations agree."""
    from scipy.spatial.distance import cdist

    states = states - np.full(len(states), 1 / len(states)) @ states
    gram = product.inner(states, states)
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    return float(np.sqrt(squares.max(where=cdist(observed, observed) <= radius, initial=0.0)))
