"""The solver of a sweep: the cheapest exact method, with every residual checked."""

import logging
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
from romkit.solvers.factorization import Inverse, cholesky, is_positive_definite, is_symmetric
from romkit.solvers.iterative import SharedFactorization, sparse_products
from romkit.solvers.recycling import Recycler, capacity
from romkit.solvers.residuals import EQUATION_ERROR, NEARLY_EXACT, Residuals

log = logging.getLogger(__name__)

_DOUBTFUL = 1e-8  # an equation's relative error, from which its unknown may have no right digit
_PANEL = 16  # systems iterated together


class AffineSolver:
    """Maps parameters (k, p) to the solutions (k, N) of A(θ)u = f(θ).

    queries: how many solves to expect, which decides whether a costly set-up pays.
    memory: the bytes that the set-up may keep.
    centre: a parameter amid those to come. A sweep's first batch is one solve, and would be a poor one.
    """

    def __init__(
        self,
        operator: AffineSum,
        load: AffineSum,
        queries: int = 1,
        memory: int = 2**30,
        method: Literal["auto", "direct", "condensed"] = "auto",
        centre: Array | None = None,
    ) -> None:
        self._operator, self._load = operator, load
        self._loads = np.array(load.terms)
        terms = operator.terms
        self._symmetric = all(map(is_symmetric, terms))
        self._residuals = Residuals(terms)
        self._direct = DirectSolver(terms, self._symmetric)
        self._factorizations = [self._direct.inverse, self._direct.unit_free_inverse]
        self._has_warned = False
        self._condensed, self._shared = None, None
        self._recycler: Recycler | None = None
        if method == "direct":
            return
        typical = None if centre is None else operator.weights(centre[None])[0]
        self._typical, self._capacity = typical, capacity(self._loads.shape[1], queries, memory)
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
                    typical=typical,
                )
        elif whole.steps and self._symmetric and not self._is_indefinite(typical):
            pattern = SharedPattern(terms)
            self._shared = SharedFactorization(
                np.array([term.diagonal() for term in terms]),
                sparse_products(pattern.assemble),
                lambda weights: cholesky(pattern.assemble(weights)),
                whole.steps,
                typical,
            )
        else:
            self._start_recycling()

    @property
    def method(self) -> str:
        """The method in use: "condensed", "iterative", "recycled" or "direct"."""
        if self._recycler:
            return "recycled"
        if self._condensed:
            return "condensed"
        return "iterative" if self._shared else "direct"

    def __call__(self, parameters: Array) -> Array:
        weights, load_weights = self._operator.weights(parameters), self._load.weights(parameters)
        if not (np.isfinite(weights).all() and np.isfinite(load_weights).all()):
            raise SolveError("A coefficient is NaN or infinite at this parameter.")
        with np.errstate(all="ignore"):  # whatever goes wrong shows in the residual
            if self.method == "recycled":
                return self._recycled(weights, load_weights)
            solutions = self._attempt(weights, load_weights)
            redone = 0
            # One solution at a time, which keeps its vectors in the cache.
            for weight, load_weight, solution in zip(weights, load_weights, solutions, strict=True):
                load = load_weight @ self._loads
                if self.method == "direct" or not self._is_exact(weight, load, solution):
                    solution[:] = self._factorized(weight, load)[0]
                    redone += 1
        if 2 * redone > len(solutions) > _PANEL // 2 and self.method != "direct":
            self._condensed = self._shared = None  # they do not suit this problem
            self._start_recycling()
        return solutions

    def _is_indefinite(self, weights: Array | None) -> bool:
        """Whether a negative weight makes it so, as in the Helmholtz equation."""
        if weights is None or weights.min() >= 0:
            return False
        return not is_positive_definite(self._operator.combine(weights))

    def _start_recycling(self) -> None:
        if self._capacity:
            parts = self._operator, self._residuals, self._factorized, self._typical
            self._recycler = Recycler(*parts, self._capacity)

    def _recycled(self, weights: Array, load_weights: Array) -> Array:
        assert self._recycler is not None
        solutions: Array = load_weights @ self._loads
        for part in batches(len(weights), _PANEL):
            solutions[part] = self._recycler.solve(weights[part], solutions[part])
        if not self._recycler.pays:
            self._recycler = None
        return solutions

    def _attempt(self, weights: Array, load_weights: Array) -> Array:
        """The solutions by the method that shares work, if there is one. They may be wrong."""
        if self._condensed:
            return self._condensed.solve(weights, load_weights)
        solutions = np.empty((len(weights), self._loads.shape[1]))
        if self._shared:
            for part in batches(len(weights), _PANEL):
                loads = load_weights[part] @ self._loads
                solutions[part] = self._shared.solve(weights[part], loads)
        return solutions

    def _is_exact(self, weights: Array, load: Array, solution: Array) -> bool:
        residuals = self._residuals
        case = weights, load, solution, residuals.of(weights, load, solution)
        return residuals.is_small(*case) and residuals.holds_everywhere(*case)

    def _factorized(self, weights: Array, load: Array) -> tuple[Array, Inverse]:
        """By the first factorization after which every equation holds; else by the better one.

        Both fall short where some equation has only terms that should be zero, and are round-off.
        """
        best, least = None, np.inf
        for factorize in list(self._factorizations):
            with suppress(LinAlgError):
                inverse = factorize(weights)
                solution, worst = self._refined(inverse, weights, load)
                if worst < least:
                    best, least = (solution, inverse), worst
            if least <= NEARLY_EXACT:
                self._factorizations.sort(key=lambda each: each != factorize)  # first, next time
                break
        if best is None:
            raise SolveError(
                "The residual is too large: the operator is singular at this parameter, or nearly so."
            )
        if least > _DOUBTFUL and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Some equations hold only beside the size of the whole solution. That is harmless "
                "where a field should be zero; if it is only small, give it units that make it larger."
            )
        return best

    def _refined(self, inverse: Inverse, weights: Array, load: Array) -> tuple[Array, float]:
        """Iterative refinement while it helps (Skeel, 1980), and the worst equation's error.

        That is infinite if even the norm of the residual is too large.
        """
        residuals, solution, before = self._residuals, inverse(load[None])[0], np.inf
        while True:
            residual = residuals.of(weights, load, solution)
            worst = residuals.worst_equation(weights, load, solution, residual)
            if not EQUATION_ERROR / 10 < worst < before / 2:
                is_small = residuals.is_small(weights, load, solution, residual)
                return solution, worst if is_small else np.inf
            solution, before = solution + inverse(residual[None])[0], worst
