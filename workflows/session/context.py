"""A run's settings, workers, places and clock, and the result that its task fills in."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows
from romkit.storage.location import Location

from ..cluster.workers import Workers
from ..config.schema import Config
from ..result import Result

if TYPE_CHECKING:
    from romkit import Basis, Snapshots


class Context:
    """is_small: set by a task whose work is not worth starting local workers for."""

    def __init__(self, config: Config, workers: Workers, output: Path) -> None:
        self.config, self.workers, self.output = config, workers, output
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
        """Add the block's time to seconds/<stage>, less that of the stages inside it."""
        start, inner = time.perf_counter(), self._timed
        yield
        seconds = time.perf_counter() - start - (self._timed - inner)
        self._timed += seconds
        key = f"seconds/{stage}"
        self.result.values[key] = self.result.values.get(key, 0.0) + seconds

    def exported(self, count: int) -> range:
        """Which of so many states are to be written for ParaView."""
        return range(min(self.config.export.count, count))

    def export(self, name: str, space: "Snapshots | Basis", states: Rows) -> None:
        """Have these states written for ParaView; if they have gaps and no place, as an array."""
        if space.geometry is not None and len(states):
            self.result.fields[name] = space.geometry, states
        elif len(states) and not all(field.flags.all() for field in space.product.fields):
            self.result.states[name] = space.product, states
