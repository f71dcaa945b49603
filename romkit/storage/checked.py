"""Files of float64 values that end in their CRC-32C, as the chunks of romkit's Zarr arrays do."""

from collections.abc import Iterable, Mapping
from functools import partial
from io import BufferedIOBase
from typing import Any

import google_crc32c
import numpy as np

from romkit.inputs.arrays import Array, batches
from romkit.storage.location import Location

METADATA = "zarr.json"
CHECKSUM_BYTES = 4

_PIECE_BYTES = 2**18  # read and checked at a time, while they are in the cache


def checksum(data: Any, before: int = 0) -> int:
    """The CRC-32C of an array's or a string's bytes, after those whose checksum was `before`."""
    if isinstance(data, np.ndarray) and data.ndim == 1 and data.size > _PIECE_BYTES:
        for part in batches(data.size, _PIECE_BYTES):  # it may need a copy
            before = checksum(data[part], before)
        return before
    if isinstance(data, np.ndarray):
        data = np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    return int(google_crc32c.extend(before, data))


def chunk_length(metadata: Mapping[str, Any], axis: int = 0) -> int:
    """The length of a chunk along one axis, from the metadata of a Zarr array."""
    return int(metadata["chunk_grid"]["configuration"]["chunk_shape"][axis])


def write_checked(place: Location, *arrays: Array, worth: float = 0.0) -> None:
    """Write the arrays' float64 values one after another, and then their CRC-32C."""
    parts = [np.ascontiguousarray(array, dtype="<f8") for array in arrays]
    running = 0
    for part in parts:
        running = checksum(part, running)
    trailer = running.to_bytes(CHECKSUM_BYTES, "little")
    place.write(*(part.data.cast("B") for part in parts), trailer, worth=worth)


def try_read_checked(place: Location, count: int) -> Array | None:
    """The `count` values that `write_checked` wrote, or None if they are missing or damaged."""
    values = np.empty(count, "<f8")
    try:
        return None if place.read_with(partial(read_checked, values)) else values
    except FileNotFoundError:
        return None


def read_checked(values: Array, file: BufferedIOBase) -> str | None:
    """Fill `values`, checking each piece while it is in the cache, and say what is wrong."""
    content = values.reshape(-1).view(np.uint8)
    return _fault((content[part] for part in batches(len(content), _PIECE_BYTES)), file)


def fault_in(size: int, file: BufferedIOBase) -> str | None:
    """As `read_checked` for so many bytes, of which only a few are in memory at a time."""
    piece = np.empty(_PIECE_BYTES, np.uint8)
    return _fault((piece[: at.stop - at.start] for at in batches(size, _PIECE_BYTES)), file)


def _fault(pieces: Iterable[Any], file: BufferedIOBase) -> str | None:
    running = 0
    for piece in pieces:
        file.readinto(piece.data)
        running = checksum(piece, running)
    trailer = file.read(CHECKSUM_BYTES + 1)
    if len(trailer) != CHECKSUM_BYTES:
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
