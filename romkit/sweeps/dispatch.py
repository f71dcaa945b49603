"""The driver's loop: hand work to each free worker, and record what comes back.

The driver is the process that called `sweep`. Workers save finished solves as pieces, and packing
a section turns its pieces into the store's chunks: see `romkit.snapshots.sections`.
"""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from romkit.errors import ClusterError, SolveError, StoreError
from romkit.inputs.arrays import Indices
from romkit.parallel.crew import LOSS_ADVICE, MOST_LOSSES, Crew, Finished, Notice, Raised, Returned
from romkit.snapshots.store import Failure
from romkit.sweeps.backlog import Backlog, Work
from romkit.sweeps.costs import Costs
from romkit.sweeps.ledger import Ledger
from romkit.sweeps.progress import Monitor
from romkit.sweeps.tasks import Assignment, Miss, Plan, Report

log = logging.getLogger(__name__)

_SUSPECT_PARTS = 8  # a batch that has lost two workers is cut into these, to find what kills them
_HOPELESS = 3  # solves that cost a worker each, with none solved, end even a sweep that skips
_MOST_REPACKS = 5  # times that packing a section may find solves missing, before the sweep ends
_SHOWN = 2000  # characters of a failed solve's output
_WORTH_SAYING = 3  # seconds that a stopped sweep waits for running solves before it says why


@dataclass
class _Held:
    """Work that a worker holds."""

    work: Work
    host: str
    is_quick: bool
    is_on_new_worker: bool


