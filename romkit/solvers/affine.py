"""The solver of a sweep: the cheapest exact method, with every residual checked."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from numpy.linalg import LinAlgError

from romkit.errors import SolveError
from romkit.inputs.arrays import Array, Sparse, batches
from romkit.parametric.affine import AffineSum
from romkit.solvers.condensation import CondensedSolver, Splitting
from romkit.solvers.costs import condensed_plan, multigrid_plan, whole_plan
from romkit.solvers.direct import DirectSolver, SharedPattern
from romkit.solvers.factorization import Inverse, cholesky, is_positive_definite, is_symmetric
from romkit.solvers.iterative import SharedFactorization, sparse_products
from romkit.solvers.multigrid import Multigrid
from romkit.solvers.recycling import Recycler, capacity
from romkit.solvers.residuals import DOUBTFUL, NEARLY_EXACT, Residuals, note_doubtful
from romkit.solvers.uniqueness import note_undetermined

_MARGIN = 1.5  # by which multigrid must be ahead, since its number of steps is less sure
_CORRECTIONS = 2  # of a multigrid solution, at most, before a factorization is done after all
_LEAST_STEPS = 100  # that multigrid is allowed, however cheap a factorization is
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
        method: Literal["auto", "direct", "condensed", "multigrid"] = "auto",
        centre: Array | None = None,
    ) -> None:
        self._operator, self._load = operator, load
        self._loads = np.array(load.terms)
        terms = operator.terms
        self._symmetric = all(map(is_symmetric, terms))
        self._residuals = Residuals(terms)
        self._direct = DirectSolver(terms, self._symmetric)
        self._factorizations = [self._direct.inverse, self._direct.unit_free_inverse]
        self._has_warned = self._is_examined = False
        self._tried = self._redone = 0
        self._condensed: CondensedSolver | None = None
        self._shared: SharedFactorization | Multigrid | None = None
        self._recycler: Recycler | None = None
        self._typical: Array | None = None
        self._capacity = 0
        if method != "direct":
            self._typical = None if centre is None else operator.weights(centre[None])[0]
            self._choose_method(method, queries, memory)

    def _choose_method(self, method: str, queries: int, memory: int) -> None:
        """Set up the first that suits: multigrid, condensation, a shared factorization, recycling."""
        terms = self._operator.terms
        typical = self._typical
        size = self._loads.shape[1]

        whole = whole_plan(terms, queries)
        self._capacity = 0 if whole.is_banded else capacity(size, queries, memory)

        split = Splitting.of(terms)
        complement_bytes = 64 * sum(len(border) ** 2 for border in split.borders)
        dense = 8 * split.extension_entries + complement_bytes <= memory
        condensed = condensed_plan(split, queries, dense, memory)
        condensing_pays = (
            2 * len(split.interface) < size
            and condensed.seconds < whole.seconds
            and complement_bytes <= memory
        )

        multigrid = multigrid_plan(terms, queries, whole.factor)
        rival = condensed if condensing_pays else whole
        multigrid_pays = _MARGIN * multigrid.seconds < rival.seconds
        is_definite = self._symmetric and (typical is None or typical.min() >= 0)

        if method == "multigrid" or (
            method == "auto" and multigrid_pays and is_definite and _is_stiffness(terms)
        ):
            self._shared = Multigrid(terms, max(multigrid.steps, _LEAST_STEPS), typical)
        elif method == "condensed" or condensing_pays:
            with suppress(LinAlgError):  # an interior may be singular though the whole is not
                self._condensed = CondensedSolver(
                    terms,
                    self._loads,
                    split,
                    symmetric=self._symmetric,
                    dense=dense,
                    steps=condensed.steps,
                    typical=typical,
                )
        elif whole.steps and self._symmetric and not self._is_indefinite(typical):
            pattern = SharedPattern(terms)
            self._shared = SharedFactorization(
                np.array([term.diagonal() for term in terms]),
                sparse_products(pattern.assemble),
                lambda weights: self._examined(weights, cholesky(pattern.assemble(weights))),
                whole.steps,
                typical,
            )
        else:
            self._start_recycling()

    @property
    def method(self) -> str:
        """The method in use: "condensed", "iterative", "multigrid", "recycled" or "direct"."""
        if self._recycler:
            return "recycled"
        if self._condensed:
            return "condensed"
        if isinstance(self._shared, Multigrid):
            return "multigrid"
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
                if self.method == "direct" or not self._mended(weight, load, solution):
                    solution[:] = self._factorized(weight, load)[0]
                    redone += 1
        self._tried += len(solutions)
        self._redone += redone
        enough = 2 if self.method == "multigrid" else _PANEL // 2  # its batches are small
        if 2 * self._redone > self._tried > enough and self.method != "direct":
            self._condensed = self._shared = None  # they do not suit this problem
            self._start_recycling()
        return solutions

    def _is_indefinite(self, weights: Array | None) -> bool:
        """Whether a negative weight makes the operator indefinite, as in the Helmholtz equation."""
        if weights is None or weights.min() >= 0:
            return False
        return not is_positive_definite(self._operator.combine(weights))

    def _start_recycling(self) -> None:
        if self._capacity:
            self._recycler = Recycler(
                self._operator, self._residuals, self._factorized, self._typical, self._capacity
            )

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
            if len(weights) and not self._is_examined:
                self._is_examined = True
                if self._condensed.is_undetermined(weights[0]):
                    note_undetermined()
            return self._condensed.solve(weights, load_weights)
        solutions = np.empty((len(weights), self._loads.shape[1]))
        if self._shared:
            for part in batches(len(weights), _PANEL):
                loads = load_weights[part] @ self._loads
                solutions[part] = self._shared.solve(weights[part], loads)
        return solutions

    def _mended(self, weights: Array, load: Array, solution: Array) -> bool:
        """Whether the solution is exact. One from multigrid is first corrected in place.

        There a factorization would cost minutes.
        """
        for _ in range(_CORRECTIONS if self.method == "multigrid" else 0):
            if self._residuals.is_exact(weights, load, solution):
                return True
            assert self._shared is not None
            residual = self._residuals.of(weights, load, solution)
            solution += self._shared.solve(weights[None], residual[None])[0]
        return self._residuals.is_exact(weights, load, solution)

    def _factorized(self, weights: Array, load: Array) -> tuple[Array, Inverse]:
        """By the first factorization after which every equation holds; else by the better one.

        Both fall short where some equation has only terms that should be zero, and are round-off.
        """
        best, least = None, np.inf
        for factorize in list(self._factorizations):
            with suppress(LinAlgError):
                inverse = factorize(weights)
                solution, worst = self._residuals.refined(inverse, weights, load)
                if worst < least:
                    best, least = (solution, inverse), worst
            if least <= NEARLY_EXACT:
                self._factorizations.sort(key=lambda each: each != factorize)  # first, next time
                break
        if best is None:
            raise SolveError(
                "The residual is too large: the operator is singular at this parameter, or nearly so."
            )
        if least > DOUBTFUL and not self._has_warned:
            self._has_warned = True
            note_doubtful()
        return best[0], self._examined(weights, best[1])

    def _examined(self, weights: Array, inverse: Inverse) -> Inverse:
        """The inverse. The first of a sweep is searched for a null vector, which gets a note."""
        if not self._is_examined:
            self._is_examined = True
            if self._direct.is_undetermined(weights, inverse):
                note_undetermined()
        return inverse


def _is_stiffness(terms: Sequence[Sparse]) -> bool:
    """Whether it has no zero on its diagonal, as a saddle point would; and indices that PyAMG takes."""
    return (
        bool((sum(term.diagonal() for term in terms) > 0).all())
        and sum(term.nnz for term in terms) < 2**31
    )
