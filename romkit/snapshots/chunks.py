"""The `snapshots` array of a store, chunk by chunk.

Zarr describes the array, and any Zarr reader opens it. romkit moves the bytes itself, because Zarr
reads a missing chunk as the fill value, and copies each chunk several times on the way.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from io import BufferedIOBase
from itertools import chain
from math import ceil
from typing import Self, TypeVar

import numpy as np

from romkit.errors import InputError, StoreError, WorkerFault
from romkit.inputs.arrays import Array, Indices, ranges
from romkit.parallel import INLINE, Executor
from romkit.slices.windows import Reader, Window
from romkit.space.blocks import block_starts
from romkit.storage.checked import (
    CHECKSUM_BYTES,
    METADATA,
    array_metadata,
    chunk_length,
    fault_in,
    read_checked,
    write_checked,
)
from romkit.storage.location import Location

Value = TypeVar("Value")

_FEW = 256  # chunks, whose ends are read sooner than the workers could be asked
_TASKS = 32  # of a look at every chunk, unless there are more workers


@dataclass(frozen=True)
class Chunks:
    """`count` rows of `dim` float64 values, `rows` to a chunk, each followed by its CRC-32C."""

    location: Location
    count: int
    dim: int
    rows: int

    @classmethod
    def require(cls, location: Location, count: int, dim: int, rows: int) -> Self:
        """The array at `location`, created if need be. An existing one keeps its chunk size."""
        for replace in (False, True):  # another run may be first; only a damaged file is replaced
            try:
                return cls.open(location)
            except WorkerFault:
                raise
            except StoreError:
                metadata = array_metadata((count, dim), (rows, dim), ("snapshot", "unknown"))
                (location / METADATA).write(metadata, replace=replace)
        return cls.open(location)

    @classmethod
    def open(cls, location: Location) -> Self:
        try:
            metadata = json.loads((location / METADATA).read())
            count, dim = metadata["shape"]
            return cls(location, count, dim, chunk_length(metadata))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{location / METADATA} is missing or damaged.") from error

    def __len__(self) -> int:
        return ceil(self.count / self.rows)

    @property
    def starts(self) -> Indices:
        return block_starts(self.count, self.rows)

    @property
    def chunk_bytes(self) -> int:
        return 8 * self.rows * self.dim + CHECKSUM_BYTES

    def rows_of(self, block: int) -> range:
        return range(block * self.rows, min((block + 1) * self.rows, self.count))

    def sizes(self) -> dict[int, int]:
        """The size in bytes of each chunk that is there."""
        files = self.location.sizes()
        return {
            block: files[chunk_name(block)]
            for block in range(len(self))
            if chunk_name(block) in files
        }

    def present(self) -> set[int]:
        """The chunks that are there with the right size; their checksums are not read."""
        return {block for block, size in self.sizes().items() if size == self.chunk_bytes}

    def read(self, block: int) -> Array:
        """The rows of a chunk; StoreError if it is missing or damaged."""
        states = np.empty((self.rows, self.dim), "<f8")
        self._read_with(block, partial(read_checked, states))
        return states[: len(self.rows_of(block))]

    def check(self, block: int) -> None:
        """Raise as `read` would, without holding the chunk."""
        self._read_with(block, partial(fault_in, self.chunk_bytes - CHECKSUM_BYTES))

    def check_all(self, executor: Executor) -> None:
        """Check every chunk, once. Call it before `cut`: a slice has no checksum of its own."""
        if not self._checked:
            self._checked.extend(self._each(self.check, executor))

    def checksums(self, executor: Executor) -> list[bytes]:
        """The checksum of each chunk. Together they stand for the store's contents."""

        def trailer(block: int) -> bytes:
            found = bytearray(CHECKSUM_BYTES)
            place = self.location / chunk_name(block)
            place.read_parts(
                lambda fill: fill(self.chunk_bytes - CHECKSUM_BYTES, memoryview(found))
            )
            return bytes(found)

        return self._each(trailer, executor if len(self) > _FEW else INLINE)

    def cut(self, window: Window) -> Reader:
        """A function that reads this window of any of the rows, without checking the chunks."""

        def read(rows: Indices) -> Array:
            values = np.empty((len(rows), len(window)))
            blocks = rows // self.rows
            # Each run of rows that lie in one chunk is read together.
            for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(blocks)) + 1):
                place = self.location / chunk_name(int(blocks[run[0]]))
                starts = (rows[run] % self.rows) * self.dim
                window.read(place, starts, values[run[0] : run[-1] + 1])
            return values

        return read

    @property
    def stored(self) -> Self:
        return self

    def try_read(self, block: int) -> Array | None:
        """The rows of a chunk, or None if it is missing or damaged."""
        try:
            return self.read(block)
        except WorkerFault:
            raise
        except StoreError:
            return None

    def require_visible(self) -> None:
        """Raise NotVisible on a machine that does not see the array at all."""
        (self.location / METADATA).require_visible()

    def write(self, first_block: int, states: Array, worth: float = 0.0) -> None:
        """Write whole chunks, from `first_block` on. The array's last chunk may be short."""
        for block, start in enumerate(range(0, len(states), self.rows), first_block):
            rows = np.ascontiguousarray(states[start : start + self.rows], dtype="<f8")
            if len(rows) < self.rows:
                rows = np.vstack([rows, np.full((self.rows - len(rows), self.dim), np.nan)])
            write_checked(self.location / chunk_name(block), rows, worth=worth)

    @cached_property
    def _checked(self) -> list[None]:
        """Empty until `check_all` has passed. It is a list because the class is frozen."""
        return []

    def _each(self, function: Callable[[int], Value], executor: Executor) -> list[Value]:
        size = ceil(len(self) / max(_TASKS, executor.workers))
        shares = ranges(len(self), size)
        return list(chain(*executor.map(lambda blocks: list(map(function, blocks)), shares)))

    def _read_with(self, block: int, reader: Callable[[BufferedIOBase], str | None]) -> None:
        place = self.location / chunk_name(block)
        rows = self.rows_of(block)
        try:
            fault = place.read_with(reader)
        except (OSError, InputError) as error:
            self.require_visible()
            if not isinstance(error, FileNotFoundError):
                raise
            fault = "is missing"
        if fault:
            raise StoreError(
                f"The chunk {place} (rows {rows[0]} to {rows[-1]}) {fault}. "
                "Run the task that made the store again, to restore it."
            )


def chunk_name(block: int) -> str:
    """The file of this chunk."""
    return f"c.{block}.0"
