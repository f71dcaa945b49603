"""How a running sweep is doing: for its caller, for the report, and for other terminals."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from romkit.inputs.arrays import Array

_MOST_SAMPLES = 400  # of the workers' usage; beyond that, every other one is dropped
_FIRST_INTERVAL = 0.02  # seconds between two samples, until some are dropped


@dataclass(frozen=True)
class Progress:
    """A running sweep's counts of solves, and of workers, after `seconds`.

    done, solved: the solves that are safe, and those of them that this run made.
    solving_seconds: what the latter took, in all.
    """

    total: int
    done: int
    failed: int
    solved: int = 0
    solving_seconds: float = 0.0
    busy: int = 0
    workers: int = 0
    seconds: float = 0.0

    @property
    def seconds_left(self) -> float | None:
        """With the workers that there are now, if the other solves cost the same on average."""
        left = self.total - self.done - self.failed
        if not (self.solved and self.workers and left):
            return None
        return self.solving_seconds / self.solved * max(left / self.workers, 1)


@dataclass(frozen=True, eq=False)
class Usage:
    """The mean numbers of `workers`, and of `busy` ones, between each two `times`, in seconds.

    solving_seconds: the sum over the finished solves, without set-up, saving and waiting.
    """

    times: Array
    workers: Array
    busy: Array
    solving_seconds: float

    @property
    def solving_share(self) -> float:
        """The share of all the workers' time that went into the finished solves."""
        return self.solving_seconds / max(float(self.workers @ np.diff(self.times)), 1e-9)


class Monitor:
    """Holds the counts that the dispatcher keeps, and tells `observer` of them.

    follows_another_run: whether a run that began earlier is filling the same store.
    """

    def __init__(
        self, total: int, done: int, failed: int, observer: Callable[[Progress], object]
    ) -> None:
        self.done = done
        self.failed = failed
        self.solved = 0
        self.solving_seconds = 0.0
        self.follows_another_run = False
        self.latest = Progress(total, done, failed)
        self._observer = observer
        self._start = time.monotonic()
        self._interval = _FIRST_INTERVAL
        self._totals = (0.0, 0.0, 0.0)  # seconds, worker-seconds and busy worker-seconds
        self._samples = [self._totals]
        observer(self.latest)

    def update(self, tasks: int, workers: int) -> None:
        """From now on, `workers` hold `tasks`."""
        before = self.latest
        now = time.monotonic() - self._start
        elapsed = now - before.seconds
        _, present, busy = self._totals
        self._totals = now, present + before.workers * elapsed, busy + before.busy * elapsed
        if now > self._samples[-1][0] + self._interval:
            self._samples.append(self._totals)
        if len(self._samples) > _MOST_SAMPLES:
            del self._samples[1::2]
            self._interval = 2 * now / _MOST_SAMPLES
        self.latest = Progress(
            total=before.total,
            done=self.done,
            failed=self.failed,
            solved=self.solved,
            solving_seconds=self.solving_seconds,
            busy=min(tasks, workers),
            workers=workers,
            seconds=now,
        )
        self._observer(self.latest)

    def usage(self) -> Usage:
        times, present, busy = np.unique([*self._samples, self._totals], axis=0).T
        spans = np.diff(times)
        return Usage(times, np.diff(present) / spans, np.diff(busy) / spans, self.solving_seconds)
