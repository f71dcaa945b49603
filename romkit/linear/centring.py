"""Bases about the mean, and the note that says when one is needed."""

import logging

import numpy as np

from romkit.inputs.arrays import root_mean_square, row_norms
from romkit.linear.basis import Basis
from romkit.parallel import Executor
from romkit.slices.sliced import Rows
from romkit.snapshots.weights import mean_of
from romkit.space.sets import Snapshots

log = logging.getLogger(__name__)

_ROUNDING = 4 * float(np.finfo(float).eps)  # of a state's norm: the rounding of its own entries
_ALLOWED_EXCESS = 10  # how many times the tolerance the variation may be missed by, with no note


def centred(
    snapshots: Snapshots, centre: bool, executor: Executor
) -> tuple[Snapshots, Rows | None, float]:
    """If asked, the variations about the mean, that mean, and the level of the rounding in them."""
    if not centre:
        return snapshots, None, 0.0
    mean = mean_of(snapshots, executor)
    return snapshots.about(mean), mean, _ROUNDING * float(snapshots.product.norms(mean))


def note_offset(basis: Basis, tolerance: float) -> None:
    """Say so if the tolerance was met only because an offset makes the norms large."""
    if basis.mean is not None or basis.training is None:
        return
    coordinates = basis.training.coordinates
    remainders = basis.training.remainders
    about_mean = np.hypot(row_norms(coordinates - coordinates.mean(axis=0)), remainders)
    variation = float(root_mean_square(about_mean))
    error = float(root_mean_square(basis.training.errors()[:, basis.size]))
    share = variation / float(root_mean_square(basis.training.norms))
    is_misleading = error > _ALLOWED_EXCESS * tolerance * variation or share <= tolerance
    if is_misleading and len(coordinates) > 1 and share > _ROUNDING:
        cause = "alone meets the tolerance" if share <= tolerance else "is most of each snapshot"
        log.warning(
            f"The mean {cause}: the snapshots vary about it by {share:.2g} of their norm, and this "
            f"basis misses {100 * error / variation:.2g}% of that variation. With basis.centre=true, "
            "or centre=True, the tolerance applies to the variation."
        )
