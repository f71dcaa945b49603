"""The strong greedy algorithm, in a few passes rather than one for each pick.

The picks are first guessed by running the greedy on the snapshots' coordinates in a small space.
One pass then measures the true error of every snapshot for every n, which confirms the guesses up to
the first wrong one and supplies the is_right pick there. Its coordinates make the next guess sharper.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import ROUND_OFF, Array, leading_true, row_norms
from romkit.linear.basis import Basis, Stop, detached_from_workers
from romkit.linear.centring import centred
from romkit.linear.range_finder import RangeFinder
from romkit.linear.truncation import Truncation, all_zero
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import on_slices, stacked
from romkit.snapshots.by_slices import sliced_if_large, slicing_of, states_at
from romkit.snapshots.projection import Projection, project
from romkit.space.orthonormal import in_order, span
from romkit.space.sets import Snapshots

_LOOKAHEAD = 64  # picks guessed at a time, where only a tolerance is given
_NOISE_MARGIN = 2  # an error counts if it is this many times what is left of the picked snapshots
_DEPENDENT = 0.1 * ROUND_OFF  # the tolerance below which a guess adds nothing to the earlier ones
_NEAR_FLOOR = 10  # a guide whose remainders are within this many floors holds every snapshot
_OVERSAMPLING = 10  # random samples beyond the number of picks to guess
_TIE = 2e-15  # errors that differ by less, relative to the largest norm, are equal


def greedy(
    snapshots: ArrayLike | Snapshots,
    size: int | None = None,
    *,
    tolerance: float | None = None,
    gamma: float = 1.0,
    product: Any = None,
    guide: Basis | None = None,
    seed: int = 0,
    executor: Executor = INLINE,
    centre: bool = False,
) -> Basis:
    """The greedy algorithm: Vₙ = span(u₁, …, uₙ), where uₙ is the snapshot farthest from Vₙ₋₁.

    Parameters
    ----------
    snapshots : array_like (K, N) or Snapshots
        The states to pick from. They are read a few times in all, not once for each pick.
    size : int, optional
        The most modes to keep.
    tolerance : float, optional
        Stop once the worst error, over the largest norm, is below it.
    gamma : float
        The γ in (0, 1] of the tutorial's weak form, which accepts a snapshot at γ times the
        largest distance.
    product : InnerProduct, matrix or weights, optional
        By default the snapshots' own, or the Euclidean one.
    guide : Basis, optional
        A basis of these same snapshots, such as that of `pod`. It saves two passes.
    seed : int
        Fixes the random sketch in which the picks are first guessed.
    executor : Executor
        Where the snapshots are read.
    centre : bool
        Whether to take the mean out first, as for `pod`.

    Returns
    -------
    Basis
        The picked snapshots, orthonormalized in order. Their rows are its `picks`.

    Raises
    ------
    InputError
        If neither a size nor a tolerance is given, `gamma` is out of range, the guide was built
        from another number of snapshots, or there is nothing to approximate.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.2.

    Examples
    --------
    >>> import romkit
    >>> states = [[3.0, 0.0, 0.0], [4.0, 1.0, 0.0], [0.0, 0.0, 2.0]]
    >>> romkit.greedy(states, 2).picks.tolist()  # the longest, then the farthest from its line
    [1, 2]
    """
    target = Truncation(size, tolerance)
    given = Snapshots.of(snapshots, product)
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must lie in (0, 1], not {gamma}.")
    snapshots = sliced_if_large(given, target.vectors(len(given)), executor)
    snapshots, mean, rounding = centred(snapshots, centre, executor)
    if guide is not None and (guide.mean is None) != (mean is None):
        guide = None  # it describes other differences
    inner = snapshots.product
    limit = target.limit(min(len(snapshots), snapshots.dim))
    lookahead = limit if tolerance is None else min(limit, _LOOKAHEAD)
    projection = _initial_projection(snapshots, guide, lookahead, seed, executor)
    scale = float(projection.norms.max())
    guide_space = projection.basis
    floor = max(max(ROUND_OFF, tolerance or 0.0) * scale, rounding)
    if scale <= floor:
        raise all_zero()

    confirmed: list[int] = []
    if snapshots.slicing:
        guide_space = on_slices(guide_space, slicing_of(snapshots, executor))
    else:
        guide_space = np.asarray(guide_space)
    complement = guide_space[:0]  # directions beyond the modes, which sharpen the next guess
    while True:
        # Guess the next picks, and measure every snapshot against them in one pass.
        guesses = _guess_picks(projection, confirmed, min(len(confirmed) + lookahead, limit), floor)
        modes, kept = in_order(inner, states_at(snapshots, guesses, executor), _DEPENDENT)
        picks = [guesses[index] for index in kept]
        # Where the guide holds every snapshot to round-off, the guesses need no second chance.
        if confirmed or projection.remainders.max() > _NEAR_FLOOR * floor:
            complement = span(inner, stacked([guide_space, complement]), against=modes)
        projection = project(snapshots, stacked([modes, complement]), executor)

        # Keep the guesses up to the first that was not the farthest snapshot.
        errors = projection.errors()[:, : len(picks) + 1]
        worst = errors.max(axis=0)
        is_right = errors[picks, range(len(picks))] >= gamma * worst[:-1] - _TIE * scale
        is_right[: len(confirmed)] = (
            True  # rounding must not reopen what an earlier pass has proved
        )
        # What is left of a snapshot that was picked shows the product's own rounding.
        noise = np.triu(errors[picks], 1).max(axis=0)
        above_noise = worst > np.maximum(floor, _NOISE_MARGIN * noise)
        count = leading_true(is_right & above_noise[:-1])
        is_dependent = picks[: len(confirmed)] != confirmed  # the farthest one is in the space
        if count == limit or not above_noise[count] or is_dependent:
            break
        confirmed = [*picks[:count], int(errors[:, count].argmax())]
        complement = modes[count:]

    stop: Stop = "size" if count == size else "rank"
    if tolerance is not None and worst[count] <= tolerance * scale:
        stop = "tolerance"
    basis = Basis(
        method="greedy",
        modes=modes[:count],
        product=inner,
        stop=stop,
        geometry=snapshots.geometry,
        training=projection,
        picks=np.array(picks[:count]),
        mean=mean,
    )
    return target.report(detached_from_workers(basis, given))


def _initial_projection(
    snapshots: Snapshots, guide: Basis | None, count: int, seed: int, executor: Executor
) -> Projection:
    """The snapshots in a space that is good enough to guess `count` picks in."""
    if guide is None or guide.training is None:
        finder = RangeFinder(
            snapshots,
            Truncation(count),
            _OVERSAMPLING,
            power_iterations=0,
            seed=seed,
            executor=executor,
        )
        return finder.projection()
    if len(guide.training.remainders) != len(snapshots):
        raise InputError("The guide was built from other snapshots than these.")
    return guide.training


def _guess_picks(
    projection: Projection, confirmed: list[int], count: int, floor: float
) -> list[int]:
    """The greedy on the coordinates, as if the remainders were orthogonal to one another."""
    width = projection.coordinates.shape[1]
    residuals: Array = np.pad(projection.coordinates, ((0, 0), (0, count)))
    remainders = projection.remainders.copy()
    picks = list(confirmed)
    for step in range(count):
        errors = np.hypot(row_norms(residuals), remainders)
        if step == len(picks):
            if errors.max() <= floor:
                break
            picks.append(int(errors.argmax()))
        pick = picks[step]
        # The pick's remainder becomes a coordinate along a new axis of its own.
        residuals[pick, width + step] = remainders[pick]
        remainders[pick] = 0.0
        if errors[pick] > 0:
            direction = residuals[pick] / errors[pick]
            residuals -= np.outer(residuals @ direction, direction)
    return picks
