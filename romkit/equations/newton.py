"""Newton's method, damped by the natural monotonicity test (Deuflhard, 2004), on many rows at once.

A step is judged by the correction that would follow it, J⁻¹F, and never by F itself. So the units of
the equations do not matter, and the last correction comes free.
"""

from collections.abc import Callable

import numpy as np

from romkit.arrays import Array, row_norms

Inverse = Callable[[Array], Array]

_MOST_STEPS = 60
_LEAST_DAMPING = 1e-9
_NOISE = 1e-9  # a relative correction below which a stall is put down to round-off


def newton(
    residual: Callable[[Array], Array],
    linearized: Callable[[Array], Inverse],
    start: Array,
    tolerance: float,
    scale: Array | float = 0.0,
) -> Array:
    """For each row, a root to this relative tolerance; NaN where none is found.

    linearized: gives the inverse of the Jacobian at some states. It is NaN where that is singular.
    scale: for each row, a norm that errors may be relative to, if the root's own is smaller.
    """
    states, values = start, residual(start)
    roots, is_open = np.full(start.shape, np.nan), np.ones(len(start), dtype=bool)
    for _ in range(_MOST_STEPS):
        inverse = linearized(states)
        step = inverse(values)
        length = row_norms(step)
        is_open &= np.isfinite(length)
        noise = _NOISE * np.maximum(row_norms(states), scale)
        damping = np.ones(len(states))
        while True:
            trial = states - damping[:, None] * step
            values = residual(trial)
            rest = inverse(values)
            left = row_norms(rest)
            is_poor = is_open & ~(left <= np.maximum((1 - damping / 4) * length, noise))
            if not is_poor.any():
                break
            damping[is_poor] /= 4
            is_open &= damping > _LEAST_DAMPING

        states = trial
        # The corrections fall by left / length at least, once they fall at all.
        is_near = 2 * left * left <= tolerance * np.maximum(row_norms(states), scale) * length
        is_stalled = (left <= noise) & (2 * left >= length)
        if (is_done := is_open & (damping == 1) & (is_near | is_stalled)).any():
            roots[is_done] = (states - rest)[is_done]
            is_open &= ~is_done
        if not is_open.any():
            break
    return roots
