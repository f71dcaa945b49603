"""Results that are arrays: many snapshots along an axis of each, or one snapshot whole."""

from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError
from romkit.inputs.arrays import as_real
from romkit.inputs.columns import time_column
from romkit.io import labelled
from romkit.io.containers import Container, LazyArray, open_container, sliced
from romkit.io.files import reading
from romkit.io.results.sources import Key, Request, Source, Values
from romkit.space.fields import UNNAMED

_SLAB_BYTES = 2**24  # bounds the snapshots that are read at once,
_LEAST_SLAB = 8  # unless that would leave fewer than these


class Stack:
    """An array whose snapshots lie along `axis`; None if it is one snapshot."""

    def __init__(self, array: Any, request: Request, path: Path) -> None:
        self.array: LazyArray = sliced(array.toarray()) if sparse.issparse(array) else array
        self._path = path
        shape, labels = self.array.shape, self.array.labels
        if not shape or not prod(shape):
            raise InputError(f"{path} holds no snapshots: its shape is {shape}.")
        self.axis = None if labels is None else labelled.time_axis(labels)
        self.is_timed = self.axis is not None
        if self.axis is None and request.takes_rows and len(shape) > 1:
            self.axis = -1 if request.layout == "columns" else 0
        self.count = 1 if self.axis is None else shape[self.axis]
        self.size = prod(shape) // self.count

    def read(self, steps: range) -> Values:
        with reading(self._path, "an array"):
            if self.axis is None:
                slab = np.asarray(self.array[:])[None]
            else:
                part = slice(steps.start, steps.stop)
                slab = np.moveaxis(self.array.read(self.axis, part), self.axis, 0)
        values = as_real(slab, str(self._path))
        mesh, columns, axes = self._grid or (None, None, "")
        return Values(values, mesh, columns, axes and f"over {axes}", self._first_labels)

    @cached_property
    def _first_labels(self) -> Any:
        """The xarray.DataArray of the first snapshot, if the axes have names."""
        labels = self.array.labels
        if labels is None or self.axis is None:
            return labels
        return labels.isel({labels.dims[self.axis]: 0})

    @cached_property
    def _grid(self) -> Any:
        with reading(self._path, "a grid"):
            return None if self._first_labels is None else labelled.grid_of(self._first_labels)


class StackedSource(Source):
    """Fields that are each a `Stack`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._stacks: list[Stack] = []
        self._unit = "step"

    def _take(self, arrays: dict[str, Any], request: Request) -> None:
        self.keys = [Key(name or UNNAMED) for name in arrays]
        self._stacks = [Stack(array, request, self.path) for array in arrays.values()]
        counts = {name: stack.count for name, stack in zip(arrays, self._stacks, strict=True)}
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} of {name}" for name, count in counts.items())
            raise InputError(f"{self.path} holds different numbers of snapshots: {listed}.")
        first = self._stacks[0]
        self.count = first.count
        self.is_series = first.is_timed or request.takes_rows
        snapshot_bytes = 8 * sum(each.size for each in self._stacks)
        self.slab = max(_SLAB_BYTES // snapshot_bytes, _LEAST_SLAB)
        if first.array.labels is not None and (first.is_timed or first.axis is None):
            self.times, self.time_unit = labelled.instants(first.array.labels, first.axis)
        if not first.is_timed:
            self._unit = "column" if request.layout == "columns" else "row"

    def read(self, steps: range) -> list[Values]:
        return [stack.read(steps) for stack in self._stacks]

    def describe(self, step: int) -> str:
        is_row = self.is_series and self._unit != "step"
        return f"{self.path}: {self._unit} {step + 1}" if is_row else super().describe(step)


class ArraySource(StackedSource):
    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path)
        container = self.resources.enter_context(open_container(path))
        if list(container.arrays) == [""]:  # its one array takes any name
            if len(request.names) > 1:
                raise InputError(f"{path} holds one array, and so only one field.")
            arrays = {"".join(request.names): container[""]}
        else:
            remedy = "Name one, or a list, with problem.field."
            names = request.names or [container.only_name(remedy)]
            arrays = {name: container[name] for name in names}
        self._take(arrays, request)
        if request.layout == "runs" and self.times is None:
            self._find_times(container)

    def _find_times(self, container: Container) -> None:
        group = self.keys[0].name.lstrip("/").rpartition("/")[0]
        titles = {name: name.rpartition("/") for name in container.arrays}
        found = [
            name
            for name, (own, _, title) in titles.items()
            if own in ("", group) and time_column([title]) == 0
        ]
        if found:
            name = sorted(found, key=len)[-1]  # the longest: the field's own group before the root
            times = as_real(container[name][:], f"{self.path}, {name}").ravel()
            if len(times) != self.count:
                raise InputError(f"{self.path} has {len(times)} instants for {self.count} rows.")
            self.times = times
