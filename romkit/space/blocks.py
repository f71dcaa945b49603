"""How the rows of a snapshot set are read: a block of them at a time, or a window of some."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from romkit.inputs.arrays import Array, Indices
from romkit.parallel import Executor
from romkit.slices.sliced import Rows, Sliced
from romkit.slices.windows import Reader, Window
from romkit.storage.location import Location


class Blocks(Protocol):
    """What a worker needs to read snapshots."""

    @property
    def starts(self) -> Indices:
        """The first row of each block, and then the number of rows."""

    def read(self, block: int) -> Array:
        """The rows of one block, as an array that the caller may overwrite."""

    def cut(self, window: Window) -> Reader:
        """What reads this window of any of the rows."""

    @property
    def stored(self) -> "Stored | None":
        """The chunks that the rows come from, if any."""


class Stored(Protocol):
    """The array of a store."""

    @property
    def location(self) -> Location: ...

    def check_all(self, executor: Executor) -> None: ...


def block_starts(count: int, rows: int) -> Indices:
    """The `starts` of `count` rows in blocks of `rows`."""
    return np.append(np.arange(0, count, rows), count)


@dataclass(frozen=True, eq=False)
class InMemory:
    """An array, in blocks of `rows`."""

    states: Array
    rows: int
    stored = None

    @property
    def starts(self) -> Indices:
        return block_starts(len(self.states), self.rows)

    def read(self, block: int) -> Array:
        return self.states[block * self.rows : (block + 1) * self.rows].copy()

    def cut(self, window: Window) -> Reader:
        return lambda rows: np.array([window.of(self.states[row]) for row in rows])


class Selection:
    """Some rows of another set, in increasing order."""

    def __init__(self, whole: Blocks, rows: Indices) -> None:
        self._whole = whole
        self._rows = rows
        self.stored = whole.stored
        owners = np.searchsorted(whole.starts, rows, side="right") - 1
        self._offsets = rows - whole.starts[owners]
        self._blocks, firsts = np.unique(owners, return_index=True)
        self.starts = np.append(firsts, len(rows))

    def read(self, block: int) -> Array:
        offsets = self._offsets[self.starts[block] : self.starts[block + 1]]
        return np.asarray(self._whole.read(int(self._blocks[block]))[offsets])

    def cut(self, window: Window) -> Reader:
        read = self._whole.cut(window)
        return lambda rows: read(self._rows[rows])


class Entries:
    """The same consecutive entries of each row of another set."""

    def __init__(self, whole: Blocks, entries: slice) -> None:
        self._whole, self._entries = whole, entries
        self.starts, self.stored = whole.starts, whole.stored

    def read(self, block: int) -> Array:
        return self._whole.read(block)[:, self._entries].copy()

    def cut(self, window: Window) -> Reader:
        return self._whole.cut(window.shifted(self._entries.start))


class About:
    """The rows of another set, less one state."""

    def __init__(self, source: Blocks, origin: Rows) -> None:
        self._source, self._origin = source, origin
        self.starts, self.stored = source.starts, source.stored

    def read(self, block: int) -> Array:
        states = self._source.read(block)
        return np.subtract(states, self._whole_origin, states)

    def cut(self, window: Window) -> Reader:
        read = self._source.cut(window)
        origin = self._origin
        own = origin.within(window) if isinstance(origin, Sliced) else window.of(origin)
        return lambda rows: read(rows) - own

    @cached_property
    def _whole_origin(self) -> Array:
        return np.asarray(self._origin)


class Transformed:
    """`function(states, their rows)` of another set. Even a window needs the whole states."""

    stored = None

    def __init__(self, source: Blocks, function: Callable[[Array, slice], Array]) -> None:
        self._source = source
        self._function = function
        self.starts = source.starts

    def read(self, block: int) -> Array:
        return self._function(self._source.read(block), slice(*self.starts[block : block + 2]))

    def cut(self, window: Window) -> Reader:
        return lambda rows: gathered(self, rows, len(window), window.of)


def gathered(
    blocks: Blocks, rows: Indices, width: int, keep: Callable[[Array], Array] = np.asarray
) -> Array:
    """The `width` values that `keep` takes of each of these rows. A block is read at most once."""
    starts = blocks.starts
    found = np.empty((len(rows), width))
    owners = np.searchsorted(starts, rows, side="right") - 1
    for block in np.unique(owners).tolist():
        here = owners == block
        found[here] = keep(blocks.read(block)[rows[here] - starts[block]])
    return found
