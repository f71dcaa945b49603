"""The solver of a sweep: the cheapest exact method, with every residual checked."""

from contextlib import suppress
from typing import Literal

import numpy as np
from numpy.linalg import LinAlgError

from romkit.affine import AffineSum
from romkit.arrays import Array, batches
from romkit.errors import SolveError
from romkit.solvers.condensation import CondensedSolver, Splitting
from romkit.solvers.costs import condensed_plan, whole_plan
from romkit.solvers.direct import DirectSolver, SharedPattern
from romkit.solvers.factorization import cholesky, is_symmetric
from romkit.solvers.iterative import SharedFactorization, sparse_products
from romkit.solvers.residuals import ResidualCheck

_PANEL = 16  # systems iterated together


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
        self._accurate = ResidualCheck(terms, self._loads)
        self._direct = DirectSolver(terms, self._symmetric)
        self._condensed, self._shared = None, None
        if method == "direct":
            return
        split, whole = Splitting.of(terms), whole_plan(terms, queries)
        complements = 64 * sum(len(border) ** 2 for border in split.borders)
        dense = 8 * split.extension_entries + complements <= memory
        plan = condensed_plan(split, queries, dense, memory)
        pays = 2 * len(split.interface) < self._loads.shape[1] and plan.seconds < whole.seconds
        if method == "condensed" or (pays and complements <= memory):
            with suppress(LinAlgError):  # an interior may be singular though the whole is not
                self._condensed = CondensedSolver(
                    terms,
                    self._loads,
                    split,
                    symmetric=self._symmetric,
                    dense=dense,
                    steps=plan.steps,
                )
        elif whole.steps and self._symmetric:
            pattern = SharedPattern(terms)
            self._shared = SharedFactorization(
                np.array([term.diagonal() for term in terms]),
                sparse_products(pattern.assemble),
                lambda weights: cholesky(pattern.assemble(weights)),
                whole.steps,
            )

    @property
    def method(self) -> str:
        """The method in use: "condensed", "iterative" or "direct"."""
        if self._condensed:
            return "condensed"
        return "iterative" if self._shared else "direct"

    def __call__(self, parameters: Array) -> Array:
        weights, load_weights = self._operator.weights(parameters), self._load.weights(parameters)
        if not (np.isfinite(weights).all() and np.isfinite(load_weights).all()):
            raise SolveError("A coefficient is NaN or infinite at this parameter.")
        with np.errstate(all="ignore"):  # whatever goes wrong shows in the residual
            solutions = self._attempt(weights, load_weights)
            by_row = self.method != "direct"
            again = np.flatnonzero(~self._accurate(weights, load_weights, solutions, by_row=by_row))
            if len(again):
                weights, load_weights = weights[again], load_weights[again]
                loads = load_weights @ self._loads
                solutions[again] = self._direct.solve(weights, loads)
                if not self._accurate(weights, load_weights, solutions[again]).all():
                    raise SolveError(
                        "The residual is too large: the operator is singular at this parameter, "
                        "or nearly so."
                    )
        return solutions

    def _attempt(self, weights: Array, load_weights: Array) -> Array:
        if self._condensed:
            return self._condensed.solve(weights, load_weights)
        loads = load_weights @ self._loads
        if self._shared is None:
            return self._direct.solve(weights, loads)
        solutions = np.empty(loads.shape)
        for part in batches(len(loads), _PANEL):
            solutions[part] = self._shared.solve(weights[part], loads[part])
        return solutions
