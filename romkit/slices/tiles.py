"""A Zarr array of rows whose chunks are tiles: a few rows of one slice.

The tiles that hold the same rows, one for each slice, form a band.
"""

import json
from dataclasses import dataclass, field
from math import ceil
from typing import Self
from uuid import uuid4

import numpy as np

from romkit.errors import StoreError
from romkit.inputs.arrays import Array, Indices, batches
from romkit.slices.messages import lost
from romkit.slices.windows import Reader, Window
from romkit.storage.checked import (
    METADATA,
    array_metadata,
    chunk_length,
    try_read_checked,
    write_checked,
)
from romkit.storage.location import Location
from romkit.storage.scratch import Scratch

TILE_ROWS = 8
"""The most rows in a tile: reading one mode costs no more than reading so many."""


@dataclass(frozen=True, eq=False)
class Tiles:
    """`count` rows of `dim` values, in tiles of `rows` × `width`.

    token: identifies the values, so that an array which has replaced this one is never read as it.
    scratch: what owns the folder, if that is temporary.
    """

    location: Location = field(compare=False)
    count: int
    dim: int
    rows: int
    width: int
    token: str
    scratch: Scratch | None = field(default=None, compare=False)

    def identity(self) -> object:
        return self.count, self.dim, self.rows, self.width, self.token

    @classmethod
    def create(
        cls,
        place: Location | Scratch,
        shape: tuple[int, int],
        width: int,
        rows: int = TILE_ROWS,
        token: str | None = None,
    ) -> Self:
        """With no tiles yet. The `rows` are evened out, so that the last tiles need little padding."""
        scratch = place if isinstance(place, Scratch) else None
        location = place.location if isinstance(place, Scratch) else place
        bands = ceil(shape[0] / rows)
        rows = ceil(shape[0] / bands)
        token = token or uuid4().hex
        metadata = json.loads(array_metadata(shape, (rows, width), ("vector", "unknown")))
        (location / METADATA).write(
            json.dumps(metadata | {"attributes": {"token": token}}).encode()
        )
        return cls(location, *shape, rows, width, token, scratch)

    @classmethod
    def open(cls, location: Location, token: str) -> Self:
        """ValueError unless it is the array with this token, and has all its tiles."""
        metadata = json.loads((location / METADATA).read())
        count, dim = map(int, metadata["shape"])
        tiles = cls(location, count, dim, chunk_length(metadata), chunk_length(metadata, 1), token)
        sizes = [size for name, size in location.sizes().items() if name.startswith("c.")]
        whole = [size for size in sizes if size // 8 == tiles.rows * tiles.width]
        is_complete = len(whole) == ceil(count / tiles.rows) * ceil(dim / tiles.width)
        if metadata["attributes"]["token"] != token or not is_complete:
            raise ValueError(f"part of the array '{location.url.rpartition('/')[2]}' is missing.")
        return tiles

    def write(self, first_row: int, index: int, values: Array) -> None:
        """The tiles of one slice, from a row at which a tile starts."""
        for band, part in enumerate(batches(len(values), self.rows), first_row // self.rows):
            tile = values[part]
            if tile.shape != (self.rows, self.width):
                tile = np.pad(tile, ((0, self.rows - len(tile)), (0, self.width - tile.shape[1])))
            write_checked(self._file(band, index), tile)

    def cut(self, window: Window) -> Reader:
        """A function that reads this window of any of the rows.

        The window's own tiles are read whole, and checked. Of the others only the halo is read:
        they are checked by the tasks that own them.
        """
        self._require_unchanged()
        own = range(window.start // self.width, ceil(window.stop / self.width))
        indices, firsts = np.unique(window.halo // self.width, return_index=True)
        # For each slice that the halo reaches: its number, the entries in it, and where they go.
        halos = [
            (index, Window(0, 0, entries - index * self.width), window.width + first)
            for index, first, entries in zip(
                indices.tolist(), firsts, np.split(window.halo, firsts[1:]), strict=False
            )
        ]

        def read(rows: Indices) -> Array:
            values = np.empty((len(rows), len(window)))
            bands = rows // self.rows
            for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(bands)) + 1):
                band = int(bands[run[0]])
                rows_in_tile = rows[run] % self.rows
                found = values[run[0] : run[-1] + 1]
                for index in own:
                    tile = self._tile(band, index)
                    origin = index * self.width
                    low = max(window.start, origin)
                    high = min(window.stop, origin + self.width)
                    in_window = slice(low - window.start, high - window.start)
                    in_tile = slice(low - origin, high - origin)
                    for row, number in zip(found, rows_in_tile, strict=True):
                        row[in_window] = tile[number, in_tile]
                for index, halo, place in halos:
                    part = found[:, place : place + len(halo)]
                    try:
                        halo.read(self._file(band, index), rows_in_tile * self.width, part)
                    except FileNotFoundError:
                        raise lost(self._file(band, index)) from None
            return values

        return read

    def _tile(self, band: int, index: int) -> Array:
        values = try_read_checked(self._file(band, index), self.rows * self.width)
        if values is None:
            raise lost(self._file(band, index))
        return values.reshape(self.rows, self.width)

    def _file(self, band: int, index: int) -> Location:
        return self.location / f"c.{band}.{index}"

    def _require_unchanged(self) -> None:
        try:
            token = json.loads((self.location / METADATA).read())["attributes"]["token"]
        except (FileNotFoundError, ValueError, KeyError):
            token = None
        if token != self.token:
            raise StoreError(
                f"{self.location} was replaced or deleted while it was in use, or this machine "
                "cannot see it. A large basis or model is read from its files as it is needed."
            )