class Dispatcher:
    """Fills the stores of `ledgers` together.

    verify: whether the sections that look finished are read, to check them.
    """

    def __init__(
        self, ledgers: Sequence[Ledger], plan: Plan, verify: bool, monitor: Monitor
    ) -> None:
        self._ledgers = ledgers
        self._plan = plan
        self._monitor = monitor
        self._costs = Costs(plan.together)
        self._backlog = Backlog(self._costs)
        self._held: dict[Assignment, _Held] = {}
        self._slow_tasks = 0
        self._repacks: Counter[tuple[int, int]] = Counter()
        self._workers_spent = 0
        self._is_reversed = False
        self._error: BaseException | None = None
        self._stopped = 0.0
        self._has_said_why = False
        for target, ledger in enumerate(ledgers):
            for section in range(len(ledger.sections)):
                if verify or not ledger.was_packed(section):
                    self._backlog.add(Work(target, section, ledger.due(section)))

    @property
    def has_work(self) -> bool:
        return bool(self._backlog)

    def run(self, crew: Crew[Assignment]) -> None:
        """Until every section is packed, or a failure stops the sweep."""
        while self._held or (self._backlog and not self._error):
            if not self._error:
                self._hand_out(crew)
            elif not self._is_worth_waiting():
                break
            self._monitor.update(len(self._held), crew.slots)
            for event in crew.wait(0 if self._error else self._backlog.demand):
                match event:
                    case Finished(assignment, report):
                        self._record_report(self._released(assignment), report)
                    case Raised(assignment, error):
                        self._released(assignment)
                        self._stop(error)
                    case Returned(assignment, died):
                        self._take_back(self._released(assignment).work, died)
                    case Notice(assignment, (straggler, report)):
                        self._leave_only_straggler(self._held[assignment], straggler, report)
        self._monitor.update(0, crew.slots)
        if self._error:
            raise self._error

    def _hand_out(self, crew: Crew[Assignment]) -> None:
        backlog = self._backlog
        slots = crew.slots
        hosts = crew.hosts
        if self._monitor.follows_another_run and not self._is_reversed:
            backlog.reverse()  # so that the two runs do not make the same solves side by side
            self._is_reversed = True
        for worker in crew.free(depth=1 if self._slow_tasks else 2):
            is_quick = backlog.is_next_quick()
            may_queue = is_quick and not self._slow_tasks and len(backlog) > slots
            if worker.tasks >= worker.threads and not may_queue:
                break
            is_new = backlog.is_new(worker)
            work = backlog.take(worker, slots, hosts)
            worker.is_spent = work is None and not worker.tasks and backlog.outlasts(worker)
            if work is None:
                continue
            assignment = Assignment(
                target=work.target,
                section=work.section,
                solves=work.solves,
                thetas=self._ledgers[work.target].thetas[work.solves],
                seconds_left=worker.seconds_left,
                memory=worker.memory,
                is_trial=self._costs.typical is None,
            )
            self._held[assignment] = _Held(work, worker.host, is_quick, is_new)
            self._slow_tasks += not is_quick
            crew.hand(worker, assignment)

    def _released(self, assignment: Assignment) -> _Held:
        held = self._held.pop(assignment)
        self._slow_tasks -= not held.is_quick
        return held

    def _record_report(self, held: _Held, report: Report) -> None:
        """Record a worker's report, and queue what it leaves to be done."""
        work = held.work
        ledger = self._ledgers[work.target]
        if work.is_packing:
            self._reopen(work, report.lacking)
            return
        was_open = len(ledger.due(work.section)) > 0
        if report.solved:
            self._backlog.is_sound[held.host] = True
        self._costs.add(report.seconds)
        self._costs.setup = report.setup_seconds or self._costs.setup
        # What a lost worker had saved is this run's work, and what another run saved is reused.
        self._mark_safe(
            ledger, report.solved + (report.found if work.losses else []), solved_now=True
        )
        self._mark_safe(ledger, report.found, solved_now=False)
        self._monitor.solving_seconds += sum(report.seconds)
        self._retry_or_give_up(held, report.misses)

        attempted = {*report.solved, *report.found, *(miss.solve for miss in report.misses)}
        self._requeue(work, [solve for solve in work.solves.tolist() if solve not in attempted])
        if was_open and not report.is_packed:
            self._pack_if_settled(work)

    def _mark_safe(self, ledger: Ledger, solves: list[int], solved_now: bool) -> None:
        count = int((~ledger.safe[solves]).sum())
        ledger.safe[solves] = True
        ledger.solved += count * solved_now
        self._monitor.done += count
        self._monitor.solved += count * solved_now

    def _pack_if_settled(self, work: Work) -> None:
        if not len(self._ledgers[work.target].due(work.section)):
            self._backlog.add(Work(work.target, work.section))

    def _reopen(self, packing: Work, lacking: list[int]) -> None:
        """Solve again what a damaged or vanished file held."""
        if not lacking:
            return
        ledger = self._ledgers[packing.target]
        place = (packing.target, packing.section)
        self._repacks[place] += 1
        if self._repacks[place] > _MOST_REPACKS:
            raise StoreError(
                f"Finished solves keep vanishing from {ledger.store.location}. Is something deleting "
                "its files, or do the workers see different copies of it?"
            )
        self._monitor.done -= int(ledger.safe[lacking].sum())
        self._monitor.failed -= int(ledger.failed[lacking].sum())
        ledger.safe[lacking] = ledger.failed[lacking] = False
        self._requeue(Work(*place), lacking)

    def _requeue(self, work: Work, solves: Sequence[int] | Indices) -> None:
        if len(solves):
            self._backlog.add(replace(work, solves=np.asarray(solves)), again=True)

    def _leave_only_straggler(self, held: _Held, straggler: int, report: Report) -> None:
        """Record or queue again the other solves of a batch, so that none waits for a slow one."""
        work = held.work
        others = replace(work, solves=work.solves[work.solves != straggler])
        self._record_report(replace(held, work=others), report)
        held.work = replace(work, solves=np.array([straggler]))
        held.is_on_new_worker = False

    def _retry_or_give_up(self, held: _Held, misses: list[Miss]) -> None:
        work = held.work
        failed = [miss for miss in misses if not miss.out_of_walltime]
        if failed:
            self._backlog.is_sound[held.host] = False
        if work.has_failed:
            self._give_up(work, failed, "failed twice")
        else:
            self._requeue(replace(work, has_failed=True), [miss.solve for miss in failed])
        for miss in (miss for miss in misses if miss.out_of_walltime):
            if held.is_on_new_worker and miss.solve == work.solves[0]:
                self._give_up(work, [miss], "failed", cost_a_worker=True)
            else:
                self._requeue(replace(work, needs_new_worker=True), [miss.solve])

    def _take_back(self, work: Work, died: bool) -> None:
        """Queue again the work of a worker that died or proved unfit, unless it is the cause."""
        losses = work.losses + died
        if work.is_packing and losses >= MOST_LOSSES:
            raise ClusterError(f"Writing a chunk kills every worker that tries. {LOSS_ADVICE}")
        if len(work.solves) > 1 and losses > 1:
            for solves in np.array_split(work.solves, _SUSPECT_PARTS):
                self._requeue(replace(work, losses=2 if len(solves) > 1 else 1), solves)
        elif losses < MOST_LOSSES:
            self._backlog.add(replace(work, losses=losses), again=True)
        else:
            error = f"{MOST_LOSSES} workers died while they ran this solve. {LOSS_ADVICE}"
            self._give_up(work, [Miss(int(work.solves[0]), error)], "failed", cost_a_worker=True)
            self._pack_if_settled(work)

    def _give_up(
        self, work: Work, misses: list[Miss], verdict: str, cost_a_worker: bool = False
    ) -> None:
        if not misses:
            return
        ledger = self._ledgers[work.target]
        errors = {miss.solve: (miss.error, miss.output) for miss in misses}
        failures = ledger.record(work.section, errors)
        self._monitor.failed += len(failures)
        self._workers_spent += cost_a_worker
        description = _describe_failure(ledger, failures[0], verdict)
        if self._plan.stop:
            kind = ClusterError if cost_a_worker and not self._monitor.solved else SolveError
            self._stop(kind(f"{description} To go on without it, set train.on_failure=skip."))
        elif self._workers_spent >= _HOPELESS and not self._monitor.done:
            self._stop(ClusterError(f"No solve has ended, and each costs a worker. {description}"))

    def _stop(self, error: BaseException) -> None:
        """Start nothing more. The first error is raised once the running solves have had their time."""
        if self._error is None:
            self._error = error
            self._stopped = time.monotonic()

    def _is_worth_waiting(self) -> bool:
        """The running solves get the usual time, which is not known before one has ended."""
        waited = time.monotonic() - self._stopped
        if waited > _WORTH_SAYING and not self._has_said_why:
            self._has_said_why = True
            log.info(
                f"{self._error}\nThe sweep stops when its {len(self._held)} running solves have "
                "ended, or have had the usual time. Ctrl-C stops them now."
            )
        return self._costs.typical is None or waited < self._costs.slow


def _describe_failure(ledger: Ledger, failure: Failure, verdict: str) -> str:
    """What an error says of a failed solve."""
    theta = ledger.problem.parameters.describe(np.array(failure.theta))
    printed = f"It printed:\n{failure.output[-_SHOWN:].strip()}\n" if failure.output.strip() else ""
    return f"The solve at {theta} {verdict}:\n{failure.error}\n{printed}Finished work is kept."
