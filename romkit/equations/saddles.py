"""Recognizing a saddle point, [A Bᵀ; B 0], by the zero block of its matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from romkit.arrays import Indices, Mask, Sparse

_DOMINANT = 0.05  # of its row's sum: no diagonal entry of a multiplier is so large
_NEGLIGIBLE = 1e-2  # of the entry of the Schur complement, B A⁻¹ Bᵀ: a block that counts as zero
_ROUND_OFF = 1e-10


def multipliers_of(matrix: Sparse, fields: Sequence[Indices]) -> Mask | None:
    """The unknowns that have no equation of their own, if there are any. `fields` lists those of each.

    With fields, a stabilized block counts too, if its sign is opposite to the others'.
    """
    diagonal = matrix.diagonal()
    sizes = np.abs(diagonal)
    found = np.zeros(len(sizes), dtype=bool)
    if (sizes < _DOMINANT * abs(matrix).sum(axis=1)).any():
        couplings = abs(matrix.multiply(matrix.T)) - sparse.diags_array(sizes**2)
        schur = couplings @ np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        found = sizes <= _NEGLIGIBLE * schur
        # Beside a block that is nearly zero, its neighbours seem so too. They are the larger.
        if found.any() and (sizes[found] > 0).any():
            typical = np.median(sizes)
            found &= sizes <= _NEGLIGIBLE * typical
    if len(fields) > 1:
        has_positive = any((diagonal[entries] > 0).all() for entries in fields)
        for entries in fields:
            is_opposite = has_positive and (diagonal[entries] <= 0).all()
            found[entries] = is_opposite or found[entries].mean() > 0.5
    return found if found.any() and not found.all() else None


def free_levels(
    matrix: Sparse, multipliers: Mask, fields: Sequence[Indices]
) -> tuple[Indices, ...]:
    """The multipliers, by field, to which a constant can be added: the pressure in a closed box."""
    levels = []
    for entries in (each[multipliers[each]] for each in fields):
        constant = np.zeros(len(multipliers))
        constant[entries] = 1.0
        if (
            len(entries)
            and abs(matrix @ constant).max() <= _ROUND_OFF * (abs(matrix) @ constant).max()
        ):
            levels.append(entries)
    return tuple(levels)
