"""The store: a Zarr group of snapshots, with all that is needed to make sense of them."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from romkit.arrays import Array
from romkit.errors import InputError, RomkitError
from romkit.geometry import Geometry
from romkit.product import InnerProduct
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.sets import BLOCK_BYTES, Snapshots
from romkit.storage.archive import read_attributes, read_content, write_archive
from romkit.storage.location import Location

_DIMENSIONS = {"parameters": ["snapshot", "parameter"], "coordinates": ["unknown", "axis"]}

UNATTEMPTED = "Not attempted: the sweep stopped at an earlier failure."


@dataclass(frozen=True)
class Failure:
    """A parameter `theta` that could not be solved, and the `error`. Its `rows` of the store hold NaN."""

    rows: list[int]
    theta: list[float]
    error: str


@dataclass(frozen=True)
class Store:
    """A store, complete or not."""

    location: Location
    attributes: dict[str, Any]
    chunks: Chunks

    @classmethod
    def open(cls, place: str | os.PathLike[str] | Location) -> Self:
        location = Location.of(place)
        attributes = read_attributes(location, "store")
        return cls(location, attributes, Chunks.open(location / "snapshots"))

    @classmethod
    def require(
        cls,
        location: Location,
        *,
        attributes: dict[str, Any],
        product: InnerProduct,
        parameters: Array,
        names: Sequence[str],
        geometry: Geometry | None,
        chunk_rows: int,
    ) -> Self:
        """Open the store, first writing its description if that is absent or damaged."""
        with suppress(RomkitError):
            store = cls.open(location)
            store.verify_description()
            return store
        require_room(location, 8 * len(parameters) * product.dim)
        Chunks.require(location / "snapshots", len(parameters), product.dim, chunk_rows)
        contents = {"parameters": parameters, "inner_product": product.matrix, "geometry": geometry}
        if geometry is not None:
            contents["coordinates"] = geometry.coordinates
        described = {"names": list(names), "product": product.name, "dimensions": _DIMENSIONS}
        write_archive(location, {"romkit": "store", **attributes, **described}, contents)
        return cls.open(location)

    def content(self, name: str) -> Any:
        return read_content(self.location, self.attributes, name)

    def verify_description(self) -> None:
        """Read all but the snapshots, to raise an error if any of it is damaged."""
        for name in self.attributes["contents"]:
            self.content(name)

    def failures(self) -> list[Failure]:
        """The parameters that could not be solved, in order."""
        names = (self.location / "failures").listing()
        blocks = [int(name.removesuffix(".json")) for name in names if name.endswith(".json")]
        found = [failure for block in blocks for failure in self.failures_of(block)]
        return sorted(found, key=lambda failure: failure.rows)

    def failures_of(self, block: int) -> list[Failure]:
        """The failures of the batch that starts at this chunk."""
        try:
            record = json.loads((self.location / "failures" / f"{block}.json").read())
        except (FileNotFoundError, ValueError):
            return []
        return [Failure(**each) for each in record]

    def record_failures(self, block: int, failures: Sequence[Failure]) -> None:
        """Keep the failures of the batch that starts at this chunk; none clears the record."""
        record = self.location / "failures" / f"{block}.json"
        if failures:
            record.write(json.dumps([asdict(failure) for failure in failures]).encode())
        else:
            record.remove()

    def snapshots(self) -> Snapshots:
        """The rows that were solved."""
        product = InnerProduct(self.content("inner_product"), self.attributes["product"])
        names, geometry = tuple(self.attributes["names"]), self.content("geometry")
        whole = Snapshots(self.chunks, product, self.content("parameters"), names, geometry)
        return without(whole, self.failures())

    def require_room(self, chunks: int) -> None:
        """Refuse to go on if this many more chunks cannot fit."""
        require_room(self.location, chunks * self.chunks.chunk_bytes)


def open_store(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Snapshots:
    """The snapshots in a store, at a path or an fsspec URL. They are read only when needed."""
    return Store.open(Location.of(path, storage_options)).snapshots()


def stores_in(root: Location, prefix: str = "") -> Iterator[Store]:
    """The stores in a folder whose names start with `prefix`, passing over what does not open."""
    for name in root.listing():
        if name.startswith(prefix):
            with suppress(RomkitError):
                yield Store.open(root / name)


def without(snapshots: Snapshots, failures: Sequence[Failure]) -> Snapshots:
    """`snapshots` less the rows that failed."""
    if not failures:
        return snapshots
    missing = np.concatenate([failure.rows for failure in failures])
    return snapshots.select(np.setdiff1d(np.arange(len(snapshots)), missing))


def chunk_rows(count: int, dim: int, memory: int, steps: int = 1) -> int:
    """Rows to a chunk, for workers with `memory` bytes and trajectories of `steps` rows.

    About 16 MiB, or 8 rows of a very large problem, so that matrix products run at full speed;
    less where that is needed to give a small sweep some 32 chunks to share out and to resume from.
    """
    size = min(max(BLOCK_BYTES, 64 * dim), memory // 64)
    rows = max(min(size // (8 * dim), -(-count // 32)), 1)
    if rows >= steps:
        return rows - rows % steps
    return max(divisor for divisor in range(1, rows + 1) if steps % divisor == 0)


def require_room(location: Location, size: int, reusable: str | None = None) -> None:
    """Refuse what cannot fit on a disk, even if the stores of the problem `reusable` hold some of it."""
    if not location.is_local:
        return
    folder = location.url
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    free = shutil.disk_usage(folder).free
    if size > free and reusable:
        size -= sum(sum(store.chunks.sizes().values()) for store in stores_in(location, reusable))
    if size > free:
        raise InputError(
            f"The store needs {size / 2**30:.3g} GiB, and {folder} has {free / 2**30:.3g} GiB free. "
            "Free some space, choose another store.root, or ask for fewer snapshots."
        )
