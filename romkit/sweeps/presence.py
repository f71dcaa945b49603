"""A running sweep leaves a small file in each of its stores, for `task=status` and for other runs."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from uuid import uuid4

from romkit.errors import StoreError
from romkit.snapshots.pieces import PENDING
from romkit.snapshots.store import Store
from romkit.storage.location import Location
from romkit.sweeps.progress import Monitor, Progress

_FIRST_AFTER = 0.5  # seconds: a shorter sweep writes nothing
_INTERVAL = 2.0  # seconds between two updates of the file
_STALE = 120  # seconds with no news; generous, since the clocks of two machines differ


@dataclass(frozen=True)
class Presence:
    """A driver's latest news. `started` and `updated` are Unix times."""

    host: str
    pid: int
    started: float
    updated: float
    progress: Progress

    @property
    def is_alive(self) -> bool:
        import psutil

        is_gone = self.host == socket.gethostname() and not psutil.pid_exists(self.pid)
        return not is_gone and time.time() < self.updated + _STALE


def runs_on(store: Store) -> list[Presence]:
    """The sweeps that are filling a store now."""
    return [presence for _, presence in _presences(store) if presence.is_alive]


@contextmanager
def announced(stores: Sequence[Store], monitor: Monitor) -> Iterator[None]:
    """Keep the news fresh from a thread, since the driver itself may be in a long solve."""
    name, started, ended = f"run-{uuid4().hex}.json", time.time(), threading.Event()

    monitor.follows_another_run = any(map(runs_on, stores))

    def announce() -> None:
        pause = _FIRST_AFTER
        while not ended.wait(pause):
            pause = _INTERVAL
            news = Presence(socket.gethostname(), os.getpid(), started, time.time(), monitor.latest)
            for store in stores:
                with suppress(StoreError, OSError):  # the sweep does not depend on it
                    (store.location / PENDING / name).write(json.dumps(asdict(news)).encode())
                    monitor.follows_another_run |= any(
                        run.started < started for run in runs_on(store)
                    )

    thread = threading.Thread(target=announce, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        for store in stores:
            with suppress(StoreError, OSError):
                for file, presence in _presences(store):
                    if file.url.endswith(name) or not presence.is_alive:
                        file.remove()


def _presences(store: Store) -> list[tuple[Location, Presence]]:
    folder, found = store.location / PENDING, []
    for name in folder.listing():
        if name.startswith("run-"):
            with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
                record = json.loads((folder / name).read())
                presence = Presence(**record | {"progress": Progress(**record["progress"])})
                found.append((folder / name, presence))
    return found
