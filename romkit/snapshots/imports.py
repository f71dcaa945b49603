"""Streaming existing results into stores."""

import logging
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from romkit.arrays import Array, Indices, Mask
from romkit.choices import Layout
from romkit.errors import InputError, first_few, require_count
from romkit.io.datasets import Dataset, open_dataset
from romkit.io.matching import rows_by_file
from romkit.io.matrices import matrix_from
from romkit.io.positions import geometry_from
from romkit.io.tables import read_table
from romkit.parallel import INLINE
from romkit.parameters import named_rows
from romkit.product import InnerProduct
from romkit.runs import held_out, run_numbers, simulations
from romkit.snapshots.store import Store, Sweep, chunk_rows
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location

log = logging.getLogger(__name__)


def import_data(
    snapshots: str | os.PathLike[str],
    root: str | os.PathLike[str] | Location,
    *,
    field: str | None = None,
    layout: Layout = "rows",
    parameters: Any = None,
    inner_product: Any = None,
    coordinates: Any = None,
    hold_out: int | float = 0,
    seed: int = 0,
    memory: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[Sweep, Sweep | None]:
    """Copy a file, pattern or folder of results into a store, and those held out into a second.

    root: a folder, or an fsspec URL with its `storage_options`.
    field: the array or field to read, where a file has several.
    layout: whether a snapshot is a row of the file, or a column.
    parameters, inner_product, coordinates: arrays or files. The product "l2" is that of the files' mesh.
    hold_out: how many snapshots, or what share of them, to keep apart, at random. The steps of a
        run, and the snapshots at one θ, stay together, so the count is then the nearest possible.
    memory: the bytes that a worker will have to read the store with.
    """
    if not 0 <= hold_out < 1:
        require_count("hold_out, unless it is a share,", hold_out)
    with open_dataset(snapshots, field, layout) as data:
        values, names = _parameters(parameters, data)
        geometry = geometry_from(coordinates, data.dim) or data.geometry
        product = _product(inner_product, data)
        apart = int(hold_out * data.count) if 0 < hold_out < 1 else int(hold_out)
        if apart >= data.count:
            raise InputError(
                f"{data.label} holds {data.count} snapshots, too few to keep {apart} "
                "apart for testing. Lower test.size."
            )
        is_held = held_out(run_numbers(values, names), apart, seed)
        _note_split(values, names, is_held)

        def stored(rows: Indices) -> Sweep:
            identity = fingerprint(data.fingerprint, rows, values, names, product, geometry)
            store = Store.require(
                Location.of(root, storage_options) / f"data-{identity[:16]}.zarr",
                attributes={"fingerprint": identity, "problem": "data", "backend": "none"},
                product=product,
                parameters=values[rows],
                names=names,
                geometry=geometry,
                chunk_rows=chunk_rows(len(rows), data.dim, memory or INLINE.memory),
            )
            copied = _fill(store, data, rows)
            return Sweep(
                **vars(store.snapshots()),
                path=str(store.location),
                fingerprint=identity,
                solved=copied,
                reused=len(rows) - copied,
            )

        train, test = np.flatnonzero(~is_held), np.flatnonzero(is_held)
        return stored(train), stored(test) if len(test) else None


def _note_split(parameters: Array, names: tuple[str, ...], is_held: Mask) -> None:
    runs = simulations(parameters, names)
    if runs is None or not is_held.any():
        return
    if np.isin(runs[is_held], runs[~is_held]).any():
        log.warning(
            "There are too few runs to keep whole ones apart, so the test snapshots are steps of the "
            "training runs. Their errors hold for other instants, and not for a new run."
        )
    elif runs.max() + 1 < len(runs):
        log.info(
            f"Kept apart for testing: {len(np.unique(runs[is_held]))} of {runs.max() + 1} runs."
        )


def _fill(store: Store, data: Dataset, rows: Indices) -> int:
    chunks, copied = store.chunks, 0
    lost = [block for block in range(len(chunks)) if chunks.try_read(block) is None]
    if 0 < len(lost) < len(chunks):
        log.warning(
            f"The chunks {first_few(lost)} of {store.location} are missing or damaged; reading "
            f"them again from {data.label}."
        )
    for block in lost:
        states = data.read(rows[chunks.rows_of(block)])
        chunks.write(block, states)
        copied += len(states)
    return copied


def _parameters(given: Any, data: Dataset) -> tuple[Array, tuple[str, ...]]:
    """A row for each snapshot, and the columns' names."""
    if given is None and data.times is not None:
        return data.times[:, None], ("t",)
    if given is None:
        return np.empty((data.count, 0)), ()
    if isinstance(given, str | os.PathLike):
        table, what = read_table(given), os.fspath(given)
        if (rows := rows_by_file(table, data.files, what)) is not None:
            return table.values[rows], table.names
        values, names = table.values, table.names
    else:
        what, (values, names) = "The table of parameters", named_rows(given, data.count)
    if len(values) != data.count:
        hint = " Is problem.layout right?" if len(values) == data.dim else ""
        raise InputError(
            f"{what} has {len(values)} rows, but {data.label} holds {data.count} snapshots.{hint}"
        )
    return values, names


def _product(given: Any, data: Dataset) -> InnerProduct:
    if given is None or isinstance(given, InnerProduct):
        return InnerProduct.of(given, data.dim)
    if not (isinstance(given, str) and given == "l2"):
        matrix, what = matrix_from(given, "The matrix")
        return InnerProduct.of(matrix, data.dim, f"The inner product ({what})")
    if data.geometry is None or data.geometry.mesh is None:
        raise InputError(
            f"product=l2 needs a mesh, and {data.label} carries none. Give problem.inner_product."
        )
    product = InnerProduct(data.geometry.mass, "l2")
    product.check(f"The L² product of {data.label}, whose every point must belong to a cell,")
    return product
