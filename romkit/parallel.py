"""Where work runs: in this process, or on a Dask cluster. The library meets Dask only here."""

import os
import pickle
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, TypeVar
from uuid import uuid4

from romkit.errors import ClusterError, require_kind
from romkit.version import VERSION

Item = TypeVar("Item")
Value = TypeVar("Value")

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SMALL = 200_000  # bytes of a function that may ride along with each task


class Executor(ABC):
    """Applies one function, which may carry large arrays, to many small items."""

    isolates = False
    """Whether users' solvers get a process of their own, so that a crash costs one solve."""

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many items run at once."""

    @property
    def memory(self) -> int:
        """The bytes that one worker may use."""
        import psutil

        return int(psutil.virtual_memory().total) // self.workers

    @abstractmethod
    def completed(
        self, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> Generator[tuple[int, Value], None, None]:
        """Each item's index and value, as they finish. Closing it cancels the rest."""

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """The values in the items' order, so that sums over them round the same way each time."""
        early: dict[int, Value] = {}
        due = 0
        with closing(self.completed(function, items)) as finished:
            for index, value in finished:
                early[index] = value
                while due in early:
                    yield early.pop(due)
                    due += 1


class Inline(Executor):
    """Runs everything in the calling process."""

    @property
    def workers(self) -> int:
        return 1

    def completed(
        self, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> Generator[tuple[int, Value], None, None]:
        for index, item in enumerate(items):
            yield index, function(item)


INLINE = Inline()


class DaskExecutor(Executor):
    """Runs on the workers of a `distributed.Client`, which may come and go.

    workers: how many to plan for, where more are expected than are there now.
    patience: the seconds to wait while there is none.
    """

    isolates = True

    def __init__(self, client: Any, workers: int = 0, *, patience: float = 3600) -> None:
        self.client = client
        self._expected, self._patience = workers, patience
        self._count()

    @property
    def workers(self) -> int:
        return max(self._count(), self._expected, 1)

    @property
    def memory(self) -> int:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [each["memory_limit"] // each["nthreads"] for each in workers]
        return int(min(filter(None, limits), default=0)) or super().memory

    def completed(
        self, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> Generator[tuple[int, Value], None, None]:
        from distributed import KilledWorker

        with self._shipped(function) as parcel:
            waiting = iter(range(len(items)))
            suspects: list[int] = []
            running: dict[Any, int] = {}
            finished: SimpleQueue[Any] = SimpleQueue()

            def submit(index: int) -> None:
                future = self.client.submit(_run, parcel, items[index], key=f"romkit-{uuid4().hex}")
                running[future] = index
                future.add_done_callback(finished.put)

            try:
                while True:
                    # A window of tasks bounds the graph, and the results in flight.
                    for index in islice(waiting, max(self._window - len(running), 0)):
                        submit(index)
                    if alone := not running:
                        if not suspects:
                            return
                        submit(suspects.pop())
                    future = self._next(finished)
                    index = running.pop(future)
                    try:
                        value = future.result()
                    except KilledWorker as error:
                        if alone:
                            raise ClusterError(
                                "A task kills every worker that runs it, even alone; most often it "
                                "runs out of memory. Raise cluster.memory. Finished work is kept."
                            ) from error
                        suspects.append(index)  # perhaps only a neighbour of the task that kills
                    else:
                        future.release()
                        yield index, value
            finally:
                for future in running:
                    future.release()

    def _next(self, finished: "SimpleQueue[Any]") -> Any:
        """The next future to end. While waiting, follow the number of workers."""
        last_seen = time.monotonic()
        while True:
            if time.monotonic() > self._counted + 2 and self._count():
                last_seen = time.monotonic()
            if time.monotonic() > last_seen + max(self._patience, 5):
                raise ClusterError(
                    f"There has been no worker for {self._patience:g} s. Finished work is kept."
                )
            with suppress(Empty):
                return finished.get(timeout=1)

    def _count(self) -> int:
        threads = int(sum(self.client.nthreads().values()))
        self._window, self._counted = 3 * max(threads, self._expected, 1), time.monotonic()
        return threads

    @contextmanager
    def _shipped(self, function: object) -> Iterator["_Parcel | str"]:
        """A large function travels once to each worker, present or future, as a plugin.

        Inside the tasks it would swell the graph, and `scatter` loses it with its worker.
        """
        import cloudpickle
        from distributed import WorkerPlugin

        parcel = _Parcel(cloudpickle.dumps(function))
        if len(parcel.payload) < _SMALL:
            yield parcel
            return
        plugin, name = WorkerPlugin(), f"romkit-{uuid4().hex}"
        plugin.parcel, plugin.idempotent = parcel, False
        self.client.register_plugin(plugin, name=name)
        try:
            yield name
        finally:
            with suppress(Exception):  # a worker may have left meanwhile
                self.client.unregister_worker_plugin(name)


class _Parcel:
    """A function that is unpacked by the first task to need it, so that errors reach the driver."""

    def __init__(self, payload: bytes) -> None:
        self.payload, self.version = payload, VERSION

    @cached_property
    def function(self) -> Any:
        if self.version != VERSION:  # it joined after the driver had checked
            raise ClusterError(f"A worker has romkit {VERSION}, but the driver has {self.version}.")
        function = pickle.loads(self.payload)
        _use_one_thread()
        return function


def _run(parcel: _Parcel | str, item: object) -> Any:
    if isinstance(parcel, str):
        from distributed import get_worker

        return get_worker().plugins[parcel].parcel.function(item)
    return parcel.function(item)


def _use_one_thread() -> None:
    """Workers share a node's cores: threaded BLAS inside each would cost a factor of ten."""
    if any(os.environ.get(name) != "1" for name in THREAD_VARIABLES):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for libraries yet to load


def require_executor(executor: Executor) -> Executor:
    """The argument, if it is an executor."""
    require_kind("The executor", executor, Executor, "wrap a Dask client in DaskExecutor")
    return executor
