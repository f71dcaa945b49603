"""Many small dense systems, Σ_q weights[k, q] matrices[q] x = right[k], solved at once."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from romkit.inputs.arrays import Array


def solve_each(systems: Array, right: Array) -> Array:
    """LU on each of the (k, n, n) systems, with (k, n, r) right-hand sides; NaN where singular."""
    try:
        return np.asarray(np.linalg.solve(systems, right), dtype=float)
    except LinAlgError:
        solutions = np.full(right.shape, np.nan)
        for index, system in enumerate(systems):
            with suppress(LinAlgError):
                solutions[index] = np.linalg.solve(system, right[index])
        return solutions


def solve_definite(matrices: Array, weights: Array, right: Array) -> Array:
    """Cholesky on all the symmetric systems together; not finite where one is not definite.

    With the batch as the last axis, each step of the factorization is one vector operation. For
    systems this small, that is several times faster than a call to LAPACK for each.
    """
    count, n = right.shape
    weights = np.ascontiguousarray(weights.T)
    factor = np.empty((n, n + 1, count))
    factor[:, n] = right.T  # carried along as one more row, which the elimination solves for
    for j in range(n):  # factor[j, j:] becomes column j of L
        column = factor[j, j:]
        np.matmul(matrices[:, j, j:].T, weights, out=column[:-1])
        column -= np.einsum("kib,kb->ib", factor[:j, j:], factor[:j, j])
        column *= 1 / np.sqrt(column[0])
    solutions = factor[:, n].copy()
    for j in reversed(range(n)):
        solutions[j] -= np.einsum("ib,ib->b", factor[j, j + 1 : n], solutions[j + 1 :])
        solutions[j] /= factor[j, j]
    return solutions.T
