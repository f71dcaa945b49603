"""Streaming existing results into stores."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any, Literal

import numpy as np

from romkit.errors import InputError, first_few, require_count
from romkit.inputs.arrays import Array, Indices, Mask, batches
from romkit.inputs.choices import FieldLocation, Layout
from romkit.io.files import reading
from romkit.io.results.datasets import Dataset
from romkit.io.results.matching import parameters_of
from romkit.io.results.series import parts_of
from romkit.io.results.states import OpenFile, StateReader
from romkit.notes import held_back
from romkit.parallel import INLINE, Executor, require_executor
from romkit.parametric.runs import held_out, run_numbers, simulations
from romkit.parametric.timeline import Timeline
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.imported_space import ImportedSpace
from romkit.snapshots.store import Store, Sweep, chunk_rows
from romkit.snapshots.weights import checked_weights, weigh_fields
from romkit.space.fields import kept_entries
from romkit.space.product import InnerProduct
from romkit.storage.fingerprint import Contents, fingerprint
from romkit.storage.location import Location

log = logging.getLogger(__name__)

_TASKS_PER_WORKER = 4  # into which the hashing of files, and the copying of chunks, are split


def import_data(
    snapshots: str | os.PathLike[str],
    root: str | os.PathLike[str] | Location,
    *,
    field: str | Sequence[str] | None = None,
    layout: Layout = "rows",
    parameters: Any = None,
    inner_product: Any = None,
    coordinates: Any = None,
    hold_out: int | float = 0,
    seed: int = 0,
    memory: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    location: FieldLocation | None = None,
    times: Literal["last"] | Sequence[float] | None = None,
    weights: Mapping[str, float] | None = None,
    executor: Executor = INLINE,
) -> tuple[Sweep, Sweep | None]:
    """Copy existing results into a store, and those that are held out into a second.

    Entries that no snapshot has, and those of weight zero, are left out of the states, with a note.

    Parameters
    ----------
    snapshots : str or path
        One file of many snapshots; or a pattern or folder of files, each one snapshot or one run.
    root : str or path
        The folder, or the fsspec URL, under which the stores are kept.
    field : str or list of str, optional
        The arrays or fields to read, where a file has several.
    layout : {"rows", "columns", "runs"}
        Whether a snapshot is a row of the one array, or a column; or each file is a run, in rows.
    parameters : array_like or path, optional
        A row for each snapshot, or for each run. The files' instants join the latter, as `t`.
    inner_product : matrix, weights, path or "l2", optional
        By default Euclidean. Weights may have the grid's shape; "l2" is that of the files' mesh.
    coordinates : array_like or path, optional
        The positions of the values, where the files carry no mesh.
    hold_out : int or float
        How many snapshots, or what share of them, to keep apart at random. The steps of a run, and
        the snapshots at one θ, stay together, so the count is then the nearest possible.
    seed : int
        Fixes which snapshots are held out.
    memory : int, optional
        The bytes of memory of a worker that will read the store, which bound the size of its
        chunks. By default, those of one of the executor's workers.
    storage_options : dict, optional
        What fsspec needs to reach `root`.
    location : {"points", "cells"}, optional
        Which values to read, where a file has a field of that name on both points and cells.
    times : "last" or (start, end), optional
        The instants to keep of each run; by default all.
    weights : dict, optional
        Those of the fields, as for `weigh_fields`. By default the fields are balanced, unless the
        inner product is one of whole states.
    executor : Executor
        Where the files are read.

    Returns
    -------
    train : Sweep
        The training set.
    test : Sweep or None
        The test set, or None if nothing is held out.

    Raises
    ------
    InputError
        If a file cannot be read, or does not fit the others.

    Examples
    --------
    >>> import numpy as np, romkit, tempfile
    >>> rates = np.linspace(1, 2, 10)[:, None] * np.linspace(0, 1, 30)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/flow.npz", p=1e5 * np.exp(-rates), v=np.sin(rates))
    ...     train, test = romkit.import_data(f"{folder}/flow.npz", folder, field=["p", "v"], hold_out=2)
    >>> len(train), len(test), [field.name for field in train.product.fields]
    (8, 2, ['p', 'v'])
    """
    require_executor(executor)
    plan = Import(
        Dataset.open(snapshots, field, location, layout, times, needs_times=parameters is None),
        parameters=parameters,
        inner_product=inner_product,
        coordinates=coordinates,
        hold_out=hold_out,
        seed=seed,
        weights=weights,
    )
    train, *test = plan.run(Location.of(root, storage_options), memory, executor)
    return train, test[0] if test else None


class Import:
    """An import that has been checked, from its first snapshot, and has copied nothing yet.

    rows: those of the training set and, if there is one, of the test set.
    balances: whether the fields that are given no weight are balanced.
    """

    def __init__(
        self,
        data: Dataset,
        *,
        parameters: Any = None,
        inner_product: Any = None,
        coordinates: Any = None,
        hold_out: int | float = 0,
        seed: int = 0,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        if not 0 <= hold_out < 1:
            require_count("hold_out, unless it is a share,", hold_out)
        self.data = data
        log.info(f"Reading {data.describe()}.")
        self.parameters, self.names = parameters_of(data, parameters)
        files = data.owners if data.count > len(np.unique(data.owners)) else None
        self.timeline = Timeline.inferred(self.parameters, self.names, files)
        self.space = ImportedSpace.of(data, inner_product, coordinates)
        self._weights = checked_weights(weights, self.space.product)
        self.balances = bool(self._weights) or not self.space.is_weighed
        apart = int(hold_out * data.count) if 0 < hold_out < 1 else int(hold_out)
        if apart >= data.count:
            raise InputError(
                f"{data.label} holds {data.count} snapshots, too few to keep {apart} "
                "apart for testing. Lower test.size."
            )
        is_held = held_out(run_numbers(self.parameters, self.names), apart, seed)
        _note_split(self.parameters, self.names, is_held)
        self.rows = [np.flatnonzero(flags) for flags in (~is_held, is_held) if flags.any()]

    def run(
        self,
        root: Location,
        memory: int | None,
        executor: Executor,
        like: InnerProduct | None = None,
    ) -> list[Sweep]:
        """Fill a store for each of the `rows`. Their product is `like`, or is weighed on the first."""
        data = self.data
        space = self.space
        readers = _readers_for(data.files, executor)
        files = _fingerprint_of(data, readers)
        reader = StateReader.of(data, kept_entries(space.product.fields), space.absent)
        stores, sets = [], []
        for rows in self.rows:
            described = self.parameters, self.names, space.product, space.geometry
            identity = fingerprint(files, rows, *described, *self._further_identity())
            timeline = self.timeline.select(rows)
            store = Store.require(
                root / f"data-{identity[:16]}.zarr",
                attributes={"fingerprint": identity, "problem": "data", "backend": "none"},
                product=space.product,
                parameters=self.parameters[rows],
                names=self.names,
                geometry=space.geometry,
                chunk_rows=chunk_rows(len(rows), space.product.dim, memory or executor.memory),
                runs=None if timeline.instants is None else timeline.runs,
            )
            copied = _fill(store, reader, rows, readers)
            stores.append(store)
            sets.append(
                Sweep(
                    store.chunks,
                    space.product,
                    self.parameters[rows],
                    self.names,
                    space.geometry,
                    timeline=None if timeline.instants is None else timeline,
                    path=str(store.location),
                    fingerprint=identity,
                    solved=copied,
                    reused=len(rows) - copied,
                )
            )
        product = like or space.product
        if like is None and self.balances:
            product = weigh_fields(sets[0], self._weights, executor=executor).product
        if product.by_field:
            for store in stores:
                store.record_weights(product.fields)
        return [replace(each, product=product) for each in sets]

    def _further_identity(self) -> list[object]:
        """What else decides the states. It is nothing for the imports that romkit 0.1 could do."""
        data = self.data
        kept = kept_entries(self.space.product.fields)
        is_plain = data.count == sum(data.counts) and data.request.location is None and kept.all()
        return [] if is_plain else [data.owners, data.steps, data.request.location, kept]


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


def _readers_for(files: list[Path], executor: Executor) -> Executor:
    """The workers, unless they see only the store and not the files."""
    if all(executor.map(os.path.exists, [files[0].absolute()] * executor.workers)):
        return executor
    log.warning(f"The workers do not see {files[0]}, so this process reads the files.")
    return INLINE


def files_behind(data: Dataset) -> list[Path]:
    """Every file that it reads, also those that an index such as a .pvd names."""
    return list(_paths_in([parts_of(file) for file in data.files]))


def _fingerprint_of(data: Dataset, executor: Executor) -> str:
    """That of the files' contents, and of what is asked of them."""
    parts = [parts_of(file) for file in data.files]
    paths = [each.absolute() for each in _paths_in(parts)]
    size = ceil(len(paths) / (_TASKS_PER_WORKER * executor.workers))
    shares = [paths[some] for some in batches(len(paths), size)]
    hashes = iter([each for share in executor.map(_hashed, shares) for each in share])

    def hashed(part: Any) -> Any:
        if isinstance(part, list | tuple):
            return list(map(hashed, part))
        return next(hashes) if isinstance(part, Path) else part

    names = data.request.names
    field = names if len(names) > 1 else ("".join(names) or None)  # several names, one, or none
    return fingerprint(hashed(parts), field, data.request.layout)


