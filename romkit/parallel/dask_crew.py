"""A crew of Dask workers, which may come and go. Each task is pinned to the worker chosen for it."""

import asyncio
import logging
import pickle
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from queue import Empty, SimpleQueue
from typing import Any, Generic
from uuid import uuid4

from romkit.errors import ClusterError, WorkerFault
from romkit.parallel import remote
from romkit.parallel.crew import Crew, Event, Finished, Item, Notice, Raised, Returned, Worker
from romkit.parallel.roster import Roster, is_loss, when_done

log = logging.getLogger(__name__)

_TICK = 0.25  # the seconds that `wait` waits
_PARDON_AFTER = 30  # seconds, after which a worker with a fault is tried again
_MOST_FAULTS = 3  # in a row, after which it is not,
_MOST_FAULTS_ONCE_PROVEN = 30  # unless it has worked before: the file system may be down
_LEAST_PATIENCE = 5  # seconds: a worker that is being restarted is away for about as long

# Placeholders are tasks that no worker can run, which make an adaptive cluster grow.
_PLACEHOLDERS_AFTER = 1  # seconds: briefer work makes do with the workers that are there
_PLACEHOLDERS_PER_SLOT = 2  # at most so many for each slot,
_EXTRA_PLACEHOLDERS = 16  # and these besides, so that a cluster with no worker grows too
_NO_SUCH_RESOURCE = {"romkit-placeholder": 1}


@dataclass
class _Task(Generic[Item]):
    item: Item
    worker: Worker
    future: Any
    is_running: bool = True


