"""A window: the unknowns that one task reads of each row."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from romkit.inputs.arrays import Array, Indices
from romkit.storage.location import Location

Reader: TypeAlias = Callable[[Indices], Array]
"""Gives a window's values in these rows, as an array that the caller may overwrite."""

_GAP = 2048  # unwanted values, which take about as long to read as one more request does
_LONGEST_RUN = 2**18  # the most values that one request for part of a halo reads


@dataclass(frozen=True, eq=False)
class Window:
    """The entries from `start` to `stop`, and after them the `halo`: others, in increasing order."""

    start: int
    stop: int
    halo: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    def __len__(self) -> int:
        return self.width + len(self.halo)

    @property
    def width(self) -> int:
        return self.stop - self.start

    def shifted(self, offset: int) -> "Window":
        return Window(self.start + offset, self.stop + offset, self.halo + offset)

    def of(self, rows: Array) -> Array:
        """A copy of its values in whole rows."""
        return np.concatenate([rows[..., self.start : self.stop], rows[..., self.halo]], axis=-1)

    def read(self, file: Location, starts: Indices, values: Array) -> None:
        """Fill `values` from a file of float64 in which the rows begin at `starts`."""

        def reader(fill: Callable[[int, memoryview], None]) -> None:
            for start, row in zip(starts.tolist(), values, strict=True):
                if self.width:
                    fill(8 * (start + self.start), row[: self.width].data)
                for first, picks, places in self._runs:
                    run = np.empty(picks[-1] + 1)
                    fill(8 * (start + first), run.data)
                    row[places] = run[picks]

        file.read_parts(reader)

    @cached_property
    def _runs(self) -> list[tuple[int, Indices, slice]]:
        """Stretches that cover the halo: where each starts, what is wanted of it, and where that goes."""
        if not len(self.halo):
            return []
        is_apart = (np.diff(self.halo) > _GAP) | (np.diff(self.halo // _LONGEST_RUN) > 0)
        runs = []
        place = self.width
        for run in np.split(self.halo, np.flatnonzero(is_apart) + 1):
            runs.append((int(run[0]), run - run[0], slice(place, place + len(run))))
            place += len(run)
        return runs


class Source(Protocol):
    """Rows that can be read a window at a time."""

    def cut(self, window: Window) -> Reader:
        """What reads this window of any of the rows."""


@dataclass(frozen=True, eq=False)
class Shifted:
    """The entries of a source from `offset` on."""

    source: Source
    offset: int

    def cut(self, window: Window) -> Reader:
        return self.source.cut(window.shifted(self.offset))


@dataclass(frozen=True, eq=False)
class Computed:
    """Rows that this process forms whole, one at a time. They are written out before workers read them."""

    row: Callable[[int], Array]

    def cut(self, window: Window) -> Reader:
        def read(rows: Indices) -> Array:
            if len(rows) == 1:
                return window.of(self.row(int(rows[0]))[None])
            return np.array([window.of(self.row(row)) for row in rows.tolist()])

        return read
