"""Newton's method, damped by the natural monotonicity test (Deuflhard, 2004), on many rows at once.

A step is judged by the correction that would follow it, J⁻¹F, and never by F itself. So the units of
the equations do not matter, and the last correction comes free.
"""

from collections.abc import Callable

import numpy as np

from romkit.inputs.arrays import Array
from romkit.solvers.factorization import Inverse

_LEAST_DAMPING = 1e-9  # a row whose step must be damped further is given up
_MOST_STRIDES = 20  # of the continuation, counting those that fail
_LEAST_STRIDE = 1e-3  # in s, below which the continuation ends
_STEPS_IN_A_STRIDE = 15  # the most steps of Newton's method for one stride
_ON_THE_WAY = 1e-4  # the tolerance of a root that is only a start for the next
_QUICK = 0.02  # where corrections fall by this factor, the Jacobian serves once more
_NOISE = 1e-9  # a relative correction below which a stall is put down to round-off


def newton(
    residual: Callable[[Array], Array],
    linearized: Callable[[Array], Inverse],
    start: Array,
    tolerance: float,
    scale: Array | float = 0.0,
    most_steps: int = 80,
) -> Array:
    """For each row, a root to this relative tolerance; NaN where none is found.

    linearized: gives the inverse of the Jacobian at some states. It is NaN where that is singular.
    scale: for each row, a norm that errors may be relative to, if the root's own is smaller.
    """
    states = start
    values = residual(start)
    step = None
    roots = np.full(start.shape, np.nan)
    is_open = np.ones(len(start), dtype=bool)
    for _ in range(most_steps):
        if step is None:
            inverse = linearized(states)
            step = inverse(values)
        length = _norms(step)
        size = np.maximum(_norms(states), scale)
        is_open &= np.isfinite(length)

        # Damp by λ until the next correction is at most (1 − λ/4) times as long as the step.
        noise = _NOISE * size
        damping = np.ones(len(states))
        trial = states - step
        allowed = 0.75 * length
        while True:
            values = residual(trial)
            next_step = inverse(values)
            next_length = _norms(next_step)
            is_poor = is_open & ~(next_length <= np.maximum(allowed, noise))
            if not np.count_nonzero(is_poor):
                break
            damping[is_poor] /= 4
            is_open &= damping > _LEAST_DAMPING
            trial = states - damping[:, None] * step
            allowed = (1 - damping / 4) * length

        # The corrections fall by next_length / length at least, once they fall at all.
        states = trial
        is_near = 2 * next_length * next_length <= tolerance * size * length
        is_stalled = (next_length <= noise) & (2 * next_length >= length)
        is_done = is_open & (damping == 1) & (is_near | is_stalled)
        np.subtract(states, next_step, out=roots, where=is_done[:, None])
        is_open ^= is_done
        if not np.count_nonzero(is_open):
            break
        step = None if np.count_nonzero(is_open & (next_length > _QUICK * length)) else next_step
    return roots


def continued(
    residual: Callable[[Array], Array],
    linearized: Callable[[Array], Inverse],
    start: Array,
    tolerance: float,
    scale: float,
) -> Array:
    """As `newton`, for one row. Where that fails, follow F(w) = (1 − s) F(start) from s = 0 to 1.

    In mechanics, that is applying the load in steps.
    """
    found = newton(residual, linearized, start, tolerance, scale)
    if np.isfinite(found).all():
        return found
    unbalanced = residual(start)
    reached = 0.0
    stride = 0.25

    def shifted(states: Array) -> Array:
        return residual(states) - (1 - reached - stride) * unbalanced

    for _ in range(_MOST_STRIDES):
        found = newton(shifted, linearized, start, _ON_THE_WAY, scale, _STEPS_IN_A_STRIDE)
        if np.isfinite(found).all():
            start = found
            reached += stride
            stride = min(2 * stride, 1 - reached)
        else:
            stride /= 4
        if stride < _LEAST_STRIDE:
            break
    return newton(residual, linearized, start, tolerance, scale, 3 * _STEPS_IN_A_STRIDE)


def _norms(rows: Array) -> Array:
    """On a few short rows, this takes a third of the time of `row_norms`."""
    norms: Array = np.sqrt(np.vecdot(rows, rows))
    return norms
