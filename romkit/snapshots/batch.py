"""A worker's part of a sweep: reuse what exists, solve the rest, and write."""

import threading
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from romkit.arrays import LARGEST, Array
from romkit.errors import SolveError, describe
from romkit.problems.base import Problem, Solver
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.isolation import IsolatedSolver
from romkit.snapshots.store import UNATTEMPTED, Failure, Store


@dataclass(frozen=True, eq=False)
class Batch:
    """Some parameters, and the chunks that their solutions fill."""

    thetas: Array
    blocks: range


@dataclass(frozen=True)
class SolverPlan:
    """How a worker is to set up its solver."""

    queries: int
    memory: int
    isolated: bool
    timeout: float | None


_local = threading.local()  # a solver has state, and a worker may run several threads


def _solver(problem: Problem, plan: SolverPlan) -> Solver:
    """This thread's solver. The last one is kept: the test sweep follows the training sweep."""
    solvers: dict[object, tuple[int, Solver]] = vars(_local).setdefault("solvers", {})
    key = problem.fingerprint, plan.isolated, plan.timeout
    planned, solver = solvers.get(key, (0, None))
    if solver is None or (plan.queries > 2 * planned and not problem.runs_users_code):
        solver = None  # freed before the next is built
        solvers.clear()
        if plan.isolated:
            solver = IsolatedSolver(problem, plan.queries, plan.memory, plan.timeout)
        else:
            solver = problem.solver(plan.queries, plan.memory)
        solvers[key] = plan.queries, solver
    return solver


@dataclass(frozen=True, eq=False)
class BatchSolver:
    """Fills a batch's chunks. The first `shared` rows may be copied from `donor`.

    stop: end at the first failure, and try again those that earlier runs recorded.
    """

    problem: Problem
    plan: SolverPlan
    store: Store
    donor: Chunks | None
    shared: int
    stop: bool

    def __call__(self, batch: Batch) -> tuple[int, list[Failure]]:
        """The number of parameters solved, and those that failed."""
        chunks, steps, block = self.store.chunks, self.problem.steps, batch.blocks[0]
        rows = range(block * chunks.rows, block * chunks.rows + len(batch.thetas) * steps)
        found, recorded = _rows_in(chunks, rows), self.store.failures_of(block)
        if len(found) == len(rows) and not recorded:
            return 0, []
        if self.donor is not None:
            found = _rows_in(self.donor, range(rows.start, min(rows.stop, self.shared))) | found

        given_up = [each for each in recorded if self._is_final(each) and each.rows[0] not in found]
        settled = [*found, *(row for failure in given_up for row in failure.rows)]
        rows_of_solve = np.reshape(rows, (-1, steps))
        due = np.flatnonzero(~np.isin(rows_of_solve, settled).all(axis=1))
        solutions, errors = self._solve(batch.thetas[due])
        states = solutions.reshape(-1, self.problem.dim)
        if settled:
            states = np.full((len(rows), self.problem.dim), np.nan)
            for row, state in found.items():
                states[row - rows.start] = state
            states[rows_of_solve[due] - rows.start] = solutions

        failures = given_up + [
            Failure(rows_of_solve[due[index]].tolist(), batch.thetas[due[index]].tolist(), error)
            for index, error in errors.items()
        ]
        if failures:  # recorded before, and cleared after, so that no NaN row goes unrecorded
            self.store.record_failures(block, failures)
        chunks.write(block, states)
        if recorded and not failures:
            self.store.record_failures(block, [])
        return len(due) - len(errors), failures

    def _is_final(self, failure: Failure) -> bool:
        return not self.stop and failure.error != UNATTEMPTED

    def _solve(self, thetas: Array) -> tuple[Array, dict[int, str]]:
        """The solutions (k, T, N), and the error of each one that failed, and failed again alone."""
        shape = len(thetas), self.problem.steps, self.problem.dim
        if not len(thetas):
            return np.empty(shape), {}
        solver = _solver(self.problem, self.plan)
        together = not (self.plan.isolated or self.problem.runs_users_code)
        if together:
            with suppress(Exception):
                return _finite(solver(thetas)).reshape(shape), {}
        solutions, errors = np.full(shape, np.nan), {}
        for index, theta in enumerate(thetas):
            for _ in range(1 if together else 2):
                try:
                    solutions[index] = _finite(solver(theta[None])).reshape(shape[1:])
                except Exception as error:
                    errors[index] = describe(error)
                else:
                    errors.pop(index, None)
                    break
            if index in errors and self.stop:
                errors |= dict.fromkeys(range(index + 1, len(thetas)), UNATTEMPTED)
                break
        return solutions, errors


def _finite(solutions: Array) -> Array:
    if not -LARGEST < solutions.min() <= solutions.max() < LARGEST:
        raise SolveError("The solution holds NaN or infinite values.")
    return solutions


def _rows_in(chunks: Chunks, rows: range) -> dict[int, Array]:
    """Those of `rows` that are soundly stored. A failed row is NaN throughout."""
    found: dict[int, Array] = {}
    for block in range(rows.start // chunks.rows, -(-rows.stop // chunks.rows)) if rows else ():
        states = chunks.try_read(block)
        if states is not None:
            pairs = zip(chunks.rows_of(block), states, strict=True)
            found |= {row: state for row, state in pairs if row in rows and not np.isnan(state[0])}
    return found
