"""Many small nonlinear least-squares problems at once. SciPy would solve them one by one."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from romkit.arrays import Array, Indices, row_norms

Residual: TypeAlias = Callable[[Array, Indices], Array]
"""Maps unknowns (k, p), and which of the problems they belong to, to residuals (k, m)."""

Jacobian: TypeAlias = Callable[[Array, Indices, Array], Array]
"""Given those residuals too, returns their derivatives (k, p, m)."""


def differences(residual: Residual) -> Jacobian:
    """Forward differences, for unknowns of order one."""

    def jacobian(points: Array, rows: Indices, values: Array) -> Array:
        count, dim = points.shape
        steps = np.where(points < 0.5, 1e-7, -1e-7)  # inwards, for a unit box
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
    jacobian, (low, high), eye = jacobian or differences(residual), bounds, np.eye(start.shape[1])
    points, rows = np.clip(start, low, high), np.arange(len(start))
    values = residual(points, rows)
    norms, damping = row_norms(values), np.full(len(start), 1e-4)
    for _ in range(iterations):
        here, slopes = points[rows], jacobian(points[rows], rows, values[rows])
        gradient = (slopes @ values[rows, :, None])[..., 0]
        free = ~(((here <= low) & (gradient > 0)) | ((here >= high) & (gradient < 0)))
        normal = slopes @ slopes.mT * (free[:, None] & free[..., None])
        scale = np.einsum("kii->ki", normal)
        scale = scale + 1e-6 * scale.max(axis=1, keepdims=True) + 1e-200
        normal += (damping[rows, None] * scale)[..., None] * eye
        trial = np.clip(
            here - np.linalg.solve(normal, (gradient * free)[..., None])[..., 0], low, high
        )
        tried = residual(trial, rows)
        before, after = norms[rows], row_norms(tried)
        better = after < before
        points[rows[better]] = trial[better]
        values[rows[better]] = tried[better]
        norms[rows[better]] = after[better]
        damping[rows] = np.where(
            better, np.maximum(damping[rows] / 20, 1e-10), np.maximum(damping[rows] * 10, 1e-3)
        )
        moving = (np.abs(after - before) > tolerance * before) & (
            np.abs(trial - here).max(axis=1) > 1e-9
        )
        rows = rows[moving & (damping[rows] < 1e6)]
        if not len(rows):
            break
    return points, norms
