"""The executor: what algorithms know of where their work runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from romkit.errors import require_kind
from romkit.parallel.crew import Crew, Event, Finished, Worker

Item = TypeVar("Item")
Value = TypeVar("Value")

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Executor(ABC):
    """Where work runs: in the calling process, which is the default, or on a Dask cluster.

    The functions that solve many problems or read many snapshots take one as `executor`. It applies
    one function, which may carry large arrays, to many small items. This class is abstract: pass a
    `DaskExecutor`, or leave the argument out.

    Attributes
    ----------
    workers : int
        How many items run at once.

    Examples
    --------
    >>> import inspect, romkit
    >>> default = inspect.signature(romkit.pod).parameters["executor"].default
    >>> default, isinstance(default, romkit.Executor), default.workers
    (<this process>, True, 1)
    """

    isolates = False
    """Whether users' solvers get a process of their own, so that a crash costs one solve."""

    interrupts = False
    """Whether a walltime, or a scheduler that misses its heartbeat, may end a busy worker."""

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
        out_of_turn: dict[int, Value] = {}
        next_index = 0
        with closing(self.completed(function, items)) as finished:
            for index, value in finished:
                out_of_turn[index] = value
                while next_index in out_of_turn:
                    yield out_of_turn.pop(next_index)
                    next_index += 1

    @contextmanager
    def crew(self, function: Callable[[Item], Any]) -> Iterator[Crew[Item]]:
        """The workers, for a caller that decides which item each gets, as it goes."""
        yield _Rounds(self, function)


class Inline(Executor):
    """Runs everything in the calling process."""

    def __repr__(self) -> str:
        return "<this process>"

    @property
    def workers(self) -> int:
        return 1

    def completed(
        self, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> Generator[tuple[int, Value], None, None]:
        for index, item in enumerate(items):
            yield index, function(item)


INLINE = Inline()


class _Rounds(Crew[Item]):
    """Runs the items handed out so far, all of them, whenever it is waited for."""

    def __init__(self, executor: Executor, function: Callable[[Item], Any]) -> None:
        self._executor = executor
        self._function = function
        self._worker = Worker("this process", executor.workers)
        self._handed: list[Item] = []

    @property
    def slots(self) -> int:
        return self._worker.threads

    @property
    def hosts(self) -> set[str]:
        return {self._worker.host}

    def free(self, depth: int = 1) -> list[Worker]:
        return [self._worker] * (self.slots - len(self._handed))

    def hand(self, worker: Worker, item: Item) -> None:
        self._handed.append(item)

    def wait(self, waiting: int) -> list[Event[Item]]:
        items, self._handed = self._handed, []
        finished = self._executor.completed(self._function, items)
        return [Finished(items[index], value) for index, value in finished]


def require_executor(executor: Executor) -> Executor:
    """The argument, if it is an executor."""
    require_kind("The executor", executor, Executor, "wrap a Dask client in DaskExecutor")
    return executor
