"""Existing results as a source of snapshots: the rows of one array, or a series of files."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, get_args

import numpy as np
from scipy import sparse

from romkit.arrays import Array, Indices, as_real, require_finite, require_memory
from romkit.choices import Layout
from romkit.errors import InputError, first_few, require_choice
from romkit.geometry import Geometry
from romkit.io import containers, meshes
from romkit.io.files import reading
from romkit.io.series import matching_files, parts_of
from romkit.io.tables import Table, read_table
from romkit.names import TIMES, name_key
from romkit.storage.fingerprint import fingerprint

log = logging.getLogger(__name__)

_SLAB_BYTES = 2**24


@dataclass(frozen=True, eq=False)
class Dataset:
    """`count` snapshots of `dim` values. `read` loads those at increasing indices, and checks them."""

    label: str
    count: int
    dim: int
    read: Callable[[Indices], Array]
    fingerprint: str
    geometry: Geometry | None = None
    times: Array | None = None
    files: Sequence[Path] = ()  # where each holds one snapshot


@contextmanager
def open_dataset(
    pattern: str | os.PathLike[str], field: str | None = None, layout: Layout = "rows"
) -> Iterator[Dataset]:
    """One file of many snapshots; or a pattern or folder of files that hold one each."""
    require_choice("layout", layout, get_args(Layout))
    if not isinstance(pattern, str | os.PathLike):
        raise InputError("Importing takes the path of files. For an array, use Snapshots.of.")
    label, files = os.fspath(pattern), matching_files(os.fspath(pattern))
    identity = fingerprint([parts_of(file) for file in files], field, layout)
    if len(files) == 1 and meshes.TimeSeries.holds(files[0]):
        series = meshes.TimeSeries(files[0], field)
        names = [f"{label}, step {step + 1}" for step in range(len(series.times))]
        yield replace(_series(label, names, series.__getitem__, identity), times=series.times)
    elif len(files) > 1 or files[0].suffix.lower() in meshes.SUFFIXES:
        data = _series(
            label, list(map(str, files)), lambda index: _one(files[index], field), identity
        )
        yield replace(data, files=files)
    else:
        with _array(files[0], field) as array:
            yield _stacked(str(files[0]), array, layout, identity)


def _is_container(file: Path) -> bool:
    return file.is_dir() or file.suffix.lower() in containers.SUFFIXES


@contextmanager
def _array(file: Path, field: str | None) -> Iterator[Any]:
    if _is_container(file):
        with containers.open_array(file, field) as array:
            yield containers.sliced(array.toarray()) if sparse.issparse(array) else array
    else:
        table = read_table(file, [field] if field else ())
        yield containers.sliced(table.values if field else _without_time(table, file))


def _without_time(table: Table, file: Path) -> Array:
    """The values of a table for which no field is named."""
    keys, listed = list(map(name_key, table.names)), first_few(table.names)
    if "x" in keys:
        raise InputError(f"{file} holds coordinates too: {listed}. Name one with problem.field.")
    if len(keys) == 1:
        return table.values
    if any(
        key == "t" and name.startswith("T") for key, name in zip(keys, table.names, strict=True)
    ):
        raise InputError(
            f"In {file} ({listed}), T could be a time or a value. Title a time 'time', or name "
            "the value with problem.field."
        )
    return table.values[:, [key not in TIMES for key in keys]]


def _one(file: Path, field: str | None) -> meshes.MeshField | Array:
    if file.suffix.lower() in meshes.SUFFIXES:
        return meshes.read_field(file, field)
    if field and not _is_container(file):  # a table, which may have the positions too
        table = read_table(file, [field])
        axes = [title for title in table.labels if name_key(title) in ("x", "y", "z")]
        if axes:
            points = read_table(file, sorted(axes, key=name_key)).values
            return meshes.MeshField(points, [], table.values, on_cells=False)
        return table.values
    with _array(file, field) as array, reading(file, "an array"):
        return as_real(array[:], str(file))


def _series(
    label: str, names: list[str], load: Callable[[int], meshes.MeshField | Array], identity: str
) -> Dataset:
    first = load(0)
    geometry = first.geometry() if isinstance(first, meshes.MeshField) else None
    dim = (first.values if isinstance(first, meshes.MeshField) else first).size

    def state(index: int) -> Array:
        found = load(index)
        values = (found.values if isinstance(found, meshes.MeshField) else found).reshape(1, -1)
        if values.size != dim:
            raise InputError(
                f"{names[index]} holds {values.size} values, but {names[0]} holds {dim}."
            )
        require_finite(values, names[index])
        if isinstance(found, meshes.MeshField) and not found.lies_on(first):
            log.warning(
                f"Not all of {label} have the mesh of {names[0]}. Values are matched by their "
                "order, which suits a mesh that deforms, but not one that is renumbered."
            )
        return values

    def read(rows: Indices) -> Array:
        return np.vstack([state(row) for row in rows])

    return Dataset(label, len(names), dim, read, identity, geometry)


def _stacked(label: str, array: containers.LazyArray, layout: Layout, identity: str) -> Dataset:
    axis, single = -1 if layout == "columns" else 0, len(array.shape) == 1
    if not array.shape or not prod(array.shape):
        raise InputError(f"{label} holds no snapshots: its shape is {array.shape}.")
    count = 1 if single else array.shape[axis]
    dim = prod(array.shape) // count
    require_memory(dim, 500, f"A basis for the {dim:,} values of each snapshot in {label}")
    step = max(_SLAB_BYTES // (8 * dim), 8)

    def read(rows: Indices) -> Array:
        states, done = np.empty((len(rows), dim)), 0
        while done < len(rows):
            near = rows[done : np.searchsorted(rows, rows[done] + step)]
            with reading(Path(label), "an array"):
                part = slice(None) if single else slice(near[0], near[-1] + 1)
                slab = np.moveaxis(np.atleast_2d(array.read(axis, part)), 0 if single else axis, 0)
            slab = as_real(slab, label).reshape(len(slab), dim)
            require_finite(slab, label, int(near[0]), layout.removesuffix("s"))
            states[done : done + len(near)] = slab[near - near[0]]
            done += len(near)
        return states

    return Dataset(label, count, dim, read, identity)
