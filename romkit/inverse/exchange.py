"""Sensor placement by pivoted QR (Drmač and Gugercin, 2016), and then exchanges (Fedorov, 1972).

Pivoted QR of the modes' readings picks sensors that tell the modes apart. But the error comes from
what the modes miss, which the sensors mistake for them. With Φ the sensors' readings of as many
modes, and T those of the rest of the training states, its square is

    ‖Φ⁻¹T‖² + ρ² ‖Φ⁻¹‖²,

where ρ stands for what new states have beyond T. Sensors are exchanged while that falls. No
candidate needs a solve: the inner product's representers only set the units of any fixed sensors.
"""

import numpy as np
from scipy.linalg import lu

from romkit.inputs.arrays import Array, Indices, Mask, root_mean_square, row_norms
from romkit.inverse.background import second_moments
from romkit.inverse.candidates import Candidates, clear_of
from romkit.linear.basis import Basis
from romkit.space.product import InnerProduct

_SHORTLIST = 1000  # candidates that exchanges draw on, taken at random
_STATES = 1000  # training states that stand for all
_UNKNOWN = 0.3  # ρ, as a share of the rest that is known
_GAIN = 0.01  # the share of the squared error that an exchange must save
_SPENT = 1e-13  # of the largest squared reading: what is left of a candidate is then round-off
_SINGULAR = 1e10  # a condition number above which Φ counts as singular


def exchange(
    basis: Basis, candidates: Candidates, allowed: Mask, fixed: Array, count: int, spacing: float
) -> list[int]:
    """Up to `count` picks, beside the sensors whose functionals are `fixed`."""
    # More sensors than modes go on to the further directions that the training found.
    frame = np.asarray(basis.modes if basis.training is None else basis.training.basis)
    total = len(fixed) + count
    leading = frame[:total]
    on_leading = candidates.read(leading)
    if len(fixed) and allowed.any():
        strongest = np.flatnonzero(allowed)[row_norms(on_leading.T)[allowed].argmax()]
        fixed = _scaled_like(fixed, candidates.functionals([int(strongest)]), basis.product)
    picks = _pivots(on_leading, fixed @ leading.T, candidates.points, allowed, count, spacing)
    if total > len(basis) or not 0 < count == len(picks):
        return picks

    rows = np.flatnonzero(allowed)
    shortlist = np.random.default_rng(0).choice(rows, min(len(rows), _SHORTLIST), replace=False)
    rows = np.union1d(shortlist, picks)
    readings = np.vstack([candidates.read(frame, rows).T, fixed @ frame.T])
    chosen = np.append(np.searchsorted(rows, picks), len(rows) + np.arange(len(fixed)))
    rest, unknown = _rest(basis, readings, total)
    for _ in range(count):
        gains = _gains(readings[:, :total], rest, unknown, chosen)[: len(rows), :count]
        gains[~_may_replace(candidates.points[rows], chosen[:count], spacing)] = 0.0
        new, old = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[new, old] > _GAIN:
            break
        chosen[old] = new
    # In the order in which the first few serve the first few modes.
    order = np.argsort(lu(readings[chosen[:count], len(fixed) : total], p_indices=True)[0])
    return [int(row) for row in rows[chosen[order]]]


def _scaled_like(functionals: Array, model: Array, inner: InnerProduct) -> Array:
    """Each functional with the dual norm of the `model` (1, N), whatever its own unit or field."""
    rows = np.vstack([model, functionals])
    norms = np.sqrt(np.einsum("ij,ij->i", rows, inner.riesz(rows)))
    return np.asarray(functionals * ((norms[0] or 1.0) / norms[1:, None]))


def _pivots(
    readings: Array, fixed: Array, points: Array, allowed: Mask, count: int, spacing: float
) -> list[int]:
    """Pivoted QR of `readings` (n, candidates): pick the column that the earlier ones explain least.

    Once they explain all, pick the one that adds most to the determinant of their Gramian.
    """
    picks: list[int] = []
    is_allowed = allowed.copy()
    directions = np.empty((0, len(readings)))
    unexplained = np.einsum("ij,ij->j", readings, readings)
    floor = _SPENT * unexplained.max()
    is_allowed &= unexplained > 0

    def deflate(column: Array) -> None:
        nonlocal directions, unexplained
        for _ in range(2):  # Gram–Schmidt twice, to stay orthogonal in floating point
            column = column - directions @ column @ directions
        if column @ column > floor:
            directions = np.vstack([directions, column / np.linalg.norm(column)])
            unexplained -= (directions[-1] @ readings) ** 2

    for column in fixed:
        deflate(column)
    while len(picks) < count and is_allowed.any():
        scores = np.where(is_allowed, unexplained, -np.inf)
        if scores.max() <= floor:
            gains = np.linalg.pinv(np.hstack([fixed.T, readings[:, picks]]), 1 / _SINGULAR)
            scores[is_allowed] = row_norms((np.linalg.qr(gains, mode="r") @ readings).T)[is_allowed]
        picks.append(int(scores.argmax()))
        is_allowed[picks[-1]] = False
        if spacing:
            is_allowed &= clear_of(points, points[picks[-1:]], spacing)
        if len(picks) < count:
            deflate(readings[:, picks[-1]])
    return picks


def _rest(basis: Basis, readings: Array, size: int) -> tuple[Array, float]:
    """T for every candidate, and ρ. With no training states, only Φ⁻¹ counts."""
    if basis.training is None:
        return readings[:, :0], 1.0
    some = slice(None, None, max(len(basis.training.remainders) // _STATES, 1))
    coordinates = basis.training.coordinates[some, size:]
    rest = readings[:, size:] @ second_moments(coordinates).T
    beyond = root_mean_square(basis.training.remainders) * root_mean_square(readings[:, -1])
    return rest, float(np.hypot(_UNKNOWN * root_mean_square(row_norms(rest)), beyond)) or 1.0


def _gains(modes: Array, rest: Array, unknown: float, chosen: Indices) -> Array:
    """The share of the squared error that each candidate (row) saves in place of each sensor (column).

    An exchange changes Φ⁻¹ by one column times one row, so all the gains are computed at once.
    """
    if np.linalg.cond(modes[chosen]) > _SINGULAR:
        return np.zeros((len(modes), len(chosen)))
    inverse = np.asarray(np.linalg.inv(modes[chosen]), dtype=float)
    weights = modes @ inverse  # each candidate's reading of the modes, from the sensors' readings
    # The unknown part is one more column of T for each sensor, and one for the candidate.
    known = np.hstack([rest[chosen], unknown * np.eye(len(chosen))])
    errors = inverse @ known
    misses = -weights @ known
    misses[:, : rest.shape[1]] += rest
    cross = misses @ errors.T @ inverse
    sizes = row_norms(inverse.T) ** 2
    squares = row_norms(misses)[:, None] ** 2 + unknown**2
    weights[np.abs(weights) < 1 / _SINGULAR] = np.nan
    changes = (2 * cross + sizes * squares / weights) / weights
    return np.asarray(np.nan_to_num(-changes / np.sum(errors**2)))


def _may_replace(points: Array, chosen: Indices, spacing: float) -> Mask:
    """Which candidates (rows) keep their distance from all the chosen but one (column)."""
    is_near = np.arange(len(points))[:, None] == chosen
    if spacing:
        is_near |= row_norms(points[:, None] - points[chosen]) < spacing
    return np.asarray(is_near.sum(axis=1, keepdims=True) == is_near)
