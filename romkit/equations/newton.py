"""Newton's method, damped by the natural monotonicity test (Deuflhard, 2004), on many rows at once.

A step is judged by the correction that would follow it, J⁻¹F, and never by F itself. So the units of
the equations do not matter, and the last correction comes free.
"""

from collections.abc import Callable

import numpy as np

from romkit.inputs.arrays import Array
from romkit.solvers.factorization import Inverse

_LEAST_DAMPING = 1e-9
_MOST_STRIDES = 20
_LEAST_STRIDE = 1e-3
_STEPS_IN_A_STRIDE = 15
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
    states, values, step = start, residual(start), None
    roots, is_open = np.full(start.shape, np.nan), np.ones(len(start), dtype=bool)
    for _ in range(most_steps):
        if step is None:
            inverse = linearized(states)
            step = inverse(values)
        length, size = _norms(step), np.maximum(_norms(states), scale)
        is_open &= np.isfinite(length)
        noise, damping = _NOISE * size, np.ones(len(states))
        trial, allowed = states - step, 0.75 * length
        while True:
            values = residual(trial)
            rest = inverse(values)
            left = _norms(rest)
            is_poor = is_open & ~(left <= np.maximum(allowed, noise))
            if not np.count_nonzero(is_poor):
                break
            damping[is_poor] /= 4
            is_open &= damping > _LEAST_DAMPING
            trial, allowed = states - damping[:, None] * step, (1 - damping / 4) * length

        # The corrections fall by left / length at least, once they fall at all.
        states, twice = trial, 2 * left
        is_near = twice * left <= tolerance * size * length
        is_stalled = (left <= noise) & (twice >= length)
        is_done = is_open & (damping == 1) & (is_near | is_stalled)
        np.subtract(states, rest, out=roots, where=is_done[:, None])
        is_open ^= is_done
        if not np.count_nonzero(is_open):
            break
        step = None if np.count_nonzero(is_open & (left > _QUICK * length)) else rest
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
    unbalanced, reached, stride = residual(start), 0.0, 0.25

    def shifted(states: Array) -> Array:
        return residual(states) - (1 - reached - stride) * unbalanced

    for _ in range(_MOST_STRIDES):
        found = newton(shifted, linearized, start, _ON_THE_WAY, scale, _STEPS_IN_A_STRIDE)
        if np.isfinite(found).all():
            start, reached = found, reached + stride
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
