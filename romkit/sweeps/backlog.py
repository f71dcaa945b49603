"""The work that waits in the driver, and which of it a free worker gets next."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from romkit.inputs.arrays import Indices
from romkit.parallel.crew import Worker
from romkit.sweeps.costs import Costs, has_just_started


@dataclass(frozen=True, eq=False)
class Work:
    """Some `solves` of a section of the store `target`; with none, the packing of that section.

    has_failed: whether each has failed once.
    losses: how many workers have died while they held it.
    needs_new_worker: whether an older worker's walltime has cut it off.
    """

    target: int
    section: int
    solves: Indices = field(default_factory=lambda: np.arange(0))
    has_failed: bool = False
    losses: int = 0
    needs_new_worker: bool = False

    @property
    def is_packing(self) -> bool:
        return not len(self.solves)

    @property
    def is_suspect(self) -> bool:
        """One loss is most often chance: a cancelled job, or a neighbour's crash."""
        return self.losses > 1


class Backlog:
    """Packing goes first, then what has to be done again, then the rest in order.

    solves: how many are waiting.
    is_sound: for each machine that has ended a solve, whether the latest succeeded. A second attempt
        goes to a sound one, or nodes with full disks would fail every solve twice within seconds.
    """

    def __init__(self, costs: Costs) -> None:
        self.solves = 0
        self.is_sound: dict[str, bool] = {}
        self._costs = costs
        self._packing: deque[Work] = deque()
        self._choosy: list[Work] = []  # each suits only some workers
        self._failed: deque[Work] = deque()
        self._again: deque[Work] = deque()
        self._fresh: deque[Work] = deque()
        self._set_up: set[Worker] = set()

    def __len__(self) -> int:
        return sum(map(len, (self._packing, self._choosy, self._failed, self._again, self._fresh)))

    @property
    def demand(self) -> int:
        """How many workers it could keep busy."""
        return len(self._packing) + self.solves

    def add(self, work: Work, again: bool = False) -> None:
        self.solves += len(work.solves)
        if work.is_suspect or work.needs_new_worker:
            self._choosy.append(work)
        elif work.is_packing:
            self._packing.append(work)
        elif work.has_failed:
            self._failed.append(work)
        else:
            (self._again if again else self._fresh).append(work)

    def reverse(self) -> None:
        """Go through the rest from its other end."""
        self._fresh.reverse()

    def is_new(self, worker: Worker) -> bool:
        """Whether a solve would have the whole of this worker's walltime."""
        return worker not in self._set_up and has_just_started(worker)

    def is_next_quick(self) -> bool:
        """Whether the next work may wait behind a running task at no cost."""
        if self._choosy or self._failed or self._again:
            return False
        if self._packing or not self._fresh:
            return not self._fresh or self._costs.is_quick(1)
        return self._costs.is_quick(len(self._fresh[0].solves))

    def outlasts(self, worker: Worker) -> bool:
        """Whether work that this worker was not given needs more time than it has."""
        if any(work.needs_new_worker for work in self._choosy):
            return True
        return self.solves > 0 and not self._costs.fits(worker, worker in self._set_up)

    def take(self, worker: Worker, slots: int, hosts: set[str]) -> Work | None:
        """The next work for this worker; None if nothing that is waiting suits it.

        slots, hosts: those of all the workers.
        """
        fits = self._costs.fits(worker, worker in self._set_up)
        for work in self._choosy:
            has_time = self.is_new(worker) if work.needs_new_worker else fits or work.is_packing
            if has_time and not (work.is_suspect and worker.tasks):  # a suspect gets an idle worker
                self._choosy.remove(work)
                return self._given(work, worker)
        if self._packing:
            return self._packing.popleft()
        is_retry = self._failed and self._may_retry(worker.host, hosts)
        queue = self._failed if is_retry else self._again or self._fresh
        if not (queue and fits):
            return None
        size = self._size(len(queue[0].solves), worker, slots)
        work = queue.popleft()
        if size < len(work.solves):
            queue.appendleft(replace(work, solves=work.solves[size:]))
        return self._given(replace(work, solves=work.solves[:size]), worker)

    def _may_retry(self, host: str, hosts: set[str]) -> bool:
        if host not in self.is_sound:  # it first shows what it is, on other work if there is any
            return not (self._again or self._fresh)
        return self.is_sound[host] or not any(self.is_sound.get(each, True) for each in hosts)

    def _size(self, available: int, worker: Worker, slots: int) -> int:
        costs = self._costs
        if costs.typical is None:  # a trial, which may keep its batch if no worker goes without
            return available if costs.together and len(self) >= slots else 1
        if not costs.together and worker not in self._set_up:
            return 1  # nothing waits for a user's set-up
        return costs.batch_size(self.solves, slots, worker.seconds_left)

    def _given(self, work: Work, worker: Worker) -> Work:
        self.solves -= len(work.solves)
        if not work.is_packing:
            self._set_up.add(worker)
        return work
