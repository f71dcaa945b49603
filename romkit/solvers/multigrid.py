"""Conjugate gradients with algebraic multigrid, for definite systems too large to factorize quickly.

The coarse spaces come from smoothed aggregation (Vaněk, Mandel and Brezina, 1996), at one typical
parameter. Each term is projected on them once, so every parameter has its own exact hierarchy for the
price of a few sums.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import cho_factor, cho_solve

from romkit.inputs.arrays import Array, Sparse
from romkit.solvers.direct import SharedPattern
from romkit.solvers.factorization import as_sparse
from romkit.solvers.iterative import conjugate_gradients

_COARSEST = 500  # the most unknowns of the coarsest level, which is factorized as a dense matrix
_STRONG = 0.02  # a coupling, over the diagonal, that joins two unknowns in an aggregate


class Multigrid:
    """Solves (Σ_q w_q A_q) u = f for symmetric positive definite sums.

    steps: the most iterations that are worth trying.
    typical: the weights to coarsen at; by default, the medians of the first batch's.
    """

    def __init__(self, terms: Sequence[Sparse], steps: int, typical: Array | None) -> None:
        self._terms, self._steps, self._typical = terms, steps, typical

    def solve(self, weights: Array, loads: Array) -> Array:
        """A solution for each row; NaN where the iteration did not converge."""
        if self._typical is None:
            self._typical = np.median(weights, axis=0)
        solutions = np.full(loads.shape, np.nan)
        for solution, weight, load in zip(solutions, weights, loads, strict=True):
            with suppress(LinAlgError, ValueError):  # the coarsest system is not definite
                solution[:] = self._solve(weight, load)
        return solutions

    def _solve(self, weights: Array, load: Array) -> Array:
        from pyamg.relaxation.relaxation import gauss_seidel

        patterns, transfers = self._hierarchy
        matrices = [each.assemble(weights) for each in patterns]
        coarsest = cho_factor(matrices[-1].toarray())

        def cycle(right: Array, level: int = 0) -> Array:
            if level == len(transfers):
                return np.asarray(cho_solve(coarsest, right, check_finite=False))
            matrix = matrices[level]
            down, up = transfers[level]
            state = np.zeros(len(right))
            gauss_seidel(matrix, state, right, sweep="forward")
            state += up @ cycle(down @ (right - matrix @ state), level + 1)
            gauss_seidel(matrix, state, right, sweep="backward")
            return state

        solutions = conjugate_gradients(
            lambda rows, _: (matrices[0] @ rows[0])[None],
            lambda rows, _: cycle(rows[0])[None],
            load[None],
            self._steps,
        )
        return solutions.ravel()

    @cached_property
    def _hierarchy(self) -> tuple[list[SharedPattern], list[tuple[Sparse, Sparse]]]:
        """The terms on each level; and the matrices down to the next, and up from it."""
        from pyamg import smoothed_aggregation_solver

        assert self._typical is not None
        patterns = [SharedPattern(self._terms)]
        transfers = []
        terms = self._terms
        levels = smoothed_aggregation_solver(
            as_sparse(patterns[0].assemble(self._typical)),
            strength=("symmetric", {"theta": _STRONG}),
            smooth=("jacobi", {"weighting": "local"}),  # which draws no random number
            max_coarse=_COARSEST,
            max_levels=20,
        ).levels
        for level in levels[:-1]:
            down, up = as_sparse(level.P.T), as_sparse(level.P)
            terms = [as_sparse(down @ (term @ up)) for term in terms]
            patterns.append(SharedPattern(terms))
            transfers.append((down, up))
        return patterns, transfers
