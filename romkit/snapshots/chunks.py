"""The `snapshots` array of a store, chunk by chunk.

Zarr describes the array, and any Zarr reader opens it. romkit moves the bytes itself, because Zarr
reads a missing chunk as the fill value, and copies each chunk several times on the way.
"""

import json
from dataclasses import dataclass
from functools import partial
from io import BufferedIOBase
from typing import Any, Self

import numpy as np

from romkit.arrays import Array, Indices, batches
from romkit.errors import InputError, StoreError, WorkerFault
from romkit.snapshots.sets import block_starts
from romkit.storage.archive import METADATA, checksum, chunk_length
from romkit.storage.location import Location

_CHECKSUM_BYTES = 4
_PIECE_BYTES = 2**18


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
        return -(-self.count // self.rows)

    @property
    def starts(self) -> Indices:
        return block_starts(self.count, self.rows)

    @property
    def chunk_bytes(self) -> int:
        return 8 * self.rows * self.dim + _CHECKSUM_BYTES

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
        states, rows = np.empty((self.rows, self.dim), "<f8"), self.rows_of(block)
        place = self.location / chunk_name(block)
        try:
            fault = place.read_with(partial(_read_checked, states))
        except (OSError, InputError) as error:
            self.require_in_sight()
            if not isinstance(error, FileNotFoundError):
                raise
            fault = "is missing"
        if fault:
            raise StoreError(
                f"The chunk {place} (rows {rows[0]} to {rows[-1]}) {fault}. "
                "Run the task that made the store again, to restore it."
            )
        return states[: len(rows)]

    def try_read(self, block: int) -> Array | None:
        """The rows of a chunk, or None if it is missing or damaged."""
        try:
            return self.read(block)
        except WorkerFault:
            raise
        except StoreError:
            return None

    def require_in_sight(self) -> None:
        """Raise OutOfSight on a machine that does not see the array at all."""
        (self.location / METADATA).require_in_sight()

    def write(self, first_block: int, states: Array, worth: float = 0.0) -> None:
        """Write whole chunks, from `first_block` on. The array's last chunk may be short."""
        for block, start in enumerate(range(0, len(states), self.rows), first_block):
            rows = np.ascontiguousarray(states[start : start + self.rows], dtype="<f8")
            if len(rows) < self.rows:
                rows = np.vstack([rows, np.full((self.rows - len(rows), self.dim), np.nan)])
            write_checked(self.location / chunk_name(block), rows, worth=worth)


def write_checked(place: Location, *arrays: Array, worth: float = 0.0) -> None:
    """Write the arrays' float64 values one after another, and then their CRC-32C."""
    parts = [np.ascontiguousarray(array, dtype="<f8") for array in arrays]
    running = 0
    for part in parts:
        running = checksum(part, running)
    trailer = running.to_bytes(_CHECKSUM_BYTES, "little")
    place.write(*(part.data.cast("B") for part in parts), trailer, worth=worth)


def try_read_checked(place: Location, count: int) -> Array | None:
    """The `count` values that `write_checked` wrote, or None if they are missing or damaged."""
    values = np.empty(count, "<f8")
    try:
        return None if place.read_with(partial(_read_checked, values)) else values
    except FileNotFoundError:
        return None


def _read_checked(values: Array, file: BufferedIOBase) -> str | None:
    """Fill `values`, checking each piece while it is in the cache, and say what is wrong."""
    content, running = values.reshape(-1).view(np.uint8), 0
    for part in batches(len(content), _PIECE_BYTES):
        file.readinto(content[part].data)
        running = checksum(content[part], running)
    trailer = file.read(_CHECKSUM_BYTES + 1)
    if len(trailer) != _CHECKSUM_BYTES:
        return "has the wrong size"
    return None if running == int.from_bytes(trailer, "little") else "fails its checksum"


def array_metadata(shape: tuple[int, ...], chunk: tuple[int, ...], axes: tuple[str, ...]) -> bytes:
    """The zarr.json of a float64 array whose chunks `write_checked` writes."""
    import zarr
    from zarr.codecs import Crc32cCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        chunks=chunk,
        dtype="<f8",
        fill_value=np.nan,
        compressors=Crc32cCodec(),
        dimension_names=axes,
        chunk_key_encoding={"name": "default", "separator": "."},  # no folder per chunk
    )
    return bytes(files[METADATA].to_bytes())


def chunk_name(block: int) -> str:
    """The file of this chunk."""
    return f"c.{block}.0"
