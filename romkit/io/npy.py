"""Slices of a .npy array, read by seeking: a memory map would count every page touched as in use."""

from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from romkit.errors import InputError
from romkit.inputs.arrays import batches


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
        self._stream, self._start = stream, stream.tell()
        if size < self._start + prod(self.shape) * self._dtype.itemsize:
            raise InputError(
                f"{path} is truncated: it is too short for its array of shape {self.shape}."
            )

    def read(self, axis: int, part: slice) -> Any:
        """A slice along the first (0) or the last (−1) axis."""
        first, stop, _ = part.indices(self.shape[axis])
        stored = self.shape[::-1] if self._fortran else self.shape
        if bool(axis) == self._fortran or len(stored) == 1:
            inner = prod(stored[1:])
            block = self._run(first * inner, (stop - first) * inner).reshape(-1, *stored[1:])
        else:
            block = self._across(prod(stored[:-1]), stored[-1], first, stop).reshape(
                *stored[:-1], -1
            )
        return block.T if self._fortran else block

    def _across(self, rows: int, length: int, first: int, stop: int) -> Any:
        """Columns of a stored matrix: a seek for each of its rows or, if they are short, for many."""
        block = np.empty((rows, stop - first), self._dtype)
        if length >= 4096:
            for row in range(rows):
                block[row] = self._run(row * length + first, stop - first)
        else:
            for some in batches(rows, 2**20 // length):
                piece = self._run(some.start * length, (some.stop - some.start) * length)
                block[some] = piece.reshape(-1, length)[:, first:stop]
        return block

    def _run(self, offset: int, count: int) -> Any:
        self._stream.seek(self._start + offset * self._dtype.itemsize)
        return np.frombuffer(self._stream.read(count * self._dtype.itemsize), self._dtype)
