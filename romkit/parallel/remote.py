"""What runs on a Dask worker: it tells its time left, fetches a function once, and calls it.

Functions wait at the scheduler for the workers to fetch them. Inside the tasks they would swell the
graph; `scatter` loses them with their worker; and a broadcast fails if any worker dies meanwhile.
"""

import os
import pickle
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from romkit.parallel.crew import notify
from romkit.parallel.executor import THREAD_VARIABLES

DEADLINE_VARIABLE = "ROMKIT_DEADLINE"
"""Set by a batch job's script: the Unix time by which its workers must have finished."""

_BRIEF = 4096  # bytes; the scheduler keeps the last thousand messages
_ABANDONED = 3600  # seconds unused, after which a function's driver is taken to be dead


@dataclass(frozen=True)
class Parcel:
    """The address of a function at the scheduler. `owner` names the executor that put it there.

    is_brief: whether its values are mostly small. They are then sent as messages, which costs the
        driver a fraction of what fetching them would.
    """

    owner: str
    name: str
    is_brief: bool

    @property
    def key(self) -> list[str]:
        return ["romkit", self.owner, self.name]


class Task:
    """An item for a parcel's function. Dask would search inside a tuple or a dataclass."""

    def __init__(self, parcel: Parcel, key: str, item: object) -> None:
        self.parcel = parcel
        self.key = key
        self.item = item

    def __dask_tokenize__(self) -> str:
        return self.key  # else Dask pickles the item several times, to hash it


@dataclass
class _Fetched:
    name: str
    function: Callable[[Any], Any]
    last_used: float


_fetched: dict[str, _Fetched] = {}  # by owner
_fetching = threading.Lock()


def seconds_left() -> float:
    """The time that this worker has, by its own clock."""
    return float(os.environ.get(DEADLINE_VARIABLE, inf)) - time.time()


def run(task: Task) -> Any:
    """The function's value at the task's item."""
    from distributed import get_worker

    worker = get_worker()
    fetched = _fetch(worker, task.parcel)

    def send(message: bytes, is_value: bool) -> None:
        worker.log_event(task.parcel.owner, [task.key, is_value, message])

    token = notify.set(lambda message: send(pickle.dumps(message), is_value=False))
    try:
        value = fetched.function(task.item)
        if task.parcel.is_brief and len(message := pickle.dumps(value)) < _BRIEF:
            send(message, is_value=True)
        return value
    finally:
        notify.reset(token)
        fetched.last_used = time.monotonic()


def forget(parcel: Parcel) -> None:
    """Free a function, and the solvers that it holds. That may take seconds, so a thread does it."""

    def drop() -> None:
        with _fetching:
            if parcel.owner in _fetched and _fetched[parcel.owner].name == parcel.name:
                del _fetched[parcel.owner]

    threading.Thread(target=drop, daemon=True).start()


def _fetch(worker: Any, parcel: Parcel) -> _Fetched:
    from distributed.utils import sync

    with _fetching:
        now = time.monotonic()
        if parcel.owner not in _fetched or _fetched[parcel.owner].name != parcel.name:
            for owner in list(_fetched):  # first, to make room
                if owner == parcel.owner or now > _fetched[owner].last_used + _ABANDONED:
                    del _fetched[owner]
            payload = sync(worker.loop, worker.scheduler.get_metadata, keys=parcel.key)
            _fetched[parcel.owner] = _Fetched(parcel.name, pickle.loads(payload), now)
            _use_one_thread()
        return _fetched[parcel.owner]


def _use_one_thread() -> None:
    """Workers share a node's cores: threaded BLAS inside each would cost a factor of ten."""
    if any(os.environ.get(name) != "1" for name in THREAD_VARIABLES):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for libraries yet to load
