"""Keeping as many batch jobs alive as the work can use.

Dask's own `adapt` counts workers but removes whole jobs, so it cancels busy ones; and it goes on
counting a job that was refused, or that died before its workers connected.
"""

import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from math import inf
from typing import Self

from romkit.errors import ClusterError, InputError, RomkitError
from romkit.parallel.crew import Worker
from romkit.parallel.roster import Roster

from ..console import log
from .batch_systems import BatchSystem, JobState, Refusal
from .job_script import JobScript

_TICK = 0.5  # seconds between two reviews
_STEADY_TICKS = 6  # for which more jobs must have been wanted before they are asked for
_QUERY_BETWEEN = (2.0, 30.0)  # seconds between two queries: few after a change, then ever more
_IDLE_BETWEEN = (15.0, 600.0)  # an idle job is kept for as long as it queued, within these seconds
_RESTART = 30.0  # seconds for which a job's workers may all be away, being restarted
_SETTLING = 120.0  # seconds after connecting, from which a job in its first task counts as working
_LONGEST_PAUSE = 60.0  # the most seconds between a failure and the next submission
_ATTEMPTS = 4  # failures in a row after which a cluster that has never worked is given up,
_ATTEMPTS_ONCE_PROVEN = 10  # and one that has
_SHORTEST_LIFE = 5.0  # seconds; a worker that starts with less can do nothing
_LOG_LINES = 8  # that a message quotes from the end of a job's log,
_LOG_WIDTH = 300  # each cut to so many characters
_SUBMITTED = JobState("submitted")


@dataclass(eq=False)
class _Job:
    id: str
    name: str
    size: int
    submitted: float = field(default_factory=time.monotonic)
    state: JobState = _SUBMITTED
    workers: list[Worker] = field(default_factory=list)
    connected: float | None = None
    last_seen: float = 0.0
    has_served: bool = False

    @property
    def is_working(self) -> bool:
        """Whether it has served, or has been in its first task for longer than an unfit job lasts."""
        is_settled = self.has_served or time.monotonic() > (self.connected or inf) + _SETTLING
        return is_settled and bool(self.workers)

    @property
    def usable(self) -> int:
        """Its workers that are working or could, with those still to come."""
        return self.size - sum(not worker.tasks and _is_finished(worker) for worker in self.workers)


@dataclass
class _Streak:
    """Failures in a row. The pause after each is twice the one before.

    unaided: how many came since a job was last seen to work. Only these are a reason to give up.
    words, latest: the message and the time of the last one.
    endings: the ways in which they ended. Each is logged once.
    """

    count: int = 0
    unaided: int = 0
    words: str = ""
    latest: float = 0.0
    endings: set[tuple[str, bool]] = field(default_factory=set)

    @property
    def is_pausing(self) -> bool:
        pause = min(2 ** max(self.count - 1, 0), _LONGEST_PAUSE)
        return self.count > 0 and time.monotonic() < self.latest + pause

    def add(self, words: str) -> None:
        self.count += 1
        self.unaided += 1
        self.words = words
        self.latest = time.monotonic()


