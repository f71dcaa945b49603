"""Slices of a .npy array, read by seeking: a memory map would count every page touched as in use."""

from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from romkit.errors import InputError
from romkit.inputs.arrays import batches

_LONG_ROW = 4096  # entries from which each stored row is read by a seek of its own
_ENTRIES_AT_ONCE = 2**20  # bounds one read of many shorter rows


class NpyArray:
    """The array in a stream of `size` bytes, which `path` names in messages."""

    def __init__(self, stream: IO[bytes], size: int, path: Path) -> None:
        if npy_format.read_magic(stream) == (1, 0):
            self.shape, self._fortran, self._dtype = npy_format.read_array_header_1_0(stream)
        else:
            self.shape, self._fortran, self._dtype = npy_format.read_array_header_2_0(stream)
        if self._dtype.hasobject:
            raise InputError(
                f"{path} holds pickled objects, which romkit does not load. Save plain numbers."
            )
        self._stream = stream
        self._start = stream.tell()
        if size < self._start + prod(self.shape) * self._dtype.itemsize:
            raise InputError(
                f"{path} is truncated: it is too short for its array of shape {self.shape}."
            )

    def read(self, axis: int, part: slice) -> Any:
        """A slice along the first (0) or the last (−1) axis."""
        first, stop, _ = part.indices(self.shape[axis])
        stored = self.shape[::-1] if self._fortran else self.shape
        is_contiguous = bool(axis) == self._fortran or len(stored) == 1
        if is_contiguous:
            inner = prod(stored[1:])
            block = self._read_entries(first * inner, (stop - first) * inner).reshape(
                -1, *stored[1:]
            )
        else:
            columns = self._read_columns(prod(stored[:-1]), stored[-1], first, stop)
            block = columns.reshape(*stored[:-1], -1)
        return block.T if self._fortran else block

    def _read_columns(self, rows: int, length: int, first: int, stop: int) -> Any:
        """Columns of a stored matrix: a seek for each of its rows or, if they are short, for many."""
        block = np.empty((rows, stop - first), self._dtype)
        if length >= _LONG_ROW:
            for row in range(rows):
                block[row] = self._read_entries(row * length + first, stop - first)
        else:
            for some in batches(rows, _ENTRIES_AT_ONCE // length):
                piece = self._read_entries(some.start * length, (some.stop - some.start) * length)
                block[some] = piece.reshape(-1, length)[:, first:stop]
        return block

    def _read_entries(self, offset: int, count: int) -> Any:
        self._stream.seek(self._start + offset * self._dtype.itemsize)
        return np.frombuffer(self._stream.read(count * self._dtype.itemsize), self._dtype)
