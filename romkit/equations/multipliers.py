"""Finding the Lagrange multipliers of a saddle point [A Bᵀ; B −C], where C is zero or small.

The matrix is judged by the signs of its diagonal, and by the couplings |aᵢⱼ aⱼᵢ / (aᵢᵢ aⱼⱼ)|.
Neither changes with the unit of any unknown or of any equation.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from romkit.inputs.arrays import Indices, Mask, Sparse
from romkit.solvers.factorization import is_positive_definite

_STRONG = 100.0  # a coupling beside which one of its two diagonal entries counts as zero
_FEWER = 0.8  # constraints are at most this many for each unknown that they constrain
_ROUND_OFF = 1e-10  # of the diagonal: an eigenvalue that counts as zero


def without_diagonal(matrix: Sparse, fields: Sequence[Indices]) -> Mask:
    """The unknowns that are absent from their own equations. A named field goes by its majority."""
    voters = is_coupled(matrix)
    is_absent = (matrix.diagonal() == 0) & voters
    return _by_majority(is_absent, fields, voters) if len(fields) > 1 else is_absent


def multipliers_of(matrix: Sparse, fields: Sequence[Indices]) -> Mask:
    """The unknowns whose own block is zero, negligible, or of the sign opposite to the others'."""
    absent = without_diagonal(matrix, fields)
    if len(fields) > 1:
        found = absent | _opposite_fields(matrix, fields)
        return found | _negligible_fields(matrix, fields, found)
    found = absent | _opposite_unknowns(matrix)
    return found if found.any() else _negligible_unknowns(matrix)


def is_coupled(matrix: Sparse) -> Mask:
    """Which equations hold another unknown. An exported Dirichlet row holds none."""
    return np.asarray(np.diff(matrix.indptr) > (matrix.diagonal() != 0))


def _by_majority(flags: Mask, fields: Sequence[Indices], voters: Mask) -> Mask:
    found = np.zeros(len(flags), dtype=bool)
    for entries in fields:
        votes = flags[entries[voters[entries]]]
        found[entries] = 2 * votes.sum() > len(votes)
    return found


def _couplings(matrix: Sparse) -> Sparse:
    """|aᵢⱼ aⱼᵢ / (aᵢᵢ aⱼⱼ)|, or 0 where a diagonal entry is."""
    diagonal = matrix.diagonal()
    inverses = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
    ratios = sparse.diags_array(inverses) @ matrix
    return sparse.csr_array(abs(ratios.multiply(ratios.T)))


def _negligible_fields(matrix: Sparse, fields: Sequence[Indices], known: Mask) -> Mask:
    """The smaller side of the strong couplings between fields, where the `known` explain none."""
    lengths = np.array([len(entries) for entries in fields])
    members = np.repeat(np.eye(len(fields)), lengths, axis=0)
    is_strong = _couplings(matrix) @ members >= _STRONG
    voters = members.T * is_coupled(matrix)
    strong = 2 * voters @ is_strong > voters.sum(axis=1, keepdims=True)
    is_open = members.T @ known == 0
    strong = (strong | strong.T) & np.outer(is_open, is_open) & ~np.eye(len(fields), dtype=bool)
    return np.repeat(_sides(sparse.csr_array(strong), lengths)[0], lengths)


def _negligible_unknowns(matrix: Sparse) -> Mask:
    """The smaller side, if the strong couplings part most unknowns into two unequal sides.

    Strong convection also couples unknowns strongly, but leaves no two sides, or equal ones.
    """
    fewer, more = _sides(_couplings(matrix) >= _STRONG, np.ones(matrix.shape[0]))
    return np.asarray(fewer & ((fewer | more).mean() > 0.5))


def _sides(graph: Sparse, sizes: ArrayLike) -> tuple[Mask, Mask]:
    """The smaller and the larger side of each part of a graph whose edges all join two sides."""
    count = graph.shape[0]
    # Each node stands twice, and an edge leads from one copy to the other. So a node's two copies
    # are connected unless there are two sides.
    labels = connected_components(sparse.block_array([[None, graph], [graph, None]]))[1]
    totals = np.bincount(labels[:count], sizes, minlength=2 * count)
    own, opposite = totals[labels[:count]], totals[labels[count:]]
    return own <= _FEWER * opposite, (opposite > 0) & (opposite <= _FEWER * own)


def _opposite_fields(matrix: Sparse, fields: Sequence[Indices]) -> Mask:
    """Where some fields have a positive diagonal and some a negative one, the fewer unknowns."""
    diagonal = matrix.diagonal()
    voters = is_coupled(matrix) & (diagonal != 0)
    negative, positive = (
        _by_majority(each, fields, voters) for each in (diagonal < 0, diagonal > 0)
    )
    return negative if negative.sum() <= positive.sum() else positive


def _opposite_unknowns(matrix: Sparse) -> Mask:
    """The unknowns of the rarer sign, if the block of each sign is semidefinite."""
    signs = np.sign(matrix.diagonal()) * is_coupled(matrix)
    is_rarer = signs == (-1 if signs.sum() >= 0 else 1)
    if not is_rarer.any():
        return np.asarray(is_rarer)
    parts = (np.flatnonzero(signs == sign) for sign in (1, -1))
    blocks = (sign * matrix[at][:, at] for sign, at in zip((1, -1), parts, strict=True))
    are_semidefinite = all(
        is_positive_definite(block + block.T + _ROUND_OFF * sparse.diags_array(block.diagonal()))
        for block in blocks
    )
    return np.asarray(is_rarer & are_semidefinite)