def _paths_in(part: Any) -> list[Path]:
    if isinstance(part, list | tuple):
        return [path for each in part for path in _paths_in(each)]
    return [part] if isinstance(part, Path) else []


def _hashed(paths: list[Path]) -> list[Contents]:
    found = []
    for path in paths:
        with reading(path, "a file"):
            found.append(Contents.of(path))
    return found


def _fill(store: Store, reader: StateReader, rows: Indices, executor: Executor) -> int:
    """Copy the chunks that the store lacks, and return their number of rows."""
    chunks = store.chunks
    # romkit 0.1 misread some files, so its chunks are compared with the files.
    copy = _Copy(chunks, reader, rows, is_trusted="fields" in store.attributes["contents"])
    count = min(len(chunks), _TASKS_PER_WORKER * executor.workers)
    shares = [each.tolist() for each in np.array_split(np.arange(len(chunks)), count)]
    was_begun = bool(chunks.sizes())
    written: list[int] = []
    notes: list[str] = []
    for blocks, new_notes in executor.map(copy, shares):
        written += blocks
        notes += new_notes
    for note in dict.fromkeys(notes):
        log.warning(note)
    if was_begun and written:
        fault = "missing or damaged" if copy.is_trusted else "missing, or misread by romkit 0.1"
        log.warning(
            f"The chunks {first_few(written)} of {store.location} were {fault}, and have been read "
            f"again from {reader.label}."
        )
    return sum(len(chunks.rows_of(block)) for block in written)


@dataclass(frozen=True, eq=False)
class _Copy:
    """Fills some chunks, and tells which it wrote and what there was to note."""

    chunks: Chunks
    reader: StateReader
    rows: Indices
    is_trusted: bool

    def __call__(self, blocks: list[int]) -> tuple[list[int], list[str]]:
        with held_back() as notes, closing(OpenFile(self.reader)) as files:
            written = [block for block in blocks if self._copy(block, files)]
        return written, list(dict.fromkeys(notes))

    def _copy(self, block: int, files: OpenFile) -> bool:
        stored = self.chunks.try_read(block)
        if stored is not None and self.is_trusted:
            return False
        states = files.read(self.rows[self.chunks.rows_of(block)])
        if is_new := stored is None or not np.array_equal(stored, states):
            self.chunks.write(block, states)
        return is_new
