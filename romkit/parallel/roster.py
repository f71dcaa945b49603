"""The roster: which workers a scheduler has now, and whether they are fit for work."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from functools import partial
from typing import Any
from uuid import uuid4

from romkit.errors import ClusterError, InputError, RomkitError, WorkerFault
from romkit.parallel.crew import Worker
from romkit.parallel.remote import seconds_left
from romkit.version import VERSION

_LEAST_INTERVAL = 0.25  # seconds between two looks at the scheduler
_LONGEST_INTERVAL = 2  # and the most, however long a look takes
_LOOKING_SHARE = 0.02  # of the driver's time: a list of thousands of workers takes a while
_PAUSE_LIMIT = 30  # seconds for which a worker that Dask has paused may run nothing

# As text, so that a worker with another romkit, or with none, can answer.
_GREETING = (
    f"found if (found := __import__('romkit').__version__) != {VERSION!r} "
    f"else __import__('importlib').import_module({seconds_left.__module__!r}).seconds_left()"
)


class WrongVersion(WorkerFault, ClusterError, InputError):
    """A worker has another romkit than the driver, or none."""


class Roster:
    """Shared by the crews of one executor, and by whoever supplies its workers.

    lock: held while a worker's tasks or dismissal change.
    listeners: each is called when a worker has introduced itself.
    demand: how many workers the latest work could use; None before any.
    is_sweeping: whether that work is a sweep that is still going on.
    is_supplied: whether something replaces the workers that end or prove unfit.
    advice: what to do about having no worker.
    error: set by the supplier when it gives up.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self.lock = threading.RLock()
        self.listeners: set[Callable[[], None]] = set()
        self.demand: int | None = None
        self.is_sweeping = False
        self.is_supplied = False
        self.has_served = False
        self.advice = ""
        self.error: RomkitError | None = None
        self._workers: dict[str, Worker] = {}
        self._greetings: dict[str, Any] = {}
        self._lifetimes: dict[str, float] = {}
        self._active: dict[str, float] = {}
        self._refreshing = threading.Lock()
        self._next_refresh = 0.0

    @property
    def workers(self) -> dict[str, Worker]:
        """Those that have introduced themselves, by address."""
        with self.lock:
            return dict(self._workers)

    @property
    def is_greeting(self) -> bool:
        """Whether some worker has yet to introduce itself."""
        return bool(self._greetings)

    def refresh(self, force: bool = False) -> None:
        """Greet new workers and forget lost ones, unless that was just done."""
        with self._refreshing:
            start = time.monotonic()
            if start < self._next_refresh and not force:
                return
            listed = self._listed()
            with self.lock:
                for address in self._workers.keys() - listed.keys():
                    del self._workers[address]
                for address in self._greetings.keys() - listed.keys():
                    self._greetings.pop(address).release()
                for address in listed.keys() - self._workers.keys() - self._greetings.keys():
                    self._greet(address, listed[address])
            now = time.monotonic()
            interval = (now - start) / _LOOKING_SHARE
            self._next_refresh = now + min(max(interval, _LEAST_INTERVAL), _LONGEST_INTERVAL)

    def dismiss(self, workers: Iterable[Worker]) -> bool:
        """Give these workers no more work, if none of them holds any. Says whether that was so."""
        with self.lock:
            workers = list(workers)
            if any(worker.tasks for worker in workers):
                return False
            for worker in workers:
                worker.is_dismissed = True
            return True

    def _listed(self) -> dict[str, Mapping[str, Any]]:
        """The scheduler's workers, less those that Dask has paused, which may never resume."""
        try:
            if self.client.status != "running":
                raise OSError(f"its client is {self.client.status}")
            listed = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except OSError as error:
            raise ClusterError(
                f"The Dask scheduler is lost: {error}. Finished work is kept."
            ) from error
        now = time.monotonic()
        self._active = {
            address: now if _is_active(facts) else self._active.get(address, -_PAUSE_LIMIT)
            for address, facts in listed.items()
        }
        return {key: listed[key] for key, last in self._active.items() if now < last + _PAUSE_LIMIT}

    def _greet(self, address: str, facts: Mapping[str, Any]) -> None:
        threads = facts["nthreads"]
        memory = (facts["memory_limit"] or 0) // threads
        worker = Worker(str(facts["name"]), threads, memory, facts["host"])
        key = f"greeting-{uuid4().hex}"
        future = self.client.submit(eval, _GREETING, {}, key=key, workers=[address])
        self._greetings[address] = future
        when_done(future, partial(self._admit, address, worker, future))

    def _admit(self, address: str, worker: Worker, future: Any, answer: Any, error: Any) -> None:
        if error is None and not isinstance(answer, str):
            worker.deadline = time.monotonic() + answer
            # A worker that is restarted keeps its name, and its job is no younger.
            worker.lifetime = self._lifetimes.setdefault(worker.name, answer)
        elif not is_loss(error):
            theirs = f"romkit {answer}" if answer else f"no romkit that works ({error})"
            worker.fault = WrongVersion(
                f"It has {theirs}, but this is romkit {VERSION}. Install the same there."
            )
        with self.lock:
            if self._greetings.get(address) is not future:
                return
            self._greetings.pop(address).release()
            if not is_loss(error):
                worker.idle_since = time.monotonic()
                self._workers[address] = worker
        for listener in list(self.listeners):
            listener()


def when_done(future: Any, callback: Callable[[Any, BaseException | None], None]) -> None:
    """Call back with a Dask future's value and error, from the client's own thread.

    Nobody waits for the value: if its worker dies first, it would never come.
    """

    async def collect() -> None:
        try:
            value = await future
        except BaseException as error:
            callback(None, error)
        else:
            callback(value, None)

    asyncio.run_coroutine_threadsafe(collect(), future.client.loop.asyncio_loop)


def is_loss(error: BaseException | None) -> bool:
    """Whether a future's error says only that its worker went away."""
    from distributed import KilledWorker

    return isinstance(error, KilledWorker | CancelledError)


def _is_active(facts: Mapping[str, Any]) -> bool:
    executing = facts["metrics"].get("task_counts", {}).get("executing")
    return facts["status"] == "running" or bool(executing)
