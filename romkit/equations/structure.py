"""What the zero blocks of a matrix show: a saddle point [A Bᵀ; B 0], or a system in first order."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.solvers.factorization import is_positive_definite
from romkit.space.product import InnerProduct

_DOMINANT = 0.05  # of its row's sum: no diagonal entry of a multiplier is so large
_NEGLIGIBLE = 1e-2  # of the entry of the Schur complement, B A⁻¹ Bᵀ: a block that counts as zero
_ROUND_OFF = 1e-10  # the relative size below which a product or an eigenvalue counts as zero


def fields_among(free: Indices, product: InnerProduct) -> list[Indices]:
    """For each field, its places among the free entries, if it has any."""
    ends = (np.searchsorted(free, [each.start, each.stop]) for each in product.fields_or_whole)
    return [np.arange(start, stop) for start, stop in ends if start < stop]


def multipliers_of(matrix: Sparse, fields: Sequence[Indices]) -> Mask | None:
    """The unknowns that have no equation of their own, if there are any. `fields` lists those of each.

    A stabilized block counts too, if its sign is opposite to the others'.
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
    elif not found.any() and 0 < (diagonal < 0).mean() < 0.5:
        parts = (np.flatnonzero(each) for each in (diagonal > 0, diagonal < 0))
        blocks = (sign * matrix[at][:, at] for sign, at in zip((1, -1), parts, strict=True))
        if all(
            is_positive_definite(b + b.T + _ROUND_OFF * sparse.diags_array(b.diagonal()))
            for b in blocks
        ):
            found = diagonal < 0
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


def saddle_scales(matrix: Sparse, multipliers: Mask) -> Array:
    """D, such that D [A Bᵀ; B 0] D has a diagonal of 1 in A and in its Schur complement."""
    sizes = np.abs(matrix.diagonal())
    inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=(sizes > 0) & ~multipliers)
    sizes = sizes + multipliers * (abs(matrix.multiply(matrix.T)) @ inverses)
    return np.asarray(np.where(sizes > 0, sizes, 1.0) ** -0.5)


def twins_of(
    steady: Sparse, has_mass: Mask, fields: Sequence[Indices]
) -> tuple[Indices, Indices] | None:
    """The entries of u and of v, where one field v of the same size alone sets u′, as in u′ = v."""
    for own in (each for each in fields if has_mass[each].all()):
        rows = steady[own]
        drivers = [each for each in fields if rows[:, each].count_nonzero()]
        if len(drivers) == 1 and drivers[0] is not own and len(drivers[0]) == len(own):
            return own, drivers[0]
    return None
