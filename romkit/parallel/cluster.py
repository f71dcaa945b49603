"""The executor on a Dask cluster."""

from __future__ import annotations

import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any
from uuid import uuid4

from romkit.errors import ClusterError
from romkit.parallel.crew import LOSS_ADVICE, MOST_LOSSES, Crew, Finished, Raised, Returned
from romkit.parallel.dask_crew import DaskCrew
from romkit.parallel.executor import Executor, Item, Value
from romkit.parallel.remote import Parcel
from romkit.parallel.roster import Roster


class DaskExecutor(Executor):
    """Runs romkit's work on the workers of a Dask cluster, which may come and go.

    A worker that has another romkit, or that cannot see a store, is left out with a note. The work
    of one that dies goes to another.

    Parameters
    ----------
    client : distributed.Client
        The connection to the cluster. It stays yours to close.
    workers : int
        How many workers to plan for, where more are expected than are there now.
    patience : float
        The seconds to wait while there is no worker, before ClusterError is raised.

    Examples
    --------
    A cluster of one thread in this process, which only this machine can reach:

    >>> import romkit
    >>> from distributed import Client
    >>> loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    >>> problem = romkit.transport(50)
    >>> parameters = problem.parameters.sample(4)
    >>> with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback) as client:
    ...     executor = romkit.DaskExecutor(client)
    ...     executor.workers, romkit.sweep(problem, parameters, "stores", executor=executor).solved
    (1, 4)
    """

    isolates = True
    interrupts = True

    def __init__(self, client: Any, workers: int = 0, *, patience: float = 3600) -> None:
        self.client = client
        self.roster = Roster(client)
        self.expected_memory = 0
        self._expected = workers
        self._patience = patience
        self._name = f"romkit-{uuid4().hex}"

    @property
    def workers(self) -> int:
        """How many items run at once: the cluster's threads, or the workers planned for if more."""
        return max(int(sum(self.client.nthreads().values())), self._expected, 1)

    @property
    def memory(self) -> int:
        if self.expected_memory:
            return self.expected_memory
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [(each["memory_limit"] or 0) // each["nthreads"] for each in workers]
        return int(min(filter(None, limits), default=0)) or super().memory

    @contextmanager
    def crew(self, function: Callable[[Item], Any], *, sweep: bool = True) -> Iterator[Crew[Item]]:
        import cloudpickle

        owner = f"{self._name}-{threading.get_ident()}"  # threads may share the executor
        parcel = Parcel(owner, uuid4().hex, is_brief=sweep)
        self.client.set_metadata(parcel.key, cloudpickle.dumps(function))
        self.roster.is_sweeping = sweep
        try:
            with closing(DaskCrew[Item](self.roster, parcel, self._patience)) as crew:
                yield crew
        finally:
            self.roster.is_sweeping = False
            with suppress(Exception):  # the scheduler may be what failed
                self.client.set_metadata(parcel.key, None)

    def completed(
        self, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> Generator[tuple[int, Value], None, None]:
        if not len(items):
            return
        waiting = deque(range(len(items)))
        losses: Counter[int] = Counter()
        left = len(items)
        with self.crew(_Numbered(function), sweep=False) as crew:
            while left:
                slots = crew.slots
                for worker in crew.free(depth=2):
                    is_full = worker.tasks >= worker.threads
                    if not waiting or (is_full and len(waiting) <= slots):
                        break  # the last items go to whichever worker is free first
                    if worker.tasks and losses[waiting[0]] > 1:
                        waiting.rotate(
                            -1
                        )  # it may be what kills workers, so it waits for an idle one
                    else:
                        index = waiting.popleft()
                        crew.hand(worker, (index, items[index]))
                for event in crew.wait(len(waiting)):
                    index = event.item[0]
                    if isinstance(event, Finished):
                        left -= 1
                        yield index, event.value
                    elif isinstance(event, Raised):
                        raise event.error
                    elif isinstance(event, Returned):
                        losses[index] += event.died
                        waiting.appendleft(index)
                    if losses[index] >= MOST_LOSSES:
                        raise ClusterError(
                            f"A task kills every worker that runs it. {LOSS_ADVICE} "
                            "Finished work is kept."
                        )


class _Numbered:
    """A function of items, made one of (index, item) pairs."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, pair: tuple[int, Any]) -> Any:
        return self._function(pair[1])
