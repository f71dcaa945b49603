"""Many small nonlinear least-squares problems at once. SciPy would solve them one by one."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from romkit.inputs.arrays import Array, Indices, row_norms

Residual: TypeAlias = Callable[[Array, Indices], Array]
"""Maps unknowns (k, p), and which of the problems they belong to, to residuals (k, m)."""

Jacobian: TypeAlias = Callable[[Array, Indices, Array], Array]
"""Given those residuals too, returns their derivatives (k, p, m)."""

# The damping falls after a step that lowers the residual, and rises after one that does not.
_FIRST_DAMPING = 1e-4
_DAMPING_FALL = 20
_DAMPING_RISE = 10
_LEAST_DAMPING = 1e-10
_LEAST_RAISED_DAMPING = 1e-3
_MOST_DAMPING = 1e6  # a problem is given up at this damping,
_LEAST_STEP = 1e-9  # and is done once no unknown moves by more than this
_LEAST_SCALE = 1e-6  # of the largest: an unknown with no effect is still damped
_TINY = 1e-200  # keeps the system regular where no unknown has any effect


def differences(residual: Residual, step: float = 1e-7) -> Jacobian:
    """Forward differences, for unknowns of order one."""

    def jacobian(points: Array, rows: Indices, values: Array) -> Array:
        count, dim = points.shape
        steps = np.where(points < 0.5, step, -step)  # inwards, for a unit box
        moved = (points[:, None] + steps[:, None] * np.eye(dim)).reshape(-1, dim)
        changes = residual(moved, rows.repeat(dim)).reshape(count, dim, -1) - values[:, None]
        return changes / steps[..., None]

    return jacobian


def least_squares(
    residual: Residual,
    start: Array,
    jacobian: Jacobian | None = None,
    *,
    bounds: tuple[float, float] = (0.0, 1.0),
    iterations: int = 50,
    tolerance: float = 1e-5,
) -> tuple[Array, Array]:
    """Levenberg–Marquardt within `bounds`: the minimizers (k, p), and their residuals' norms (k,).

    A problem is done once a step changes its norm by less than `tolerance`, relatively.
    """
    jacobian = jacobian or differences(residual)
    points = np.clip(start, *bounds)
    rows = np.arange(len(start))  # the problems that are not done
    values = residual(points, rows)
    norms = row_norms(values)
    damping = np.full(len(start), _FIRST_DAMPING)
    for _ in range(iterations):
        here = points[rows]
        before = norms[rows]
        slopes = jacobian(here, rows, values[rows])
        trial = _step(here, values[rows], slopes, damping[rows], bounds)
        tried = residual(trial, rows)
        after = row_norms(tried)

        better = after < before
        points[rows[better]] = trial[better]
        values[rows[better]] = tried[better]
        norms[rows[better]] = after[better]
        lowered = np.maximum(damping[rows] / _DAMPING_FALL, _LEAST_DAMPING)
        raised = np.maximum(damping[rows] * _DAMPING_RISE, _LEAST_RAISED_DAMPING)
        damping[rows] = np.where(better, lowered, raised)

        changing = np.abs(after - before) > tolerance * before
        moving = np.abs(trial - here).max(axis=1) > _LEAST_STEP
        rows = rows[changing & moving & (damping[rows] < _MOST_DAMPING)]
        if not len(rows):
            break
    return points, norms


def _step(
    points: Array, values: Array, slopes: Array, damping: Array, bounds: tuple[float, float]
) -> Array:
    """The damped Gauss–Newton step, holding the unknowns that press against a bound."""
    low, high = bounds
    gradient = (slopes @ values[..., None])[..., 0]
    free = ~(((points <= low) & (gradient > 0)) | ((points >= high) & (gradient < 0)))
    normal = slopes @ slopes.mT * (free[:, None] & free[..., None])
    scale = np.einsum("kii->ki", normal)
    scale = scale + _LEAST_SCALE * scale.max(axis=1, keepdims=True) + _TINY
    normal += (damping[:, None] * scale)[..., None] * np.eye(points.shape[1])
    change = np.linalg.solve(normal, (gradient * free)[..., None])[..., 0]
    return np.asarray(np.clip(points - change, low, high))
