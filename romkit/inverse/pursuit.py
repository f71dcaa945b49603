"""Sensor placement by matching pursuit (Binev, Cohen, Mula and Nichols, 2018).

Each step adds the candidate whose representer, less its projection on the W so far, best matches what
W misses of Vₙ. Those matches are readings of a few vectors, so no candidate's representer is kept.
It needs representers that overlap, as in H¹. Those of points in L² do not, and it then picks neighbours.
"""

import numpy as np

from romkit.inputs.arrays import Array, Mask, row_norms
from romkit.inverse.candidates import Candidates, clear_of
from romkit.inverse.sensors import INDEPENDENCE
from romkit.linear.basis import Basis
from romkit.space.orthonormal import gram_schmidt

_NEW = 1e-11  # the least share of its squared norm that a representer must have outside W


def pursue(
    basis: Basis,
    candidates: Candidates,
    allowed: Mask,
    observed: Array,
    count: int,
    spacing: float,
    worst_case: bool,
) -> list[int]:
    """Up to `count` picks, beside the sensors whose orthonormal representers are `observed`.

    worst_case: match the direction of Vₙ that is worst observed, and not all of it.
    """
    inner = basis.product
    points = candidates.points
    allowed = allowed.copy()
    squares = candidates.squared_norms(inner)
    on_modes = candidates.read(np.asarray(basis.modes)).T
    on_observed = candidates.read(observed).T
    picks: list[int] = []
    while len(picks) < count:
        cross = inner.inner(observed, basis.modes)
        matches = on_modes - on_observed @ cross  # ⟨ω, vᵢ − P_W vᵢ⟩
        if worst_case:
            leading = min(len(observed) + 1, len(basis))
            worst_observed = np.linalg.svd(cross[:, :leading]).Vh[-1:]
            matches = matches[:, :leading] @ worst_observed.T
        new_squares = squares - row_norms(on_observed) ** 2  # ‖ω − P_W ω‖²
        allowed &= new_squares > _NEW * squares
        if not allowed.any():
            break
        scores = row_norms(matches[allowed]) ** 2 / new_squares[allowed]
        pick = int(np.flatnonzero(allowed)[scores.argmax()])
        allowed[pick] = False

        representer = inner.riesz(candidates.functionals([pick]))
        new = gram_schmidt(inner, representer, observed, INDEPENDENCE)[0]
        if len(new):
            picks.append(pick)
            observed = np.vstack([observed, new])
            on_observed = np.hstack([on_observed, candidates.read(new).T])
            allowed &= clear_of(points, points[[pick]], spacing)
    return picks