class JobKeeper:
    """Within its block, a thread submits, replaces and releases jobs. Then all are cancelled."""

    def __init__(self, system: BatchSystem, script: JobScript, roster: Roster) -> None:
        self._system = system
        self._script = script
        self._settings = script.settings
        self._roster = roster
        self._jobs: list[_Job] = []
        self._to_cancel: set[str] = set()
        self._numbers = count(1)
        self._refusals = _Streak()
        self._failed_starts = _Streak()
        self._wanted: deque[int] = deque(maxlen=_STEADY_TICKS)
        self._changed = self._queried = self._all_wanted = time.monotonic()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> Self:
        self._roster.is_supplied = True
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        if left := sorted(self._to_cancel | {job.id for job in self._jobs}):
            try:
                self._system.cancel(left)
            except Refusal as refusal:
                log.warning(f"The jobs {', '.join(left)} could not be cancelled: {refusal}")

    def _keep(self) -> None:
        try:
            while not self._stopping.is_set():
                self._review()
                self._stopping.wait(_TICK)
        except RomkitError as error:
            self._roster.error = error
        except Exception as error:
            self._roster.error = ClusterError(f"The batch jobs cannot be kept: {error!r}")

    def _review(self) -> None:
        self._find_workers()
        self._query()
        for job in list(self._jobs):
            self._end_if_finished(job)
        self._wanted.append(self._workers_wanted())
        self._release_surplus(self._wanted[-1])
        if self._to_cancel:
            with suppress(Refusal):  # they are tried again
                self._system.cancel(self._to_cancel)
                self._to_cancel.clear()
        self._submit_up_to(min(self._wanted))
        self._advise_or_give_up()

    def _find_workers(self) -> None:
        self._roster.refresh()
        by_job = defaultdict(list)
        for worker in self._roster.workers.values():
            by_job[worker.name.partition("-")[0]].append(worker)
        now = time.monotonic()
        for job in self._jobs:
            if len(by_job[job.name]) < len(job.workers):
                self._changed = now
            job.workers = by_job[job.name]
            if job.workers:
                job.connected = job.connected or now
                job.last_seen = now
            if not job.has_served and any(worker.has_served for worker in job.workers):
                job.has_served = True
                self._failed_starts = _Streak()

    def _query(self) -> None:
        """Ask after the jobs that have no worker to speak for them."""
        silent = [job for job in self._jobs if not job.workers]
        now = time.monotonic()
        least, most = _QUERY_BETWEEN
        interval = min(max((now - self._changed) / 4, least), most)
        if not silent or now < self._queried + interval:
            return
        try:
            states = self._system.states([job.id for job in silent])
        except Refusal as refusal:
            log.warning(f"A job that ends before it connects may go unnoticed: {refusal}")
        else:
            for job in silent:
                job.state = states[job.id]
        self._queried = time.monotonic()

    def _end_if_finished(self, job: _Job) -> None:
        """Forget a job that has ended, and end one whose workers can do no more."""
        if job.workers:
            if all(map(_is_finished, job.workers)) and self._roster.dismiss(job.workers):
                self._end(job, _why_useless(job))
        elif job.connected:
            if job.state.is_over or time.monotonic() > job.last_seen + _RESTART:
                log.info(f"Job {job.id} is lost: {job.state.words}.")
                failure = None if job.has_served else self._failure_report(job, "finished no work")
                self._end(job, failure)
        elif job.state.is_over:
            self._end(job, self._failure_report(job, "ended before its workers connected"))

    def _end(self, job: _Job, failure: str | None = None) -> None:
        self._jobs.remove(job)
        if not job.state.is_over:
            self._to_cancel.add(job.id)
        if job.has_served:  # its place is free, in a user's quota or on a sound node
            self._refusals = _Streak()
            self._failed_starts = _Streak()
        ending = job.state.words, bool(job.connected)
        if failure and ending not in self._failed_starts.endings:
            self._failed_starts.endings.add(ending)
            log.warning(f"{failure}\nIt is submitted again.")
        # Jobs that were submitted together fail together, and count once.
        if failure and job.submitted > self._failed_starts.latest:
            self._failed_starts.add(failure)

    def _failure_report(self, job: _Job, fate: str) -> str:
        """What became of a job, with the end of its log."""
        logs = self._script.logs
        for file in (*logs.glob(f"{job.id}.*"), *logs.glob(f"romkit.o{job.id}")):
            with suppress(OSError):
                if lines := file.read_text(errors="replace").strip().splitlines()[-_LOG_LINES:]:
                    ending = "\n".join(line[:_LOG_WIDTH] for line in lines)
                    return f"Job {job.id} {fate}: {job.state.words}. {file} ends:\n{ending}"
        return f"Job {job.id} {fate}: {job.state.words}. It left no log in {logs}."

    def _workers_wanted(self) -> int:
        settings = self._settings
        demand = self._roster.demand
        if demand is None:
            demand = settings.workers if settings.minimum is None else 0
        return min(max(demand, settings.minimum or 1), settings.workers)

    def _release_surplus(self, wanted: int) -> None:
        """Cancel idle and queued jobs that have not been wanted for a while."""
        now = time.monotonic()
        least, most = _IDLE_BETWEEN
        surplus = sum(job.usable for job in self._jobs) - wanted
        if surplus <= 0 or (self._settings.minimum is None and not self._roster.is_sweeping):
            self._all_wanted = now
        if now < self._all_wanted + least:
            return
        # Queued jobs go first, and then the newest.
        for job in sorted(self._jobs, key=lambda job: (bool(job.workers), -job.submitted)):
            queued_for = min(max((job.connected or 0) - job.submitted, least), most)
            has_idled_enough = all(now > worker.idle_since + queued_for for worker in job.workers)
            if job.usable <= surplus and has_idled_enough and self._roster.dismiss(job.workers):
                surplus -= job.usable
                self._end(job)

    def _submit_up_to(self, wanted: int) -> None:
        settings = self._settings
        until = time.monotonic() + _QUERY_BETWEEN[0]
        while sum(job.usable for job in self._jobs) < wanted and time.monotonic() < until:
            room = settings.workers - sum(job.size for job in self._jobs)
            size = min(settings.workers_per_job, room)
            is_pausing = self._refusals.is_pausing or self._failed_starts.is_pausing
            if not size or is_pausing or self._stopping.is_set():
                return
            self._submit(size)

    def _submit(self, size: int) -> None:
        name = f"job{next(self._numbers)}"
        file = self._script.private / "job.sh"
        file.write_text(self._script.text(name, size))
        try:
            self._jobs.append(_Job(self._system.submit(file), name, size))
        except Refusal as refusal:
            self._refusals.add(f"{self._system.submit_command} refused a job: {refusal}")
            log.warning(f"{self._refusals.words}. It is tried again.")
        else:
            self._refusals = _Streak()
            self._changed = time.monotonic()

    def _advise_or_give_up(self) -> None:
        roster = self._roster
        is_proven = roster.has_served
        attempts = _ATTEMPTS_ONCE_PROVEN if is_proven else _ATTEMPTS
        if self._jobs:
            self._refusals.unaided = 0
        if any(job.is_working for job in self._jobs):
            self._failed_starts.unaided = 0
        if self._refusals.unaided >= attempts:
            kind = ClusterError if is_proven else InputError
            raise kind(f"{self._refusals.words} ({self._refusals.count} times in a row).")
        if self._failed_starts.unaided >= attempts and not any(job.workers for job in self._jobs):
            raise ClusterError(
                f"{self._failed_starts.count} jobs in a row did no work. {self._failed_starts.words}"
            )
        states = [f"Job {job.id} is {job.state.words}." for job in self._jobs[:1]]
        said = " ".join(filter(None, [*states, self._refusals.words, self._failed_starts.words]))
        roster.advice = f"{said} Look at the logs in {self._script.logs}, or raise cluster.timeout."


def _is_finished(worker: Worker) -> bool:
    """Whether a worker can take no more tasks.

    A fault need not be final: one that worked before may be waiting for a file system to come back.
    """
    is_unfit = worker.fault is not None and (worker.pardon == inf or not worker.has_served)
    return is_unfit or worker.is_spent or worker.is_expired


def _why_useless(job: _Job) -> str | None:
    """Why a job whose workers are finished did no work. None if it did some, or if nothing was wrong."""
    worker = job.workers[0]
    if job.has_served:
        return None
    if worker.fault:
        return f"Job {job.id} is unfit. {worker.fault}"
    if worker.lifetime < _SHORTEST_LIFE:
        return f"Job {job.id} spent its whole walltime on starting. Raise cluster.walltime."
    return None
