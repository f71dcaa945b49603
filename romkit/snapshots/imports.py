"""Streaming existing results into stores."""

import logging
import os
from typing import Any

import numpy as np

from romkit.arrays import Array, Indices, as_rows
from romkit.errors import InputError, first_few
from romkit.fingerprint import fingerprint
from romkit.geometry import Geometry
from romkit.io.datasets import Dataset, Layout, open_dataset
from romkit.io.matrices import matrix_from
from romkit.io.positions import coordinates_from
from romkit.io.tables import read_table
from romkit.location import Location
from romkit.parallel import INLINE
from romkit.parameters import numbered
from romkit.product import InnerProduct
from romkit.snapshots.store import Store, chunk_rows
from romkit.snapshots.sweep import Sweep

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
) -> tuple[Sweep, Sweep | None]:
    """Copy a file, pattern or folder of results into a store, and those held out into a second.

    parameters, inner_product, coordinates: arrays or files. The product "l2" is that of the files' mesh.
    hold_out: how many snapshots, or what share of them, to keep apart, at random.
    memory: the bytes that a worker will have to read the store with.
    """
    with open_dataset(snapshots, field, layout) as data:
        values, names = _parameters(parameters, data)
        geometry = (
            data.geometry
            if coordinates is None
            else Geometry.cloud(coordinates_from(coordinates, data.dim))
        )
        product = _product(inner_product, data)
        apart = int(hold_out * data.count) if 0 < hold_out < 1 else int(hold_out)
        if apart >= data.count:
            raise InputError(
                f"{data.label} holds {data.count} snapshots, too few to keep {apart} "
                "apart for testing. Lower test.size."
            )
        order = np.random.default_rng(seed).permutation(data.count)

        def stored(rows: Indices) -> Sweep:
            identity = fingerprint(data.fingerprint, rows, values, names, product, geometry)
            store = Store.require(
                Location.of(root) / f"data-{identity[:16]}.zarr",
                attributes={"fingerprint": identity, "problem": "data", "backend": "none"},
                product=product,
                parameters=values[rows],
                names=names,
                geometry=geometry,
                chunk_rows=chunk_rows(len(rows), data.dim, memory or INLINE.memory),
            )
            copied = _fill(store, data, rows)
            return Sweep(
                store.snapshots(), str(store.location), identity, copied, len(rows) - copied
            )

        return stored(np.sort(order[apart:])), stored(np.sort(order[:apart])) if apart else None


def _fill(store: Store, data: Dataset, rows: Indices) -> int:
    chunks, copied = store.chunks, 0
    lost = [block for block in range(len(chunks)) if chunks.try_read(block) is None]
    if 0 < len(lost) < len(chunks):
        listed = first_few(lost)
        log.warning(
            f"The chunks {listed} of {store.location} are missing or damaged; reading "
            f"them again from {data.label}."
        )
    for block in lost:
        states = data.read(rows[chunks.rows_of(block)])
        chunks.write(block, states)
        copied += len(states)
    return copied


def _parameters(given: Any, data: Dataset) -> tuple[Array, tuple[str, ...]]:
    if given is None:
        return (
            (np.empty((data.count, 0)), ()) if data.times is None else (data.times[:, None], ("t",))
        )
    if isinstance(given, str | os.PathLike):
        table, what = read_table(given), os.fspath(given)
        values, names = table.values, table.names
    else:
        values = as_rows(np.reshape(given, (len(given), -1)), "The parameters")
        what = "The table of parameters"
        names = numbered(values.shape[1])
    if len(values) != data.count:
        hint = " Is problem.layout right?" * (len(values) == data.dim)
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
