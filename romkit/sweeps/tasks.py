"""A worker's part in a sweep: solve what it is assigned and keep it safe, or pack a section."""

import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from math import inf

import numpy as np

from romkit.errors import SolveError, StoreError, WorkerFault, describe
from romkit.inputs.arrays import LARGEST, Array, Indices
from romkit.parallel.crew import notify
from romkit.problems.base import Problem, Solver
from romkit.snapshots.sections import Section, Sections
from romkit.sweeps.costs import LONGEST_BATCH, LONGEST_SERIES
from romkit.sweeps.isolation import IsolatedSolver
from romkit.sweeps.limits import Limits, OutOfWalltime
from romkit.sweeps.transcript import Transcript

_CHEAP = 0.25  # seconds: so short a trial is solved again, within its batch

# Finished solves are saved once they have taken twenty times as long as a save, within these seconds.
_SAVING_RATIO = 20
_LEAST_UNSAVED = 0.02
_MOST_UNSAVED = 1.0


@dataclass(frozen=True)
class Plan:
    """How each worker is to solve.

    queries, memory: the solves to expect, and the bytes that a solver's set-up may keep.
    isolated: whether the solver gets processes of its own.
    together: whether a batch goes to the solver in one call, so that its solves share work.
    stop: whether a failure ends the sweep, so that the rest of its batch can wait.
    """

    queries: int
    memory: int
    ranks: int
    timeout: float | None
    isolated: bool
    together: bool
    stop: bool


@dataclass(frozen=True, eq=False)
class Assignment:
    """Some `solves` of one section, at `thetas`. With no solves, the section is to be packed.

    target: which of the sweep's stores.
    seconds_left, memory: the worker's limits.
    is_trial: whether their cost is unknown, so that the first is timed alone.
    """

    target: int
    section: int
    solves: Indices
    thetas: Array
    seconds_left: float = inf
    memory: int = 0
    is_trial: bool = False


@dataclass(frozen=True)
class Miss:
    """One attempt at a solve that gave no solution."""

    solve: int
    error: str
    output: str = ""
    out_of_walltime: bool = False


@dataclass
class Report:
    """What became of an assignment. The solves that it does not name were not attempted.

    solved, seconds: those solved now, which are safe, and how long each took.
    found: those that were already safe.
    lacking: those whose absence kept the section from being packed.
    """

    solved: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    found: list[int] = field(default_factory=list)
    misses: list[Miss] = field(default_factory=list)
    lacking: list[int] = field(default_factory=list)
    is_packed: bool = False
    setup_seconds: float = 0.0


class InProcessSolver:
    """A solver in the worker's own process, where no limit can stop it."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.transcript = Transcript()
        self._listens = problem.runs_users_code
        start = time.monotonic()
        self._solver: Solver = problem.solver(plan.queries, plan.memory)
        self.setup_seconds = time.monotonic() - start

    def prepare(self, limits: Limits) -> None:
        """There is nothing to start."""

    def solve(self, parameters: Array, limits: Limits, meanwhile: Callable[[], None]) -> Array:
        self.transcript.clear()
        with self.transcript.listening() if self._listens else nullcontext():
            return self._solver(parameters)

    def close(self) -> None:
        """There is nothing to end."""


@dataclass(eq=False)
class SweepTask:
    """The function that a sweep's workers run. `targets` are its stores, each with its `donors`."""

    problem: Problem
    plan: Plan
    targets: list[Sections]
    donors: list[list[Sections]]
    _fastest_save: float | None = None
    _solvers: dict[int, InProcessSolver | IsolatedSolver] = field(default_factory=dict)

    def __call__(self, assignment: Assignment) -> Report:
        section = self.targets[assignment.target][assignment.section]
        section.store.chunks.require_visible()
        if len(assignment.solves):
            return _Batch(self, section, assignment).run()
        lacking = section.pack(self.donors[assignment.target])
        return Report(lacking=lacking.tolist(), is_packed=not len(lacking))

    def solver(self) -> InProcessSolver | IsolatedSolver:
        """This thread's: a solver has state, and a worker may run several threads."""
        thread, plan = threading.get_ident(), self.plan
        if thread not in self._solvers and plan.isolated:
            recipe = self.problem.recipe(plan.queries, plan.memory, plan.ranks)
            self._solvers[thread] = IsolatedSolver(recipe, self.problem.dim, plan.ranks)
        elif thread not in self._solvers:
            self._solvers[thread] = InProcessSolver(self.problem, plan)
        return self._solvers[thread]

    @property
    def worth_saving(self) -> float:
        """The seconds of finished solves that are saved at once."""
        return min(max(_SAVING_RATIO * (self._fastest_save or 0.0), _LEAST_UNSAVED), _MOST_UNSAVED)

    def note_save(self, seconds: float) -> None:
        self._fastest_save = min(self._fastest_save or inf, seconds)

    def close(self) -> None:
        """End the solvers that this process has started."""
        while self._solvers:
            self._solvers.popitem()[1].close()


