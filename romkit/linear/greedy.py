"""The strong greedy algorithm, in a few passes rather than one for each pick.

The picks are first guessed by running the greedy on the snapshots' coordinates in a small space.
One pass then measures the true error of every snapshot for every n, which confirms the guesses up to
the first wrong one and supplies the right pick there. Its coordinates make the next guess sharper.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import ROUND_OFF, Array, leading_true, row_norms
from romkit.linear.basis import Basis, Stop, handed_over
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
_NOISE_MARGIN = 2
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
    """The spaces Vₙ = span(u₁, …, uₙ), where uₙ is the snapshot farthest from Vₙ₋₁.

    size: the most modes to keep.
    tolerance: stop once the worst error, over the largest norm, is below it.
    gamma: the tutorial's weak form, which accepts a snapshot at γ times the largest distance.
    product, centre: as for `pod`.
    guide: a basis of these same snapshots, such as their POD. It saves two passes.
    """
    target, given = Truncation(size, tolerance), Snapshots.of(snapshots, product)
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must lie in (0, 1], not {gamma}.")
    snapshots = sliced_if_large(given, target.vectors(len(given)), executor)
    snapshots, mean, rounding = centred(snapshots, centre, executor)
    if guide is not None and (guide.mean is None) != (mean is None):
        guide = None  # it describes other differences
    inner, limit = snapshots.product, target.limit(min(len(snapshots), snapshots.dim))
    lookahead = limit if tolerance is None else min(limit, _LOOKAHEAD)
    seen = _first_look(snapshots, guide, lookahead, seed, executor)
    scale, enclosing = float(seen.norms.max()), seen.basis
    floor = max(max(ROUND_OFF, tolerance or 0.0) * scale, rounding)
    if scale <= floor:
        raise all_zero()

    confirmed: list[int] = []
    if snapshots.slicing:
        enclosing = on_slices(enclosing, slicing_of(snapshots, executor))
    else:
        enclosing = np.asarray(enclosing)
    helpers = enclosing[:0]
    while True:
        guesses = _guess(seen, confirmed, min(len(confirmed) + lookahead, limit), floor)
        modes, kept = in_order(inner, states_at(snapshots, guesses, executor), 0.1 * ROUND_OFF)
        picks = [guesses[index] for index in kept]
        # Where the guide holds every snapshot to round-off, the guesses need no second chance.
        if confirmed or seen.remainders.max() > 10 * floor:
            helpers = span(inner, stacked([enclosing, helpers]), against=modes)
        seen = project(snapshots, stacked([modes, helpers]), executor)

        errors = seen.errors()[:, : len(picks) + 1]
        worst = errors.max(axis=0)
        right = errors[picks, range(len(picks))] >= gamma * worst[:-1] - _TIE * scale
        right[: len(confirmed)] = True  # rounding must not reopen what an earlier pass has proved
        # What is left of a snapshot that was picked shows the product's own rounding.
        is_real = worst > np.maximum(floor, _NOISE_MARGIN * np.triu(errors[picks], 1).max(axis=0))
        count = leading_true(right & is_real[:-1])
        is_dependent = picks[: len(confirmed)] != confirmed  # the farthest one is in the space
        if count == limit or not is_real[count] or is_dependent:
            break
        confirmed, helpers = [*picks[:count], int(errors[:, count].argmax())], modes[count:]

    stop: Stop = "size" if count == size else "rank"
    if tolerance is not None and worst[count] <= tolerance * scale:
        stop = "tolerance"
    found = Basis(
        method="greedy",
        modes=modes[:count],
        product=inner,
        stop=stop,
        geometry=snapshots.geometry,
        training=seen,
        picks=np.array(picks[:count]),
        mean=mean,
    )
    return target.report(handed_over(found, given))


def _first_look(
    snapshots: Snapshots, guide: Basis | None, count: int, seed: int, executor: Executor
) -> Projection:
    """The snapshots in a space that is good enough to guess `count` picks in."""
    if guide is None or guide.training is None:
        effort = {"oversampling": 10, "power_iterations": 0, "seed": seed}
        return RangeFinder(snapshots, Truncation(count), **effort, executor=executor).projection()
    if len(guide.training.remainders) != len(snapshots):
        raise InputError("The guide was built from other snapshots than these.")
    return guide.training


def _guess(seen: Projection, confirmed: list[int], count: int, floor: float) -> list[int]:
    """The greedy on the coordinates, as if the remainders were orthogonal to one another."""
    width = seen.coordinates.shape[1]
    residuals: Array = np.pad(seen.coordinates, ((0, 0), (0, count)))
    remainders, picks = seen.remainders.copy(), list(confirmed)
    for step in range(count):
        errors = np.hypot(row_norms(residuals), remainders)
        if step == len(picks):
            if errors.max() <= floor:
                break
            picks.append(int(errors.argmax()))
        pick = picks[step]
        residuals[pick, width + step], remainders[pick] = remainders[pick], 0.0
        if errors[pick] > 0:
            direction = residuals[pick] / errors[pick]
            residuals -= np.outer(residuals @ direction, direction)
    return picks
