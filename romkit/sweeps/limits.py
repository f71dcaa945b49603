"""The limits on one solve: its timeout, its worker's walltime, and its worker's memory."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Any

from romkit.errors import SolveError

_MEMORY_INTERVAL = 0.1  # seconds between two measurements
_FAMILY_INTERVAL = 1.0  # and between two searches for new processes, which read all of /proc


class OverLimit(SolveError):
    """A solve was stopped for the time or the memory that it took."""


class OutOfWalltime(OverLimit):
    """A solve was stopped because its worker's batch job is about to end."""


@dataclass(frozen=True)
class Limits:
    """What one solve may take.

    timeout: in seconds.
    deadline: when the worker's batch job ends, by this machine's monotonic clock.
    memory: in bytes; 0 for no limit.
    """

    timeout: float = inf
    deadline: float = inf
    memory: int = 0

    def check_time(self, start: float) -> None:
        """Raise if a solve that began at `start` must stop now."""
        now = time.monotonic()
        if now > start + self.timeout:
            raise OverLimit(f"The solve took longer than the timeout of {self.timeout:g} s.")
        if now > self.deadline:
            raise OutOfWalltime(
                f"The solve does not fit in a job's walltime: it was stopped after {now - start:.0f} s, "
                "as its job ended. Raise cluster.walltime."
            )


class MemoryWatch:
    """Measures, now and then, the processes that `family` finds."""

    def __init__(self, family: Callable[[], Sequence[Any]]) -> None:
        self._family = family
        self._members: Sequence[Any] = ()
        self._next_measure = self._next_search = 0.0

    def check(self, limit: int) -> None:
        """Raise if together they hold more than `limit` bytes."""
        now = time.monotonic()
        if not limit or now < self._next_measure:
            return
        self._next_measure = now + _MEMORY_INTERVAL
        if now > self._next_search:
            self._next_search = now + _FAMILY_INTERVAL
            self._members = self._family()
        # The resident size is quick to read, but counts shared pages once for each process.
        if self._total(_resident) > limit and (used := self._total(_proportional)) > limit:
            raise OverLimit(
                f"The solve ran out of memory: it was stopped at {used / 1e6:,.0f} MB, and a worker "
                f"may use {limit / 1e6:,.0f} MB. Raise cluster.memory."
            )

    def _total(self, measure: Callable[[Any], int]) -> int:
        import psutil

        total = 0
        for process in self._members:
            with suppress(psutil.Error):
                total += measure(process)
        return total


def _resident(process: Any) -> int:
    return int(process.memory_info().rss)


def _proportional(process: Any) -> int:
    sizes = process.memory_full_info()
    return int(getattr(sizes, "pss", sizes.rss))  # only Linux has it
