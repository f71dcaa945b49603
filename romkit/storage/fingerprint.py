"""Content hashes, by which stores are named and recognised."""

import hashlib
from pathlib import Path
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from scipy import sparse

from romkit.inputs.arrays import batches
from romkit.storage.format import KINDS, name_on_disk

_AT_ONCE = 2**20  # values of an array that are copied and hashed together


@runtime_checkable
class Identified(Protocol):
    """An object that says what stands for it in a fingerprint, so its name and layout do not."""

    def identity(self) -> object:
        """The values that decide it, in an order that never changes.

        Users' stores are named by these values. A new one may join them only where it is not at
        its default, or every store would be solved again.
        """


class Contents(bytes):
    """The hash of a file, which stands for that file in a fingerprint."""

    @classmethod
    def of(cls, path: Path) -> Self:
        with path.open("rb") as file:
            return cls(hashlib.file_digest(file, "blake2b").digest())


def fingerprint(*parts: object) -> str:
    """A hash of numbers, text, arrays, sparse matrices, files' contents and `Identified` objects.

    Lists, tuples and dicts may hold those. Anything else raises TypeError.
    """
    digest = hashlib.blake2b(digest_size=16)
    _feed(digest, parts)
    return digest.hexdigest()


def as_saved(value: object) -> object:
    """A model as `fingerprint` takes it: each of its fields under the name that it has on disk."""
    if isinstance(value, tuple):
        return list(map(as_saved, value))
    if isinstance(value, Identified) or (kind := name_on_disk(value)) is None:
        return value
    attributes = KINDS[kind].attributes
    return kind, {saved: as_saved(getattr(value, own)) for saved, own in attributes.items()}


def _feed(digest: Any, part: Any) -> None:
    if isinstance(part, Path):
        digest.update(Contents.of(part))
    elif isinstance(part, Contents):
        digest.update(part)
    elif isinstance(part, np.ndarray):
        _feed_array(digest, part, part.dtype)
    elif sparse.issparse(part):
        matrix = part.tocsr()
        digest.update(b"[3")  # as the list of its three arrays would begin
        _feed(digest, matrix.data)
        for indices in (matrix.indices, matrix.indptr):
            _feed_array(digest, indices, np.dtype(int))
    elif isinstance(part, dict):
        _feed(digest, sorted(part.items()))
    elif isinstance(part, list | tuple):
        digest.update(f"[{len(part)}".encode())
        for item in part:
            _feed(digest, item)
    elif part is None or isinstance(part, str | bytes | int | float):
        digest.update(f"{part!r},".encode())
    elif isinstance(part, Identified):
        _feed(digest, part.identity())
    else:
        raise TypeError(f"Cannot fingerprint a {type(part).__name__}.")


def _feed_array(digest: Any, array: Any, kind: np.dtype[Any]) -> None:
    """As values of this type, of which only some are copied at a time."""
    digest.update(f"{kind.str}{array.shape}".encode())
    rows = np.atleast_1d(array)
    for part in batches(len(rows), _AT_ONCE // max(rows[:1].size, 1)):
        digest.update(np.ascontiguousarray(rows[part], kind).reshape(-1).view(np.uint8))
