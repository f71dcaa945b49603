"""From the snapshots of a data set to states: each is checked against the first, and loses its gaps."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import prod
from typing import Self

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, Mask, is_no_value, is_ordinary
from romkit.io.results.datasets import Catalogue, Dataset
from romkit.io.results.formats import open_source
from romkit.io.results.sources import Source, Values

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StateReader(Catalogue):
    """All that a worker needs to read any of the snapshots.

    kept, absent: over the values of all the fields, those that must exist, and those that must not.
    """

    shapes: list[tuple[int, ...]]
    axes: list[tuple[str, ...]]
    meshes: list[VtkMesh | None]
    kept: Mask
    absent: Mask

    @classmethod
    def of(cls, data: Dataset, kept: Mask, absent: Mask) -> Self:
        return cls(
            label=data.label,
            files=[file.absolute() for file in data.files],  # a worker may run in another folder
            request=data.request,
            counts=data.counts,
            owners=data.owners,
            steps=data.steps,
            keys=data.keys,
            first_name=data.first_name,
            shapes=[each.array.shape[1:] for each in data.first],
            axes=[_axes(each) for each in data.first],
            meshes=[each.mesh for each in data.first],
            kept=kept,
            absent=absent,
        )

    def open(self, owner: int) -> Source:
        """One of the files, once it is known to be like the first."""
        source = open_source(self.files[owner], self.request)
        self._require_like_the_first(source, owner)
        return source

    def _require_like_the_first(self, source: Source, owner: int) -> None:
        if source.count != self.counts[owner]:
            raise InputError(
                f"{source.path} holds {source.count} snapshots, where {self.counts[owner]} are "
                "expected: it is not like the first file, or is still being written."
            )
        is_renamed = [key.name for key in source.keys] != [key.name for key in self.keys]
        if is_renamed and source.keys[0].location:
            log.warning(f"Not all of {self.label} call their one field {self.keys[0].name}.")
        if [key.location for key in source.keys] != [key.location for key in self.keys]:
            raise InputError(
                f"{source.path} has its fields on other places, points or cells, than "
                f"{self.first_name}."
            )

    def slabs(self, source: Source, steps: Indices) -> Iterator[Array]:
        """The states at these steps of a file, a few at a time."""
        checked_meshes = self.meshes
        while len(steps):
            batch = steps[: np.searchsorted(steps, steps[0] + source.slab)]
            steps = steps[len(batch) :]
            fields = source.read(range(batch[0], batch[-1] + 1))
            self._require_sizes(fields, source.describe(batch[0]))
            if any(
                each.mesh is not mesh for each, mesh in zip(fields, checked_meshes, strict=True)
            ):
                self._note_other_meshes(fields)
                checked_meshes = [each.mesh for each in fields]
            parts = [each.array.reshape(len(each.array), -1)[batch - batch[0]] for each in fields]
            values = parts[0] if len(parts) == 1 else np.hstack(parts)
            yield self._without_gaps(values, source, batch)

    def _require_sizes(self, fields: Sequence[Values], name: str) -> None:
        for key, each, shape, axes in zip(self.keys, fields, self.shapes, self.axes, strict=True):
            ours = [side for side in each.array.shape[1:] if side > 1]
            theirs = [side for side in shape if side > 1]
            is_transposed = ours != theirs and sorted(ours) == sorted(theirs)
            if is_transposed or (_axes(each) != axes and set(_axes(each)) == set(axes)):
                raise InputError(
                    f"{name} has the axes of {key.name} in another order than {self.first_name}."
                )
            if each.array[0].size != (size := prod(shape)):
                which = f" of {key.name}" if len(self.keys) > 1 else ""
                is_table = each.mesh is None and each.array.ndim > 2 and not self.request.takes_rows
                hint = " If each file is a run, set problem.layout=runs." if is_table else ""
                raise InputError(
                    f"{name} holds {each.array[0].size} values{which}, but {self.first_name} holds "
                    f"{size}.{hint}"
                )

    def _note_other_meshes(self, fields: Sequence[Values]) -> None:
        for key, each, mesh in zip(self.keys, fields, self.meshes, strict=True):
            if mesh and not (each.mesh and each.mesh.equals(mesh, cells=key.location == "cells")):
                log.warning(
                    f"Not all of {self.label} have the mesh of {self.first_name}. Values are matched "
                    "by their order, which suits a mesh that deforms, but not one that is renumbered."
                )

    def _without_gaps(self, values: Array, source: Source, steps: Indices) -> Array:
        states = values if self.kept.all() else values[:, self.kept]
        if not is_ordinary(states) or self.absent.any():
            missing = is_no_value(values)
            if (wrong := np.where(missing, self.kept, self.absent)).any():
                row, entry = np.argwhere(wrong)[0]
                raise self._moving_gap(source.describe(steps[row]), entry, values[row, entry])
        return states

    def _moving_gap(self, name: str, entry: int, value: float) -> InputError:
        starts = np.cumsum([0, *map(prod, self.shapes)])
        field = int(np.searchsorted(starts, entry, side="right")) - 1
        place = f"entry {entry - starts[field] + 1}"
        place += f" of {self.keys[field].name}" if len(self.keys) > 1 else ""
        if self.absent[entry]:
            fault = f"{self.first_name} holds NaN or a filler at {place}, but {name} has a value"
        else:
            kind = f"the filler value {value:.3g}" if np.isfinite(value) else f"{value}"
            fault = f"{name} holds {kind.replace('nan', 'NaN')} at {place}"
        return InputError(
            f"{fault}. An entry is left out only if no snapshot has it, or if its weight in "
            "problem.inner_product is zero."
        )


def _axes(values: Values) -> tuple[str, ...]:
    return () if values.labels is None else tuple(values.labels.dims)


class OpenFile:
    """Reads states, and keeps the latest file open: opening one may mean reading a mesh."""

    def __init__(self, reader: StateReader) -> None:
        self._reader = reader
        self._open: dict[int, Source] = {}

    def read(self, rows: Indices) -> Array:
        """The states of these snapshots, which are in increasing order."""
        reader = self._reader
        states = np.empty((len(rows), int(reader.kept.sum())))
        done = 0
        for owner, group in groupby(rows.tolist(), lambda row: int(reader.owners[row])):
            if owner not in self._open:
                self.close()
                self._open[owner] = reader.open(owner)
            for slab in reader.slabs(self._open[owner], reader.steps[list(group)]):
                states[done : done + len(slab)] = slab
                done += len(slab)
        return states

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()
