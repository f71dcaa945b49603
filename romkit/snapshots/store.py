"""The store: a Zarr group of snapshots, with all that is needed to make sense of them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from math import ceil
from typing import Any, Self

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, RomkitError, StoreError, WorkerFault
from romkit.inputs.arrays import Array, Indices
from romkit.inputs.columns import time_column
from romkit.parametric.timeline import Timeline
from romkit.printing import Brief
from romkit.snapshots.chunks import Chunks
from romkit.space.fields import Field
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots
from romkit.storage.archive import read_attributes, read_content, write_archive
from romkit.storage.location import Location

_DIMENSIONS = {"parameters": ["snapshot", "parameter"], "coordinates": ["unknown", "axis"]}
_WEIGHTS = "weights.json"

_CHUNK_BYTES = 20 * 10**6  # the usual size of a chunk
_LARGEST_CHUNK_BYTES = 2**27  # bounds a chunk that has grown to hold _LEAST_ROWS long rows
_LEAST_ROWS = 8  # with fewer, a pass's matrix products do not run at full speed
_LEAST_CHUNKS = 30  # so that the passes over a small store can be shared out
_CHUNKS_IN_MEMORY = 16  # a worker's memory must hold this many

_UNATTEMPTED = "Not attempted: the sweep stopped at an earlier failure."  # in some stores of 0.1


@dataclass(frozen=True)
class Failure(Brief):
    """A parameter that could not be solved.

    Attributes
    ----------
    rows : list of int
        The rows of the store that it would have filled. They hold NaN.
    theta : list of float
        The parameter.
    error : str
        Why the solve failed, with the traceback of a user's solver.
    output : str
        The last of what was printed by the solve, and by the programs that it started.

    Examples
    --------
    The matrix of this problem is singular at k = 0.

    >>> import numpy as np, romkit
    >>> problem = romkit.matrix_problem({"k": (0, 2)}, [("k", np.eye(2))], [(1, np.ones(2))])
    >>> snapshots = romkit.sweep(problem, [[1], [0], [2]], "stores", on_failure="skip")
    >>> len(snapshots), [(failure.theta, failure.rows) for failure in snapshots.failures]
    (2, [([0.0], [1])])
    """

    rows: list[int]
    theta: list[float]
    error: str
    output: str = ""

    @property
    def was_attempted(self) -> bool:
        """False for a parameter that a stopped sweep of release 0.1 never reached."""
        return self.error != _UNATTEMPTED


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(Snapshots):
    """The snapshots of a store that was just filled, and how that went.

    `sweep` and `import_data` return one. It has all the members of `Snapshots`.

    Attributes
    ----------
    path, fingerprint : str
        Where the store is, and the hash of all that decides its contents.
    solved, reused : int
        How many parameters were solved (or imported) now, and how many earlier.
    failures : tuple of Failure
        The parameters that could not be solved. Their rows are left out.
    seconds : ndarray (K,) or None
        How long the solve took at each of the K parameters asked for: NaN where it failed, or
        where no time was recorded. None for imported data.

    Examples
    --------
    >>> import romkit, tempfile
    >>> problem = romkit.transport(50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     done = romkit.sweep(problem, problem.parameters.sample(8), folder)
    >>> done.solved, done.reused, done.seconds.shape
    (8, 0, (8,))
    """

    path: str
    fingerprint: str
    solved: int
    reused: int
    failures: tuple[Failure, ...] = ()
    seconds: Array | None = None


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
        runs: Indices | None = None,
    ) -> Self:
        """Open the store, first writing its description if that is absent or damaged.

        runs: those of imported trajectories, which the parameters alone may not tell apart.
        """
        try:
            store = cls.open(location)
            store.verify_description()
            return store
        except WorkerFault:
            raise
        except RomkitError:
            require_room(location, 8 * len(parameters) * product.dim)
        Chunks.require(location / "snapshots", len(parameters), product.dim, chunk_rows)
        contents = {"parameters": parameters, "inner_product": product.matrix, "geometry": geometry}
        if geometry is not None:
            contents["coordinates"] = geometry.coordinates
        if runs is not None:
            contents["runs"] = runs
        if product.fields:
            contents["fields"] = product.fields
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
        """The failures of the section that starts at this chunk."""
        try:
            record = json.loads((self.location / "failures" / f"{block}.json").read())
        except (FileNotFoundError, ValueError):
            return []
        return [Failure(**each) for each in record]

    def record_failures(self, block: int, failures: Sequence[Failure]) -> None:
        """Keep the failures of the section that starts at this chunk; none clears the record."""
        record = self.location / "failures" / f"{block}.json"
        if failures:
            record.write(json.dumps(list(map(asdict, failures)), indent=1).encode())
        else:
            record.remove()
            record.parent.remove_if_empty()

    def snapshots(self) -> Snapshots:
        """The rows that were solved."""
        fields = self.content("fields") if "fields" in self.attributes["contents"] else ()
        product = InnerProduct(self.content("inner_product"), self.attributes["product"], fields)
        if weights := self._weights():
            product = product.weighted(weights)
        names = tuple(self.attributes["names"])
        geometry = self.content("geometry")
        parameters = self.content("parameters")
        timeline = self._timeline(parameters, names)
        whole = Snapshots(self.chunks, product, parameters, names, geometry, timeline=timeline)
        return without(whole, self.failures())

    def _timeline(self, parameters: Array, names: Sequence[str]) -> Timeline | None:
        if self.attributes.get("steady"):
            return Timeline.of_solves(len(parameters), None)
        if "problem_fingerprint" in self.attributes:
            return Timeline.of_stored_solves(parameters, names)
        if "runs" not in self.attributes["contents"] or (time := time_column(names)) is None:
            return None
        return Timeline(self.content("runs"), parameters[:, time], is_inferred=True)

    def record_weights(self, fields: Sequence[Field]) -> None:
        """Keep the weights that the store was last used with. They are no part of its identity."""
        weights = {each.name: each.weight for each in fields}
        (self.location / _WEIGHTS).write(json.dumps(weights, indent=1).encode())

    def _weights(self) -> dict[str, float]:
        try:
            weights = json.loads((self.location / _WEIGHTS).read())
            return {each.name: float(weights[each.name]) for each in self.content("fields")}
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self.location / _WEIGHTS} is damaged: import again.") from error


def open_store(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Snapshots:
    """Open the snapshots that `sweep` or `import_data` has stored. They are read only when needed.

    Parameters
    ----------
    path : str or path
        The store's folder, or its fsspec URL, as in `Sweep.path`.
    storage_options : dict, optional
        What fsspec needs to reach a URL.

    Returns
    -------
    Snapshots
        The states, with their inner product, parameters and geometry. The rows of solves that
        failed are left out.

    Raises
    ------
    InputError
        If there is no store at `path`, its format is too new, or its description is damaged.
    StoreError
        If the metadata of its snapshots, or the record of its fields' weights, is damaged. A
        missing or damaged chunk of states raises it only when that chunk is read.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.transport(50)
    >>> path = romkit.sweep(problem, problem.parameters.sample(8), "stores").path
    >>> snapshots = romkit.open_store(path)
    >>> len(snapshots), snapshots.dim == problem.dim
    (8, True)
    """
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

    It follows from the array's shape, unless the workers are too small for such chunks.
    """
    row_bytes = 8 * dim
    size = min(max(_CHUNK_BYTES, _LEAST_ROWS * row_bytes), _LARGEST_CHUNK_BYTES)
    size = min(size, memory // _CHUNKS_IN_MEMORY)
    rows = max(min(size // row_bytes, ceil(count / _LEAST_CHUNKS)), 1)
    if rows >= steps:
        return rows - rows % steps  # a chunk holds whole trajectories
    # A trajectory fills whole chunks.
    return max(divisor for divisor in range(1, rows + 1) if steps % divisor == 0)


def require_room(location: Location, size: int, reusable: str | None = None) -> None:
    """Refuse what cannot fit on a disk, even if the stores of the problem `reusable` hold some of it."""
    if not location.is_local:
        return
    free = location.free_bytes()
    if size > free and reusable:
        size -= sum(sum(store.chunks.sizes().values()) for store in stores_in(location, reusable))
    if size > free:
        raise InputError(
            f"The store needs {size / 2**30:.3g} GiB, and {location} has {free / 2**30:.3g} GiB free. "
            "Free some space, choose another store.root, or ask for fewer snapshots."
        )
