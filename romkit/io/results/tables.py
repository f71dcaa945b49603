"""Results that are tables: a snapshot in each row, or a point in each row, or probes against time."""

import re
from pathlib import Path

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array
from romkit.inputs.columns import TIMES, name_key, time_column
from romkit.io.columns import Columns
from romkit.io.containers import sliced
from romkit.io.probes import read_probes
from romkit.io.results.arrays import StackedSource
from romkit.io.results.sources import Key, Request, Source, Values
from romkit.io.tables import Table, open_table, table_of

# ParaView's titles of coordinates. It calls the components of U "U:0" or "U_0", and so on.
_PARAVIEW_AXIS = re.compile(r"(points|structured coordinates|cellcenters)[:_][012]")
_VALID = "vtkValidPointMask"
_BOOKKEEPING = re.compile(r"time|timestep|vtk\w+|point id|cell id|block name|cell type")


class ProbeSource(Source):
    is_series = True

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path)
        probes = read_probes(path)
        self.keys = request.pick([Key(path.name, "points")], path)
        self.times, self.count = probes.times, len(probes.times)
        self.slab = self.count
        self._values = probes.values[..., 0] if probes.values.shape[2] == 1 else probes.values
        self._cloud = VtkMesh.cloud(probes.positions)

    def read(self, steps: range) -> list[Values]:
        return [Values(self._values[steps.start : steps.stop], self._cloud)]


def open_table_source(path: Path, request: Request) -> Source:
    found = open_table(path, request.names)
    keys = list(map(name_key, found.titles))
    titled = list(zip(keys, found.titles, strict=True))
    paraview = [title for key, title in titled if re.fullmatch("points[:_][012]", key)]
    if paraview:
        return _PointSource(found, sorted(paraview), request, is_paraview=True)
    if "x" in keys and not request.names:
        listed = first_few(found.titles)
        raise InputError(f"{path} holds coordinates too: {listed}. Name one with problem.field.")
    wanted = set(map(name_key, request.names))
    axes = [title for key, title in sorted(titled) if key in {"x", "y", "z"} - wanted]
    if axes and request.names:
        return _PointSource(found, axes, request, is_paraview=False)
    return _PlainSource(found, request)


class _PlainSource(StackedSource):
    """Named columns, or else every column of numbers but the time."""

    def __init__(self, found: Columns, request: Request) -> None:
        super().__init__(found.path)
        table = table_of(found, request.names, gaps=True)
        if request.names:
            columns = np.hsplit(table.values, len(request.names))
            arrays = dict(zip(request.names, columns, strict=True))
        else:
            arrays = {"": _without_time(table, found.path)}
        self._take({name: sliced(each) for name, each in arrays.items()}, request)
        if request.layout == "runs" and (time := time_column(found.titles)) is not None:
            self.times = table_of(found, [found.titles[time]]).values[:, 0]


class _PointSource(Source):
    """A row for each point. A column of instants may make several snapshots of them."""

    def __init__(self, found: Columns, axes: list[str], request: Request, is_paraview: bool):
        super().__init__(found.path)
        columns = {name: [name] for name in request.names}
        if is_paraview:
            offered = _paraview_fields(found.titles)
            columns = {title: [title] for title in found.titles} | offered
            choices = columns if request.names else offered
            self.keys = request.pick([Key(name, "points") for name in choices], found.path)
        else:
            self.keys = [Key(name, "points") for name in request.names]
        self._points = table_of(found, axes).values
        self._values = [
            table_of(found, columns[name], gaps=True).values.copy() for name, _ in self.keys
        ]
        if _VALID in found.titles:
            for values in self._values:
                values[table_of(found, [_VALID]).values[:, 0] == 0] = np.nan
        self._rows = [np.arange(len(self._points))]
        if (time := _time_title(found, request, is_paraview)) is not None:
            times = table_of(found, [time]).values[:, 0]
            instants, counts = np.unique(times, return_counts=True)
            if is_paraview or (len(instants) > 1 and counts.min() == counts.max() > 1):
                self._rows = np.split(np.argsort(times, kind="stable"), np.cumsum(counts)[:-1])
                self.times = instants
                self.count = len(instants)
                self.is_series = self.count > 1

    def read(self, steps: range) -> list[Values]:
        rows = self._rows[steps[0]]
        cloud = VtkMesh.cloud(self._points[rows])
        parts = (each[rows, 0] if each.shape[1] == 1 else each[rows] for each in self._values)
        return [Values(each[None], cloud) for each in parts]


def _time_title(found: Columns, request: Request, is_paraview: bool) -> str | None:
    """The title of the column whose instants cut the rows into snapshots."""
    if is_paraview:
        return next((title for title in ("Time", "TimeStep") if title in found.titles), None)
    column = time_column(found.titles) if request.takes_rows else None
    return None if column is None or found.titles[column] in request.names else found.titles[column]


def _paraview_fields(titles: list[str]) -> dict[str, list[str]]:
    """The columns of each field."""
    fields: dict[str, list[str]] = {}
    for title in titles:
        if _PARAVIEW_AXIS.fullmatch(name_key(title)) or _BOOKKEEPING.fullmatch(name_key(title)):
            continue
        found = re.fullmatch(r"(.+)([:_])([0-9]|Magnitude)", title)
        if not found or not {f"{found[1]}{found[2]}{axis}" for axis in "01"} <= set(titles):
            fields[title] = [title]
        elif found[3] != "Magnitude":
            fields[found[1]] = sorted([*fields.get(found[1], []), title])
    return fields


def _without_time(table: Table, file: Path) -> Array:
    keys = list(map(name_key, table.names))
    listed = first_few(table.names)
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
