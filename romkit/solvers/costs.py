"""A rough model of the solvers' run times, in seconds on one core. Only ratios matter.

It counts operations and never reads a clock, so that every worker makes the same choice.
"""

from collections.abc import Sequence

import numpy as np

from romkit.arrays import Sparse
from romkit.solvers.condensation import Splitting

_FLOP = 5e-11  # in dense kernels
_UNKNOWN = 8e-7  # bookkeeping of a sparse factorization, per unknown
_ENTRY = 2e-8  # assembling and permuting, per entry of a matrix


def direct_cost(terms: Sequence[Sparse], queries: int) -> float:
    """The time to factorize and solve `queries` times."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sum(abs(term) for term in terms).tocsr()
    position = np.argsort(reverse_cuthill_mckee(pattern))
    entries = pattern.tocoo()
    # The bandwidth after reordering estimates the largest separator, which dominates the flops.
    separator = float(np.abs(position[entries.row] - position[entries.col]).mean()) * 1.5
    return queries * (_UNKNOWN * len(position) + 40 * _FLOP * separator**3)


def condensed_cost(split: Splitting, queries: int, dense: bool) -> float:
    """The time to eliminate the interiors, and then to solve `queries` times."""
    sizes = np.array([len(inside) for inside in split.interiors], dtype=float)
    borders = np.array([len(border) for border in split.borders], dtype=float)
    substitutions = 7e-9 * sizes * np.log2(sizes + 2)
    interface = len(split.interface)
    set_up = 4 * _UNKNOWN * sizes.sum() + (borders + 1) @ substitutions
    flops = min(float(interface) ** 3 / 3, 3 * (borders**3).sum())
    factor = _UNKNOWN * interface + _ENTRY * (borders**2).sum() / 2 + _FLOP * flops
    extension = 2 * _FLOP * split.extension_entries if dense else substitutions.sum()
    return float(set_up + queries * (factor + extension))
