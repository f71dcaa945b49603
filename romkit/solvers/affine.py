"""The solver of a sweep: the cheapest exact method, with every residual checked."""

from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.linalg import LinAlgError

from romkit.affine import AffineSum
from romkit.arrays import Array, Mask, batches
from romkit.errors import SolveError
from romkit.factorization import is_symmetric
from romkit.solvers.condensation import CondensedSolver, Splitting
from romkit.solvers.costs import condensed_cost, direct_cost
from romkit.solvers.direct import DirectSolver

BACKWARD_ERROR = 1e-12
"""The largest ‖f − Au‖ / (‖A‖‖u‖ + ‖f‖) accepted."""

RELATIVE_RESIDUAL = 1e-4
"""The largest ‖f − Au‖ / ‖f‖ accepted: a singular system has a small backward error too."""


class AffineSolver:
    """Maps parameters (k, p) to the solutions (k, N) of A(θ)u = f(θ).

    queries: how many solves to expect, which decides whether a costly set-up pays.
    memory: the bytes that the set-up may keep.
    """

    def __init__(
        self,
        operator: AffineSum,
        load: AffineSum,
        queries: int = 1,
        memory: int = 2**30,
        method: Literal["auto", "direct", "condensed"] = "auto",
    ) -> None:
        self._operator, self._load = operator, load
        self._loads = np.array(load.terms)
        terms = operator.terms
        self._symmetric = all(map(is_symmetric, terms))
        self._norms = np.array([abs(term).sum(axis=1).max() for term in terms])
        supports = [np.flatnonzero(np.diff(term.indptr)) for term in terms]
        self._row_blocks = [(rows, term[rows]) for rows, term in zip(supports, terms, strict=True)]
        self._condensed = None
        if method == "direct":
            return
        split = Splitting.of(terms)
        complements = 64 * sum(len(border) ** 2 for border in split.borders)
        dense = 8 * split.extension_entries + complements <= memory
        if method == "condensed" or (
            2 * len(split.interface) < self._loads.shape[1]
            and complements <= memory
            and condensed_cost(split, queries, dense) < direct_cost(terms, queries)
        ):
            with suppress(LinAlgError):  # an interior may be singular though the whole is not
                self._condensed = CondensedSolver(terms, self._loads, split, self._symmetric, dense)

    @property
    def method(self) -> str:
        """The method in use: "condensed" or "direct"."""
        return "condensed" if self._condensed else "direct"

    def __call__(self, parameters: Array) -> Array:
        weights, load_weights = self._operator.weights(parameters), self._load.weights(parameters)
        if not (np.isfinite(weights).all() and np.isfinite(load_weights).all()):
            raise SolveError("A coefficient is NaN or infinite at this parameter.")
        with np.errstate(all="ignore"):  # whatever goes wrong shows in the residual
            if self._condensed:
                solutions = self._condensed.solve(weights, load_weights)
                again = np.flatnonzero(~self._accurate(weights, load_weights, solutions))
            else:
                solutions = np.empty((len(parameters), self._loads.shape[1]))
                again = np.arange(len(parameters))
            if len(again):
                weights, load_weights = weights[again], load_weights[again]
                solutions[again] = self._direct.solve(weights, load_weights @ self._loads)
                if not self._accurate(weights, load_weights, solutions[again]).all():
                    raise SolveError(
                        "The residual is too large: the operator is singular at this parameter, "
                        "or nearly so."
                    )
        return solutions

    @cached_property
    def _direct(self) -> DirectSolver:
        return DirectSolver(self._operator.terms, self._symmetric)

    def _accurate(self, weights: Array, load_weights: Array, solutions: Array) -> Mask:
        accurate = np.empty(len(solutions), dtype=bool)
        for part in batches(len(solutions), 16):
            columns = np.ascontiguousarray(solutions[part].T)
            residuals = self._loads.T @ load_weights[part].T
            load = _column_norms(residuals)
            for (rows, block), weight in zip(self._row_blocks, weights[part].T, strict=True):
                image = block @ columns
                image *= weight
                residuals[rows] -= image
            scale = (np.abs(weights[part]) @ self._norms) * _column_norms(columns) + load
            allowed = np.minimum(BACKWARD_ERROR * scale, RELATIVE_RESIDUAL * load)
            accurate[part] = _column_norms(residuals) <= allowed
        return accurate


def _column_norms(columns: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", columns, columns)))
