"""A run's settings, workers, places and clock, and the result that its task fills in."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows
from romkit.storage.location import Location

from .. import console
from ..cluster.workers import Workers
from ..config.schema import Config
from ..result import Result
from .previous import Previous

if TYPE_CHECKING:
    from romkit import Basis, Snapshots
    from romkit.sweeps.progress import Progress

    from ..tracking.runs import TrackedRun


class RunContext:
    """is_small: set by a task whose work is not worth starting local workers for.
    tracked: its MLflow run, once that is open.
    """

    def __init__(self, config: Config, workers: Workers, output: Path, previous: Previous) -> None:
        self.config, self.workers, self.output = config, workers, output
        self.previous = previous
        self.tracked: TrackedRun | None = None
        self.result = Result()
        self.is_small = False
        self._timed = 0.0

    @property
    def stays_in_driver(self) -> bool:
        return self.is_small and self.config.cluster.name == "local"

    @property
    def executor(self) -> Executor:
        return INLINE if self.stays_in_driver else self.workers.executor

    @cached_property
    def store_root(self) -> Location:
        store = self.config.store
        return Location.of(store.root or self.config.workspace / "stores", store.options)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the block's time to seconds/<stage>, less that of the stages inside it.

        MLflow is sent the curves so far, before it and after it.
        """
        self._report_results()
        start, inner = time.perf_counter(), self._timed
        yield
        seconds = time.perf_counter() - start - (self._timed - inner)
        self._timed += seconds
        key = f"seconds/{stage}"
        self.result.values[key] = self.result.values.get(key, 0.0) + seconds
        self._report_results()

    @contextmanager
    def progress(self, title: str) -> Iterator[Callable[["Progress"], None]]:
        """An observer of solves, for the terminal and for MLflow."""
        with console.progress(title) as show:

            def observe(state: "Progress") -> None:
                show(state)
                if self.tracked:
                    self.tracked.report_progress(state, self.result)

            yield observe

    def exported(self, count: int) -> range:
        """Which of so many states are to be written for ParaView."""
        return range(min(self.config.export.count, count))

    def export(self, name: str, space: "Snapshots | Basis", states: Rows) -> None:
        """Have these states written for ParaView; if they have gaps and no place, as an array."""
        if space.geometry is not None and len(states):
            self.result.fields[name] = space.geometry, states
        elif len(states) and not all(field.flags.all() for field in space.product.fields):
            self.result.states[name] = space.product, states

    def _report_results(self) -> None:
        if self.tracked:
            self.tracked.report_results(self.result)
