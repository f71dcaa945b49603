"""A rough model of the solvers' run times, in seconds on one core. Only ratios matter.

It counts operations and never reads a clock, so that every worker makes the same choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from romkit.inputs.arrays import Sparse
from romkit.solvers.condensation import Splitting

_FLOP = 3e-11  # in dense matrix products; factorizations run at a third of that speed
_UNKNOWN = 1.5e-6  # bookkeeping of a sparse factorization, per unknown
_ENTRY = 2e-8  # assembling and permuting, per entry of a matrix
_CYCLE = 1e-8  # an iteration with multigrid, per entry of the matrix
_NARROW = 16  # the width of a band, below which a factorization is cheap
_CALL = 2e-5  # Python's share of one iteration, for one term
_WHOLE_STEPS = 12  # iterations expected of a solve of the whole system, with a shared factorization
_INTERFACE_STEPS = 25  # and of one on the interface
_MULTIGRID_STEPS = 50  # and of one with multigrid
_MULTIGRID_SET_UP = 150  # its set-up, counted in iterations
_MOST_MULTIGRID_STEPS = 500  # that a plan allows
_MOST_STEPS = 300  # that a plan allows with a shared factorization
_CLEAR_GAIN = 0.7  # iterating is chosen if it takes less than this share of factorizing's time


@dataclass(frozen=True)
class Plan:
    """What one way of solving is expected to cost.

    seconds: for the set-up and all the solves.
    steps: how many iterations cost as much as a factorization; 0 if they are not worth trying.
    factor: the seconds of one factorization.
    is_banded: whether that costs no more than a few products with the matrix, as in one dimension.
    """

    seconds: float
    steps: int
    factor: float = 0.0
    is_banded: bool = False


def whole_plan(terms: Sequence[Sparse], queries: int) -> Plan:
    """For solving the whole system `queries` times."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sum(abs(term) for term in terms).tocsr()
    position = np.argsort(reverse_cuthill_mckee(pattern))
    entries = pattern.tocoo()
    size = len(position)
    # The bandwidth after reordering estimates the largest separator, which dominates the flops.
    separator = float(np.abs(position[entries.row] - position[entries.col]).mean()) * 1.5
    factor = _UNKNOWN * size + 60 * _FLOP * separator**3
    step = _substitution(size) + 1.5e-8 * separator**2 + 2e-8 * size + _CALL
    plan = _plan(queries, factor, 3 * factor, step, expected=_WHOLE_STEPS)
    return replace(plan, is_banded=separator < _NARROW)


def multigrid_plan(terms: Sequence[Sparse], queries: int, factor: float) -> Plan:
    """For a symmetric system whose factorization takes `factor` seconds."""
    step = _CYCLE * sum(abs(term) for term in terms).nnz + 20 * _CALL
    seconds = step * (_MULTIGRID_SET_UP + _MULTIGRID_STEPS * queries)
    return Plan(seconds, min(int(factor / step), _MOST_MULTIGRID_STEPS))


def condensed_plan(split: Splitting, queries: int, dense: bool, memory: int) -> Plan:
    """For eliminating the interiors, and then solving `queries` times."""
    sizes = np.array([len(inside) for inside in split.interiors])
    borders = np.array([len(border) for border in split.borders], dtype=float)
    substitutions = np.array(list(map(_substitution, sizes)))
    interface = float(len(split.interface))
    set_up = 5 * _UNKNOWN * sizes.sum() + (borders + 1) @ substitutions
    extension = 2 * _FLOP * split.extension_entries if dense else substitutions.sum()
    flops = min(interface**3 / 3, 3 * (borders**3).sum())
    factor = _UNKNOWN * interface + _ENTRY * (borders**2).sum() / 2 + 3 * _FLOP * flops
    step = _FLOP * (interface**2 + 2 * (borders**2).sum()) + _CALL * len(borders) / 8
    inversion = 2 * _FLOP * interface**3 if 32 * interface**2 < memory else np.inf
    plan = _plan(queries, factor, inversion, step, expected=_INTERFACE_STEPS)
    return Plan(float(set_up + queries * extension + plan.seconds), plan.steps)


def _plan(queries: int, factor: float, set_up: float, step: float, expected: int) -> Plan:
    """The cheaper of a factorization for each query, and a set-up with `expected` steps for each."""
    iterating = set_up + queries * expected * step
    if iterating < _CLEAR_GAIN * queries * factor:
        return Plan(iterating, min(int(1.5 * factor / step), _MOST_STEPS), factor)
    return Plan(queries * factor, 0, factor)


def _substitution(size: int) -> float:
    """The seconds of one solve with a sparse factor of this many unknowns."""
    return float(3.5e-9 * size * np.log2(size + 2))