class DaskCrew(Crew[Item]):
    """Runs the function at `parcel`. It raises ClusterError after `patience` seconds with no worker."""

    def __init__(self, roster: Roster, parcel: remote.Parcel, patience: float) -> None:
        self._roster = roster
        self._client = roster.client
        self._parcel = parcel
        self._patience = patience
        self._addresses: dict[Worker, str] = {}
        self._handed: list[tuple[Worker, Item]] = []
        self._used: set[str] = set()
        self._tasks: dict[str, _Task[Item]] = {}
        self._news: SimpleQueue[Callable[[], Event[Item] | None]] = SimpleQueue()
        self._faults: Counter[Worker] = Counter()
        self._noted: set[str] = set()
        self._placeholders: list[Any] = []
        self._has_served = False
        self._started = self._last_staffed = time.monotonic()
        self._next_review = 0.0

        roster.listeners.add(self._wake)
        self._client.subscribe_topic(parcel.owner, self._receive)
        roster.refresh(force=True)
        for worker in roster.workers.values():
            worker.is_spent = False
        self._take_roll()

    @property
    def slots(self) -> int:
        return sum(each.threads for each in self._addresses if each.tasks or each.takes_work)

    @property
    def hosts(self) -> set[str]:
        return {worker.host for worker in self._addresses if worker.takes_work}

    def free(self, depth: int = 1) -> list[Worker]:
        with_room = (each for each in self._addresses if each.tasks < depth * each.threads)
        loads = [
            (held / worker.threads, worker)
            for worker in with_room
            if worker.takes_work
            for held in range(worker.tasks, depth * worker.threads)
        ]
        return [worker for _, worker in sorted(loads, key=lambda pair: pair[0])]

    def hand(self, worker: Worker, item: Item) -> None:
        with self._roster.lock:
            if worker.is_dismissed:
                self._news.put(partial(Returned, item, died=False))
                return
            worker.tasks += 1
        self._handed.append((worker, item))

    def wait(self, waiting: int) -> list[Event[Item]]:
        self._submit()
        self._roster.demand = waiting + len(self._tasks)
        news = []
        with suppress(Empty):
            news.append(self._news.get(timeout=_TICK))
            while True:
                news.append(self._news.get_nowait())
        events = [event for each in news if (event := each()) is not None]
        if time.monotonic() > self._next_review:
            self._next_review = time.monotonic() + _TICK
            self._roster.refresh()
            self._take_roll()
            events += self._lost_tasks()
            self._require_workers()
            self._show_demand(waiting)
        return events

    def close(self) -> None:
        """Cancel what has not started, and have the workers free the function."""
        self._roster.listeners.discard(self._wake)
        for key in list(self._tasks):
            self._release(key)
        with self._roster.lock:
            for worker, _ in self._handed:
                worker.tasks -= 1
        self._show_demand(0)
        for worker in self._faults:  # they may be fit for other work
            worker.fault = None

        async def forget() -> None:
            with suppress(Exception):  # workers may leave meanwhile, and so may the client
                await self._client.run(
                    remote.forget, self._parcel, workers=list(self._used), on_error="ignore"
                )

        if self._used and self._client.status == "running":
            asyncio.run_coroutine_threadsafe(forget(), self._client.loop.asyncio_loop)

    def _wake(self) -> None:
        self._news.put(self._take_roll)

    def _submit(self) -> None:
        """All in one graph, which costs the scheduler hardly more than one task does."""
        import dask

        if not self._handed:
            return
        handed = {f"romkit-{uuid4().hex}": pair for pair in self._handed}
        tasks = [remote.Task(self._parcel, key, item) for key, (_, item) in handed.items()]
        places = {key: [self._addresses[worker]] for key, (worker, _) in handed.items()}
        with dask.annotate(workers=places.get):
            futures = self._client.map(remote.run, tasks, key=list(handed))
        self._handed.clear()
        for (key, (worker, item)), future in zip(handed.items(), futures, strict=True):
            self._tasks[key] = _Task(item, worker, future)
            self._used.update(places[key])
            future.add_done_callback(self._done)

    def _done(self, future: Any) -> None:
        """From another thread. The slot is free at once, even if nobody is waiting on this crew."""
        if task := self._tasks.get(future.key):
            self._vacate(task)
            self._news.put(partial(self._collect, future.key))

    def _vacate(self, task: _Task[Item]) -> None:
        with self._roster.lock:
            task.worker.tasks -= task.is_running
            task.worker.idle_since = time.monotonic()
            task.is_running = False

    def _collect(self, key: str) -> None:
        """Ask for the outcome of a task that has ended, unless it came as a message."""
        if key in self._tasks:
            when_done(
                self._tasks[key].future,
                lambda value, error: self._news.put(partial(self._ended, key, value, error)),
            )

    def _receive(self, event: tuple[float, tuple[str, bool, bytes]]) -> None:
        key, is_value, content = event[1]
        message = pickle.loads(content)
        if is_value:
            self._news.put(partial(self._ended, key, message, None))
        else:
            self._news.put(partial(self._noticed, key, message))

    def _noticed(self, key: str, message: Any) -> Event[Item] | None:
        return Notice(self._tasks[key].item, message) if key in self._tasks else None

    def _take_roll(self) -> None:
        """Copy the roster's workers, and try again those that have been left out long enough."""
        self._addresses = {worker: address for address, worker in self._roster.workers.items()}
        now = time.monotonic()
        for worker in self._faults:
            if worker.fault and now > worker.pardon:
                worker.fault = None

    def _release(self, key: str) -> _Task[Item]:
        task = self._tasks.pop(key)
        task.future.release()
        self._vacate(task)
        return task

    def _ended(self, key: str, value: Any, error: BaseException | None) -> Event[Item] | None:
        if key not in self._tasks:  # it was given up for lost
            return None
        task = self._release(key)
        if error is None:
            task.worker.has_served = self._has_served = self._roster.has_served = True
            self._faults.pop(task.worker, None)
            task.worker.fault = None
            return Finished(task.item, value)
        if is_loss(error):
            return Returned(task.item, died=True)
        if isinstance(error, WorkerFault) and not error.is_general():
            self._leave_out(task.worker, error)
            return Returned(task.item, died=False)
        return Raised(task.item, error)

    def _leave_out(self, worker: Worker, fault: WorkerFault) -> None:
        if worker.fault is None:  # several of its tasks may meet the one fault
            self._faults[worker] += 1
        worker.fault = fault
        most = _MOST_FAULTS_ONCE_PROVEN if worker.has_served else _MOST_FAULTS
        hopeless = self._faults[worker] >= most
        worker.pardon = inf if hopeless else time.monotonic() + _PARDON_AFTER

    def _lost_tasks(self) -> list[Event[Item]]:
        lost = [key for key, task in self._tasks.items() if task.worker not in self._addresses]
        return [Returned(self._release(key).item, died=True) for key in lost]

    def _require_workers(self) -> None:
        """Note the unfit workers. Raise if no others are there, and none can be expected."""
        roster, now = self._roster, time.monotonic()
        if roster.error:
            raise roster.error
        unfit = {worker: worker.fault for worker in self._addresses if worker.fault}
        has_served = roster.has_served if roster.is_supplied else self._has_served
        has_hope = has_served or roster.is_greeting or self._tasks
        if unfit and len(unfit) == len(self._addresses) and not has_hope:
            worker, fault = next(iter(unfit.items()))
            raise type(fault)(
                f"No worker is fit for the work. Of {self._addresses[worker]}: {fault}"
            )
        for fault in unfit.values() if has_served else ():
            if str(fault) not in self._noted:
                self._noted.add(str(fault))
                log.warning(f"A worker is left out, and its work goes to the others. {fault}")

        if self._tasks or roster.is_greeting or any(each.takes_work for each in self._addresses):
            self._last_staffed = now
        elif now > self._last_staffed + max(self._patience, _LEAST_PATIENCE):
            causes = [roster.advice, *map(str, list(unfit.values())[:1]), "Finished work is kept."]
            raise ClusterError(
                f"No worker arrived within {self._patience:g} s. {' '.join(filter(None, causes))}"
            )

    def _show_demand(self, waiting: int) -> None:
        """Dask's adaptive clusters grow by the tasks that wait at the scheduler, where ours never do.

        So tasks that no worker can run stand in for some of those that wait in the driver.
        """
        is_brief = self._addresses and time.monotonic() < self._started + _PLACEHOLDERS_AFTER
        if is_brief or self._roster.is_supplied:
            wanted = 0
        else:
            wanted = min(waiting, _PLACEHOLDERS_PER_SLOT * self.slots + _EXTRA_PLACEHOLDERS)
        while len(self._placeholders) > wanted:
            self._placeholders.pop().release()
        if keys := [f"romkit-{uuid4().hex}" for _ in range(wanted - len(self._placeholders))]:
            self._placeholders += self._client.map(len, keys, key=keys, resources=_NO_SUCH_RESOURCE)
