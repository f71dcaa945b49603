"""Proper orthogonal decomposition by an out-of-core randomized SVD, in the V inner product.

Halko, Martinsson and Tropp (2011). One pass sketches the range of the snapshots, and the next
projects them onto it. The SVD of those coordinates gives the modes; no correlation matrix is formed,
since it would square the condition number. More passes follow only where the spectrum needs them.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import ROUND_OFF, Array, root_mean_square
from romkit.linear.basis import Basis, Stop, all_zero, check_target, report_stop
from romkit.parallel import INLINE, Executor
from romkit.snapshots.passes import Projection, project, project_and_correlate, sketch
from romkit.snapshots.sets import Snapshots

_FIRST_GUESS = 32  # modes to start from, where only a tolerance is given
_SLOW_ACCURACY = 2e-3  # the relative change in the errors that is left on a slow spectrum


def pod(
    snapshots: ArrayLike | Snapshots,
    size: int | None = None,
    *,
    tolerance: float | None = None,
    product: Any = None,
    oversampling: int = 10,
    power_iterations: int = 8,
    seed: int = 0,
    executor: Executor = INLINE,
) -> Basis:
    """The spaces Vₙ that minimize the average error on the snapshots (K, N).

    size: the most modes to keep.
    tolerance: keep the fewest modes whose measured average error, over the average norm, is below it.
    product: an InnerProduct or its matrix; by default the snapshots' own, or the Euclidean one.
    power_iterations: the most that may be spent.
    """
    check_target(size, tolerance)
    arguments = size, tolerance, oversampling, power_iterations, seed, executor
    return report_stop(
        unreported_pod(Snapshots.of(snapshots, product), *arguments), size, tolerance
    )


def unreported_pod(
    snapshots: Snapshots,
    size: int | None,
    tolerance: float | None,
    oversampling: int,
    power_iterations: int,
    seed: int,
    executor: Executor,
) -> Basis:
    """`pod`, for a `size` that is only an upper limit, so that a lower rank is no news."""
    inner, largest = snapshots.product, min(len(snapshots), snapshots.dim)
    size_limit = min(size or largest, largest)
    guess = size_limit if tolerance is None else min(size_limit, _FIRST_GUESS)
    width = min(guess + oversampling, len(snapshots) + 2)
    known = None if tolerance else _from_a_sample(snapshots, width, guess, seed, executor)
    basis, slow = (known.basis, False) if known else _range(snapshots, width, guess, seed, executor)
    if not len(basis):
        raise all_zero()

    iterations = 0
    while True:
        correlate = slow and (iterations < power_iterations or tolerance is not None)
        if known:
            projection, known = known, None
        else:
            projection, correlation = project_and_correlate(snapshots, basis, executor, correlate)
        sigma, rotation = _svd(projection.coordinates)
        missed = float(root_mean_square(projection.remainders))
        tails = np.sqrt(
            np.cumsum(np.append(sigma, missed)[::-1] ** 2)[::-1]
        )  # errors at n = 0, 1, …
        count, stop = _rank(sigma, tails, size, tolerance)
        exhausted = missed <= ROUND_OFF * sigma[0] or len(basis) >= largest
        too_narrow = tolerance is not None and len(basis) < min(
            count + max(oversampling, 1), largest
        )
        if exhausted or not (too_narrow or _may_improve(sigma, missed, count)):
            break
        if iterations >= power_iterations and not too_narrow:
            break
        if not correlate:
            slow = True
            continue
        # The residuals of the singular triplets: what the next power iteration adds to each mode.
        live = sigma > ROUND_OFF * sigma[0]
        steps = (rotation[live] / (len(snapshots) * sigma[live, None] ** 2)) @ correlation
        if not too_narrow and _converged(inner.norms(steps[:count]), sigma, tails, missed):
            break
        if too_narrow or len(basis) < 2 * count:  # widening beats iterating on a slow spectrum
            added = inner.span(steps, against=basis)
            if not len(added):
                break
            basis = np.vstack([basis, added])
        else:
            basis = inner.span(rotation[live] @ basis + steps)
        iterations += not too_narrow

    modes = rotation @ basis
    signs = _signs(modes)
    modes *= signs[:, None]
    training = Projection(modes, projection.coordinates @ rotation.T * signs, projection.remainders)
    return Basis(
        method="pod",
        modes=modes[:count],
        product=inner,
        stop=stop,
        geometry=snapshots.geometry,
        training=training,
        singular_values=sigma[:count],
    )


def _range(
    snapshots: Snapshots, width: int, count: int, seed: int, executor: Executor
) -> tuple[Array, bool]:
    """An orthonormal basis of a sketch, and whether its spectrum foretells power iterations."""
    inner, samples = snapshots.product, sketch(snapshots, width, seed, executor)
    basis = inner.span(samples)
    if not width == len(basis) < min(len(snapshots), snapshots.dim):
        return basis, False
    sigma = np.asarray(np.linalg.svd(inner.inner(samples, basis), compute_uv=False), dtype=float)
    return basis, _may_improve(sigma, 3 * sigma[-1], count)


def _from_a_sample(
    snapshots: Snapshots, width: int, count: int, seed: int, executor: Executor
) -> Projection | None:
    """The projection on a sketch of only some snapshots, if it proves that to be enough.

    A fast decay shows in a few times `width` of them, which saves most of the first pass.
    """
    if len(snapshots) < 24 * width:
        return None
    starts = np.linspace(0, len(snapshots) - width, 8).astype(np.intp)
    sample = snapshots.select((starts[:, None] + np.arange(width)).ravel())
    basis, slow = _range(sample, width, count, seed, executor)
    if slow or not len(basis):
        return None
    projection = project(snapshots, basis, executor)
    sigma, missed = _svd(projection.coordinates)[0], float(root_mean_square(projection.remainders))
    enough = missed <= ROUND_OFF * sigma[0] or (
        count <= len(sigma) and not _may_improve(sigma, missed, count)
    )
    return projection if enough else None


def _svd(coordinates: Array) -> tuple[Array, Array]:
    """The singular values over √K, and all the right singular vectors as rows."""
    count, width = coordinates.shape
    _, sigma, rotation = np.linalg.svd(np.linalg.qr(coordinates, mode="r"))
    return np.pad(sigma, (0, width - len(sigma))) / np.sqrt(count), rotation


def _rank(
    sigma: Array, tails: Array, size: int | None, tolerance: float | None
) -> tuple[int, Stop]:
    rank = int(np.count_nonzero(sigma > ROUND_OFF * sigma[0]))
    if tolerance is not None:
        enough = np.flatnonzero(tails[: min(rank, size or rank) + 1] <= tolerance * tails[0])
        if len(enough):
            return int(enough[0]), "tolerance"
    return (size, "size") if size is not None and size <= rank else (rank, "rank")


def _may_improve(sigma: Array, missed: float, count: int) -> bool:
    """A remainder ρ outside the basis moves σₙ, and the errors, by at most about ρ²/σₙ."""
    return bool(missed**2 > ROUND_OFF * sigma[0] * sigma[count - 1])


def _converged(angles: Array, sigma: Array, tails: Array, missed: float) -> bool:
    """Iterate to round-off where each iteration gains two digits, and else to _SLOW_ACCURACY."""
    count = len(angles)
    changes = np.maximum.accumulate(angles * sigma[:count]) * missed / tails[1 : count + 1]
    if changes.max() <= ROUND_OFF * sigma[0]:
        return True
    quick = sigma[-1] < 0.1 * sigma[count - 1]
    return not quick and bool((changes <= _SLOW_ACCURACY * tails[1 : count + 1]).all())


def _signs(modes: Array) -> Array:
    """Make each mode's first large entry positive. The largest would be a toss-up under symmetry."""
    firsts = [mode[np.argmax(np.abs(mode) > 0.6 * np.abs(mode).max())] for mode in modes]
    return np.asarray(np.sign(np.array(firsts)))
