"""Content hashes, by which stores are named and recognised."""

import hashlib
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse

from romkit.inputs.arrays import batches

_AT_ONCE = 2**20  # values of an array that are copied and hashed together


class Contents(bytes):
    """The hash of a file, which stands for that file in a fingerprint."""

    @classmethod
    def of(cls, path: Path) -> Self:
        with path.open("rb") as file:
            return cls(hashlib.file_digest(file, "blake2b").digest())


def fingerprint(*parts: object) -> str:
    """A hash of numbers, text, arrays, sparse matrices, dataclasses, and files' contents.

    A dataclass's fields with `compare=False` only describe it, and are left out.
    """
    digest = hashlib.blake2b(digest_size=16)
    _feed(digest, parts)
    return digest.hexdigest()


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
    elif is_dataclass(part):
        _feed(digest, [getattr(part, field.name) for field in fields(part) if field.compare])
    elif isinstance(part, dict):
        _feed(digest, sorted(part.items()))
    elif isinstance(part, list | tuple):
        digest.update(f"[{len(part)}".encode())
        for item in part:
            _feed(digest, item)
    elif part is None or isinstance(part, str | bytes | int | float):
        digest.update(f"{part!r},".encode())
    else:
        raise TypeError(f"Cannot fingerprint a {type(part).__name__}.")


def _feed_array(digest: Any, array: Any, kind: np.dtype[Any]) -> None:
    """As values of this type, of which only some are copied at a time."""
    digest.update(f"{kind.str}{array.shape}".encode())
    rows = np.atleast_1d(array)
    for part in batches(len(rows), _AT_ONCE // max(rows[:1].size, 1)):
        digest.update(np.ascontiguousarray(rows[part], kind).reshape(-1).view(np.uint8))
