"""The strong greedy algorithm, in a few passes rather than one for each pick.

The picks are first guessed by running the greedy on the snapshots' coordinates in a small space.
One pass then measures the true error of every snapshot for every n, which confirms the guesses up to
the first wrong one and supplies the right pick there. Its coordinates make the next guess sharper.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import ROUND_OFF, Array, row_norms
from romkit.errors import InputError
from romkit.linear.basis import Basis, Stop, all_zero, check_target, report_stop
from romkit.parallel import INLINE, Executor
from romkit.snapshots.passes import Projection, project, sketch
from romkit.snapshots.sets import Snapshots

_LOOKAHEAD = 64  # picks guessed at a time, where only a tolerance is given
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
) -> Basis:
    """The spaces Vₙ = span(u₁, …, uₙ), where uₙ is the snapshot farthest from Vₙ₋₁.

    tolerance: stop once the worst error, over the largest norm, is below it.
    gamma: the tutorial's weak form, which accepts a snapshot at γ times the largest distance.
    guide: a basis of these same snapshots, such as their POD. It saves two passes.
    """
    check_target(size, tolerance)
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must lie in (0, 1], not {gamma}.")
    snapshots = Snapshots.of(snapshots, product)
    inner, limit = snapshots.product, min(size or len(snapshots), len(snapshots), snapshots.dim)
    lookahead = limit if tolerance is None else min(limit, _LOOKAHEAD)
    if guide is None or guide.training is None:
        samples = sketch(snapshots, min(lookahead + 10, len(snapshots) + 2), seed, executor)
        seen = project(snapshots, inner.span(samples), executor)
    elif len(guide.training.remainders) == len(snapshots):
        seen = guide.training
    else:
        raise InputError("The guide was built from other snapshots than these.")
    scale, enclosing = float(seen.norms.max()), seen.basis
    if scale == 0:
        raise all_zero()
    floor = max(ROUND_OFF, tolerance or 0.0) * scale

    confirmed: list[int] = []
    helpers = np.empty((0, snapshots.dim))
    while True:
        guesses = _guess(seen, confirmed, min(len(confirmed) + lookahead, limit), floor)
        modes, kept = inner.gram_schmidt(snapshots.take(guesses), tolerance=0.1 * ROUND_OFF)
        picks = [guesses[index] for index in kept]
        # Where the guide holds every snapshot to round-off, the guesses need no second chance.
        if confirmed or seen.remainders.max() > 10 * floor:
            extra = inner.span(np.vstack([enclosing, helpers]), against=modes)
        else:
            extra = helpers
        seen = project(snapshots, np.vstack([modes, extra]), executor)
        errors = seen.errors()[:, : len(picks) + 1]
        worst = errors.max(axis=0)
        right = errors[picks, range(len(picks))] >= gamma * worst[:-1] - _TIE * scale
        count = int(np.append(right & (worst[:-1] > floor), False).argmin())
        if count == limit or worst[count] <= floor or count < len(confirmed):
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
    )
    return report_stop(found, size, tolerance)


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
