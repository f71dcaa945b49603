"""Finding the fields that lie in one finite-element space, and must lie in one reduced space.

A state and its adjoint are such partners: with separate modes, the projected state equation need
not be solvable (Dedè, 2010; Negri, Rozza, Manzoni and Quarteroni, 2013). A displacement and its
velocity are too: with separate modes, the projection may gain energy.
"""

from collections.abc import Iterator, Sequence
from itertools import compress, permutations
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching
from scipy.sparse.linalg import norm

from romkit.inputs.arrays import Indices, Mask, Sparse

Pair: TypeAlias = tuple[Indices, Indices]
"""The entries of two fields, in orders such that those in one place stand for one unknown."""

_PARALLEL = 1e-12  # 1 − cos of the angle between two blocks that differ only by rounding
_MIRRORED = 0.9  # the share of an elliptic block's entries whose mirror images are entries too


def rates_and_drivers(sizes: Sparse, masses: Sparse, fields: Sequence[Indices]) -> Iterator[Pair]:
    """The fields u and v, where v alone sets u′, as in u′ = v, in the rows of either.

    sizes, masses: bounds on the entries of the operator and of the mass.
    """
    has_mass = masses.sum(axis=1) > 0
    for own, other in _of_one_size(fields):
        if not has_mass[own].all():
            continue
        if _holds_only(sizes[own], other):
            link = sizes[own][:, other]
        elif _holds_only(sizes[own], own) and _holds_only(masses[own], other):
            link = masses[own][:, other]
        else:
            continue
        order = _diagonal_order(link)
        yield own, other if order is None else other[order]


def states_and_adjoints(
    matrix: Sparse, multipliers: Mask, fields: Sequence[Indices]
) -> Iterator[Pair]:
    """Each multiplier with the fields that a square block with a diagonal of one sign ties it to.

    So does a difference quotient in one dimension, but its entries are not mirrored. There
    supremizers are the safer, provided that the other field's own block is definite.
    """
    is_definite = (matrix.diagonal() != 0) & ~multipliers
    for own, other in _of_one_size(fields):
        if not multipliers[own].all():
            continue
        block = matrix[own][:, other]
        if (order := _diagonal_order(block)) is not None:
            pattern = block[:, order] != 0
            is_mirrored = pattern.multiply(pattern.T).sum() >= _MIRRORED * pattern.sum()
            if is_mirrored or not is_definite[other].all():
                yield own, other[order]


def transposed_fields(matrices: Sequence[Sparse], fields: Sequence[Indices]) -> Iterator[Pair]:
    """The fields that drive each other, and whose own blocks are each other's transposes.

    A state and its adjoint look so where the state equation stands in the state's own rows. A
    control that a mass matrix links to them comes with them.
    """
    if not any(_of_one_size(fields)):
        return
    matrix = matrices[0]
    links = [
        (own, other[order])
        for own, other in _of_one_size(fields)
        if (order := _diagonal_order(matrix[own][:, other])) is not None
    ]
    # Mass matrices tell how the fields are numbered. Without them, the numbering is taken as alike.
    ordered = {int(row.min()): row for rows in shared_spaces(links, fields) for row in rows}
    aligned = [ordered.get(int(entries[0]), entries) for entries in fields]
    is_driven = [[matrix[i][:, j].count_nonzero() > 0 for j in fields] for i in fields]
    loops = connected_components(np.array(is_driven), connection="strong")[1]
    for loop in set(loops):
        members = list(compress(aligned, loops == loop))
        for own, other in _of_one_size(members):
            if all(_are_parallel(each[own][:, own], each[other][:, other].T) for each in matrices):
                yield own, other
                yield from (link for link in links if np.isin(link, np.hstack(members)).all())


def pressures_of(
    matrix: Sparse, pairs: Sequence[Pair], fields: Sequence[Indices]
) -> Iterator[Pair]:
    """Of these fields, the two that constrain a state and its adjoint by one and the same B.

    B Bᵀ then ties them as an elliptic block does.
    """
    same = _graph(pairs, matrix.shape[0])
    for own, other in _of_one_size(fields):
        order = _diagonal_order(matrix[own] @ same @ matrix[:, other])
        if order is not None:
            yield own, other[order]


def shared_spaces(pairs: Sequence[Pair], fields: Sequence[Indices]) -> tuple[Indices, ...]:
    """The sets of fields that these pairs connect, as `Structure.shared` holds them."""
    if not pairs:
        return ()
    unknowns = connected_components(_graph(pairs, 1 + max(each.max() for each in fields)))[1]
    sets: dict[int, list[Indices]] = {}
    for entries in fields:
        own = unknowns[entries]
        sets.setdefault(own.min(), []).append(entries[np.argsort(own, kind="stable")])
    return tuple(np.array(rows) for rows in sets.values() if len(rows) > 1)


def _of_one_size(fields: Sequence[Indices]) -> Iterator[Pair]:
    return ((one, other) for one, other in permutations(fields, 2) if len(one) == len(other))


def _holds_only(rows: Sparse, field: Indices) -> bool:
    return bool(0 < rows[:, field].count_nonzero() == rows.count_nonzero())


def _are_parallel(one: Sparse, other: Sparse) -> bool:
    """Whether one is a multiple of the other, and neither is zero."""
    lengths = [norm(each) for each in (one, other)]
    if not min(lengths) > 0:
        return False
    return bool(1 - abs((one / lengths[0]).multiply(other / lengths[1]).sum()) < _PARALLEL)


def _graph(pairs: Sequence[Pair], size: int) -> Sparse:
    """Ones between the entries that stand for one unknown."""
    rows, columns = np.hstack(pairs)
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    return (links + links.T != 0).astype(float)


def _diagonal_order(block: Sparse) -> Indices | None:
    """An order of the columns that gives a square block a diagonal of one sign, if there is one.

    Two fields may number their unknowns differently. The diagonal of a definite matrix has the
    largest product of any such choice of entries, and so can be found again.
    """
    block = sparse.csr_array(block, copy=True)
    block.eliminate_zeros()
    if not block.nnz or not np.isfinite(block.data).all():
        return None
    order = np.arange(block.shape[0])
    if not _has_one_sign(block):
        logarithms = np.log(np.abs(block.data))
        costs = (1 + logarithms.max() - logarithms, block.indices, block.indptr)
        try:
            order = min_weight_full_bipartite_matching(sparse.csr_array(costs, block.shape))[1]
        except ValueError:  # every order leaves a zero on the diagonal
            return None
    return order if _has_one_sign(block[:, order]) else None


def _has_one_sign(block: Sparse) -> bool:
    diagonal = block.diagonal()
    return bool((diagonal > 0).all() or (diagonal < 0).all())
