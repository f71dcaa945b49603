"""Many small nonlinear least-squares problems at once. SciPy would solve them one by one."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from romkit.inputs.arrays import Array, Indices, row_norms

Residual: TypeAlias = Callable[[Array, Indices], Array]
"""Maps unknowns (k, p), and which of the problems they belong to, to residuals (k, m)."""

Jacobian: TypeAlias = Callable[[Array, Indices, Array], Array]
"""Given those residuals too, returns their derivatives (k, p, m)."""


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
    points, rows = np.clip(start, *bounds), np.arange(len(start))
    values = residual(points, rows)
    norms, damping = row_norms(values), np.full(len(start), 1e-4)
    for _ in range(iterations):
        here, before = points[rows], norms[rows]
        slopes = jacobian(here, rows, values[rows])
        trial = _step(here, values[rows], slopes, damping[rows], bounds)
        tried = residual(trial, rows)
        after = row_norms(tried)

        better = after < before
        points[rows[better]] = trial[better]
        values[rows[better]] = tried[better]
        norms[rows[better]] = after[better]
        bolder, shyer = np.maximum(damping[rows] / 20, 1e-10), np.maximum(damping[rows] * 10, 1e-3)
        damping[rows] = np.where(better, bolder, shyer)

        changing = np.abs(after - before) > tolerance * before
        moving = np.abs(trial - here).max(axis=1) > 1e-9
        rows = rows[changing & moving & (damping[rows] < 1e6)]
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
    scale = scale + 1e-6 * scale.max(axis=1, keepdims=True) + 1e-200
    normal += (damping[:, None] * scale)[..., None] * np.eye(points.shape[1])
    change = np.linalg.solve(normal, (gradient * free)[..., None])[..., 0]
    return np.asarray(np.clip(points - change, low, high))
