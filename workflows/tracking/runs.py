"""One MLflow run: what it is told while the work goes on, and at its end."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from romkit.storage.secrets import redact

from ..console import progress_in_words
from ..result import Result
from .description import DESCRIPTION_TAG, describe
from .metrics import Point, curve_points
from .records import log_points, log_record

if TYPE_CHECKING:
    from romkit.sweeps.progress import Progress

_SHORTEST_PAUSE = 5.0  # seconds between two reports of progress
_PAUSE_SHARE = 0.01  # of the time so far: a week's run then sends about 800 reports


class TrackedRun:
    """It ends as FINISHED, FAILED or KILLED, as its `with` block does, unless it is closed before.

    News is sent by another thread, so that a slow server never holds up the workers.
    """

    def __init__(
        self, client: Any, info: Any, sender: Executor, release: Callable[[], None]
    ) -> None:
        self.id: str = info.run_id
        self._client, self._info, self._sender, self._release = client, info, sender, release
        self._is_closed = False
        self._latest: Future[None] | None = None
        self._offered: set[str] = set()  # the curves that were given to the sender
        self._delivered: set[Point] = set()
        self._next_report = 0.0
        self._description = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)

    @property
    def started(self) -> int:
        """In milliseconds. Every point of a curve bears it, so logging one twice adds no copy."""
        return int(self._info.start_time)

    def report_results(self, result: Result) -> None:
        """Send the curves that are new, and the summary so far."""
        new = {
            name: asdict(each) for name, each in result.curves.items() if name not in self._offered
        }
        description = describe(result.summary, result.notes)
        if new or description != self._description:
            self._offered |= set(new)
            self._description = description
            # Until the test set's errors are there, it is not known which curves come first.
            points = list(curve_points(new, "test"))
            self._send(points, self.started, {DESCRIPTION_TAG: description})

    def report_progress(self, state: "Progress", result: Result) -> None:
        """Send the counts of solves and workers now and then, with the run's seconds as the step."""
        now = time.time()
        seconds = now - self.started / 1000
        is_last = state.done + state.failed == state.total and not state.busy
        if is_last and not (state.solved or state.failed):
            return
        if not is_last and (seconds < self._next_report or self._is_sending):
            return
        self._next_report = seconds + max(_SHORTEST_PAUSE, _PAUSE_SHARE * seconds)
        counts = ("total", "done", "failed", "workers", "busy")
        points = [(f"progress/{name}", getattr(state, name), int(seconds)) for name in counts]
        words = progress_in_words(state)
        self._description = describe({**result.summary, "progress": words}, result.notes)
        self._send(points, int(1000 * now), {"progress": words, DESCRIPTION_TAG: self._description})

    def report_counts(self, counts: Mapping[str, int], step: int) -> None:
        """Send a point of each of these metrics."""
        points = [(name, count, step) for name, count in counts.items()]
        self._send(points, int(1000 * time.time()), {})

    def log(self, record: Mapping[str, Any], folder: Path, charts_link: str = "") -> list[str]:
        """Log a results.json and the files that it lists, and return notes on what is left out."""
        self._flush()
        return log_record(self._client, self._info, record, folder, self._delivered, charts_link)

    def close(self, error: BaseException | None = None) -> None:
        """End the run, with what stopped it."""
        if self._is_closed:
            return
        self._is_closed = True
        status = "FAILED" if isinstance(error, Exception) else "KILLED" if error else "FINISHED"
        self._flush()
        with suppress(Exception):  # if the server is gone, the next run closes this one
            if status == "FAILED":
                self._client.set_tag(self.id, "error", redact(str(error))[:4000])
            self._client.set_terminated(self.id, status)
        self._release()

    @property
    def _is_sending(self) -> bool:
        return self._latest is not None and not self._latest.done()

    def _flush(self) -> None:
        if self._latest is not None:
            wait([self._latest])

    def _send(self, points: Sequence[Point], timestamp: int, tags: Mapping[str, str]) -> None:
        """A failure stays in its future: the end of the run sends the results again, and says so."""

        def send() -> None:
            log_points(self._client, self.id, points, timestamp, tags)
            self._delivered.update(points)

        self._latest = self._sender.submit(send)
