"""What the driver and the workers leave for each other in a scratch folder.

Work and partial sums travel this way, so the driver's traffic does not grow with the workers, and a
sum outlives the worker that formed it.
"""

import hashlib
import pickle
from collections.abc import Callable
from functools import cached_property
from io import BytesIO
from typing import Any

import numpy as np

from romkit.errors import StoreError
from romkit.inputs.arrays import Array
from romkit.storage.checked import CHECKSUM_BYTES, checksum, write_checked
from romkit.storage.location import Location


class Posted:
    """Stands for a function that lies in a file.

    Its hash goes by the cluster's own connection, and a file that does not match is never loaded.
    So do the options of any URL in it, which may hold keys.
    """

    def __init__(self, function: Callable[..., Any], file: Location) -> None:
        import cloudpickle

        private: list[Location] = []

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, value: object) -> int | None:
                if not isinstance(value, Location) or value.is_local:
                    return None
                private.append(value)
                return len(private) - 1

        Pickler(buffer := BytesIO()).dump(function)
        file.write(buffer.getbuffer())
        self._file, self._private = file, private
        self._hash = hashlib.sha256(buffer.getbuffer()).digest()

    def __call__(self, item: Any) -> Any:
        return self._function(item)

    @cached_property
    def _function(self) -> Any:
        self._file.require_visible()
        content, private = self._file.read(), self._private
        if hashlib.sha256(content).digest() != self._hash:
            raise lost(self._file)

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Location:
                return private[number]

        return Unpickler(BytesIO(content)).load()


def put(file: Location, *arrays: Any) -> None:
    """Write arrays of numbers, with their shapes. Whole numbers are exact up to 2⁵³.

    The file holds float64: the number of arrays, each one's ndim and shape, and then their values.
    """
    header = np.array([len(arrays), *(x for each in arrays for x in (each.ndim, *each.shape))])
    write_checked(file, header, *(each for each in arrays if each.size))


def get(file: Location) -> list[Array]:
    """The arrays that were `put`."""
    try:
        content = file.read()
    except FileNotFoundError:
        raise lost(file) from None
    values = np.frombuffer(content, "<f8", max(len(content) - CHECKSUM_BYTES, 0) // 8)
    if not len(values) or checksum(values) != int.from_bytes(content[-CHECKSUM_BYTES:], "little"):
        raise lost(file)
    shapes = []
    at = 1
    for _ in range(int(values[0])):
        ndim = int(values[at])
        shapes.append(values[at + 1 : at + 1 + ndim].astype(int))
        at += 1 + ndim
    parts = np.split(values[at:], np.cumsum([shape.prod() for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def lost(file: Location) -> StoreError:
    """The error for a file of a sliced array, or of the work on it, that cannot be trusted."""
    return StoreError(
        f"{file} is missing or damaged. If it is part of a kept basis or of a model, delete that "
        "and compute it again."
    )
