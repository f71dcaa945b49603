"""A crew: workers that run one function, each on the items that the driver hands to it.

The driver chooses the worker for each item, and only one that is free. So nothing queues behind a
long task, and when a worker is lost, it is known what it was running.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf
from typing import Any, Generic, TypeVar

from romkit.errors import WorkerFault

Item = TypeVar("Item")

MOST_LOSSES = 4
"""An item that was running on this many workers as they died is taken to be what killed them."""

LOSS_ADVICE = (
    "Most often it runs out of memory: raise cluster.memory. It may also outlast "
    "cluster.walltime, or the worker-ttl of a scheduler that romkit did not start."
)

notify: ContextVar[Callable[[Any], None]] = ContextVar("notify", default=lambda message: None)
"""Inside a task, `notify.get()` sends the driver a small message, which arrives as a `Notice`."""

_LAST_SHARE = 0.05  # of a worker's life, in which it is given nothing more


@dataclass(eq=False)
class Worker:
    """What the driver knows of a worker.

    memory: the bytes for each of its threads; 0 if there is no limit.
    deadline, lifetime: when its batch job ends, by the driver's monotonic clock, and how many
        seconds it had when it started.
    tasks: how many it holds.
    has_served: whether it has finished any.
    is_spent: whether work is waiting, but none that fits in the time that it has left.
    fault: why it is left out, until `pardon`.
    """

    name: str
    threads: int = 1
    memory: int = 0
    host: str = ""
    deadline: float = inf
    lifetime: float = inf
    tasks: int = 0
    idle_since: float = field(default_factory=time.monotonic)
    has_served: bool = False
    is_spent: bool = False
    is_dismissed: bool = False
    fault: WorkerFault | None = None
    pardon: float = inf

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def is_expired(self) -> bool:
        return self.deadline < inf and self.seconds_left < _LAST_SHARE * self.lifetime

    @property
    def takes_work(self) -> bool:
        return not (self.fault or self.is_dismissed or self.is_expired)


@dataclass(frozen=True)
class Finished(Generic[Item]):
    """The function returned `value`."""

    item: Item
    value: Any


@dataclass(frozen=True)
class Notice(Generic[Item]):
    """A task that is still running sent a `message`."""

    item: Item
    message: Any


@dataclass(frozen=True)
class Returned(Generic[Item]):
    """The item is not done: its worker died, or else proved unfit."""

    item: Item
    died: bool


@dataclass(frozen=True)
class Raised(Generic[Item]):
    """The function raised an `error` that is not its worker's fault."""

    item: Item
    error: BaseException


Event = Finished[Item] | Raised[Item] | Notice[Item] | Returned[Item]


class Crew(ABC, Generic[Item]):
    """Hand items to `free` workers, and `wait` for what becomes of them."""

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many items could be running now."""

    @property
    @abstractmethod
    def hosts(self) -> set[str]:
        """The machines whose workers take work."""

    @abstractmethod
    def free(self, depth: int = 1) -> list[Worker]:
        """A worker for each item that can be handed out, if each thread may hold `depth`.

        A depth of 2 hides the round trip to the driver, which matters for short tasks.
        """

    @abstractmethod
    def hand(self, worker: Worker, item: Item) -> None:
        """Start the item on that worker."""

    @abstractmethod
    def wait(self, waiting: int) -> list[Event[Item]]:
        """What has happened; after a short while, perhaps nothing.

        waiting: how many more workers the caller could use.
        """