class _Batch:
    """The solves of one assignment."""

    def __init__(self, task: SweepTask, section: Section, assignment: Assignment) -> None:
        self._task = task
        self._section = section
        self._is_trial = assignment.is_trial
        deadline = time.monotonic() + assignment.seconds_left
        self._limits = Limits(task.plan.timeout or inf, deadline, assignment.memory)
        is_safe = section.has(assignment.solves)
        self._due: list[int] = assignment.solves[~is_safe].tolist()
        self._thetas = assignment.thetas[~is_safe]
        self._report = Report(found=assignment.solves[is_safe].tolist())
        self._states = np.empty((len(self._due), *section.shape[1:]))  # in the order solved
        self._saved = 0
        self._begun = 0

    def run(self) -> Report:
        if not self._due:
            return self._report
        self._solver = self._task.solver()
        if self._task.plan.together and len(self._due) > 1:
            self._solve_together()
        else:
            self._solve_in_turn()
        self._save()
        self._report.setup_seconds = self._solver.setup_seconds
        return self._report

    def _solve_together(self) -> None:
        if self._is_trial:
            self._solve_next()
            seconds = sum(self._report.seconds)
            if self._report.misses or seconds > min(_CHEAP, LONGEST_BATCH / len(self._due)):
                return
            # A whole batch rounds the same way each time, and needs no packing.
            self._report.solved, self._report.seconds, self._begun = [], [], 0
        try:
            self._states, seconds = self._timed(self._thetas, lambda: None)
        except WorkerFault:
            raise
        except OutOfWalltime:
            return  # no one solve is to blame
        except Exception:
            self._solve_in_turn()  # to find which fails
        else:
            self._report.solved = self._due
            self._report.seconds = [seconds / len(self._due)] * len(self._due)

    def _solve_in_turn(self) -> None:
        """Until the batch has had its time. The driver shares out what is left."""
        plan = self._task.plan
        allowed = LONGEST_BATCH if plan.together else LONGEST_SERIES
        self._overdue = time.monotonic() + 2 * allowed
        unsaved = 0.0
        while self._begun < len(self._due) and not (self._report.misses and plan.stop):
            if self._begun and time.monotonic() > min(self._overdue, self._limits.deadline):
                return
            unsaved += self._solve_next(self._give_back_if_overdue)
            if unsaved > self._task.worth_saving:
                self._save()
                unsaved = 0.0

    def _solve_next(self, meanwhile: Callable[[], None] = lambda: None) -> float:
        """Attempt one solve, and return the seconds of its solution."""
        solve, theta = self._due[self._begun], self._thetas[self._begun]
        self._begun += 1
        try:
            states, seconds = self._timed(theta[None], meanwhile)
        except WorkerFault:
            raise
        except Exception as error:
            # That is the machine's fault. But a user's solver may need more for some parameters.
            if isinstance(error, MemoryError) and not self._task.problem.runs_users_code:
                self._save()
                raise MemoryError(
                    f"{str(error) or 'A solve ran out of memory.'} Finished work is kept. "
                    "Raise cluster.memory, or run fewer workers on a machine."
                ) from None
            output = str(self._solver.transcript)
            miss = Miss(solve, describe(error), output, isinstance(error, OutOfWalltime))
            self._report.misses.append(miss)
            return 0.0
        self._states[len(self._report.solved)] = states[0]
        self._report.solved.append(solve)
        self._report.seconds.append(seconds)
        return seconds

    def _timed(self, thetas: Array, meanwhile: Callable[[], None]) -> tuple[Array, float]:
        """The solutions (k, T, N), and the seconds that they took without the set-up."""
        self._task.problem.require_unchanged()
        self._solver.prepare(self._limits)
        start = time.perf_counter()
        try:
            states = self._solver.solve(thetas, self._limits, meanwhile)
            seconds = time.perf_counter() - start
        finally:
            self._task.problem.require_unchanged()
        if not -LARGEST < states.min() <= states.max() < LARGEST:
            raise SolveError("The solution holds NaN or infinite values.")
        return states.reshape(len(thetas), *self._section.shape[1:]), seconds

    def _give_back_if_overdue(self) -> None:
        """While a straggler runs, report the solves before it, and let go of those after it."""
        if len(self._due) == 1 or time.monotonic() < self._overdue:
            return
        with suppress(StoreError):  # no reason to end the solve; the last save says what is wrong
            self._save()
            straggler = self._due[self._begun - 1]
            notify.get()((straggler, self._report))
            self._due = [straggler]
            self._report = Report()
            self._begun = 1
            self._saved = 0

    def _save(self) -> None:
        report, unsaved = self._report, slice(self._saved, len(self._report.solved))
        if unsaved.start == unsaved.stop:
            return
        start, seconds = time.perf_counter(), np.array(report.seconds)
        if len(report.solved) == len(self._section.solves):
            report.is_packed = self._section.write(self._states, seconds)
        else:
            solves = np.array(report.solved[unsaved])
            self._section.save(solves, self._states[unsaved], seconds[unsaved])
        self._saved = unsaved.stop
        self._task.note_save(time.perf_counter() - start)
