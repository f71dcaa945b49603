"""Whether a matrix that could be factorized determines its solutions.

Round-off hides the zero pivot of a singular matrix. If the loads balance, every residual is then
small, and yet the state holds an arbitrary amount of a null vector, such as a rigid motion.
"""

import logging

import numpy as np
from numpy.linalg import norm

from romkit.inputs.arrays import Array, Sparse
from romkit.solvers.factorization import Inverse

log = logging.getLogger(__name__)

_ITERATIONS = 3  # the first only brings the unknowns to their own units
_SINGULAR = 1e-13  # an eigenvalue of the scaled matrix that may be the round-off of a zero
_LOST = 1e-3  # of a vector: an error by which a solve fails to recover it from its image


@np.errstate(all="ignore")
def has_null_vector(matrix: Sparse, inverse: Inverse, sizes: Array) -> bool:
    """By inverse iteration on A v = λ diag(`sizes`) v, where the sizes have the units of A's diagonal.

    A tiny λ may only show that the sizes are ill chosen. So a solve must also fail to recover v.
    """
    weights = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    vector = np.random.default_rng(0).normal(size=(1, len(sizes))) / weights
    for _ in range(_ITERATIONS):
        vector = inverse(sizes * vector / norm(weights * vector))
    length = norm(weights * vector)
    if not _SINGULAR * length > 1:
        return False
    recovered = inverse((matrix @ vector[0])[None])
    return bool(norm(weights * (recovered - vector)) > _LOST * length)


def note_undetermined() -> None:
    """Say that the states are not the only solutions."""
    log.warning(
        "The operator is singular to round-off, so a part of each solution is arbitrary, such as a "
        "constant, a rigid motion or a mode of the pressure. Fix it by a boundary condition or a "
        "constraint."
    )
