"""Drawing and logging finished jobs in the background, while the next ones have the workers."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Self

from ..output.drawers import Drawers
from ..run import Written

_MOST_WAITING = 8  # jobs whose figures this process holds


class Backstage:
    """Other processes draw, and one thread writes the reports and logs, in the jobs' order.

    errors: by its folder, why a job could not be published.
    """

    def __init__(self) -> None:
        self.errors: dict[Path, Exception] = {}
        self.drawers = Drawers()
        self._thread = ThreadPoolExecutor(1, "romkit-publish")
        self._waiting: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """After Ctrl-C, jobs that are not drawn yet stay unfinished."""
        self._thread.shutdown(wait=False, cancel_futures=True)
        self.drawers.close()
        self._thread.shutdown()

    def publish(self, written: Written, when_complete: Callable[[], None]) -> None:
        """Return at once, unless many jobs are waiting already."""
        drawn = self.drawers.start(written.pictures)

        def publish() -> None:
            try:
                written.publish(drawn, when_complete)
            except Exception as error:
                self.errors[written.run.folder] = error

        self._waiting.append(self._thread.submit(publish))
        while len(self._waiting) > _MOST_WAITING:
            wait([self._waiting.popleft()])

    def catch_up(self) -> None:
        """Wait until every job is published."""
        wait(self._waiting)
        self._waiting.clear()
