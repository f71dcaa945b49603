"""Content hashes, by which stores are named and recognised."""

import hashlib
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse


def fingerprint(*parts: object) -> str:
    """A hash of numbers, text, arrays, sparse matrices, dataclasses, and files' contents."""
    digest = hashlib.blake2b(digest_size=16)
    _feed(digest, parts)
    return digest.hexdigest()


def _feed(digest: Any, part: Any) -> None:
    if isinstance(part, Path):
        with part.open("rb") as file:
            digest.update(hashlib.file_digest(file, "blake2b").digest())
    elif isinstance(part, np.ndarray):
        digest.update(f"{part.dtype.str}{part.shape}".encode())
        digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8))
    elif sparse.issparse(part):
        matrix = part.tocsr()
        _feed(digest, (matrix.data, matrix.indices.astype(int), matrix.indptr.astype(int)))
    elif is_dataclass(part):
        _feed(digest, [getattr(part, field.name) for field in fields(part)])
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
