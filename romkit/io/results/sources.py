"""What every reader of results offers: the fields of one file, a few instants at a time."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError, unknown
from romkit.inputs.arrays import Array, Indices
from romkit.inputs.choices import FieldLocation, Layout

log = logging.getLogger(__name__)


class Key(NamedTuple):
    """A field of a file. One that lies on no mesh has no location."""

    name: str
    location: FieldLocation | None = None


@dataclass(frozen=True)
class Request:
    """What is wanted of each file.

    names: those of the fields; none stands for a file's only one.
    is_alone: whether there is no other file, so that the rows of an array are snapshots.
    is_first: whether this is the look at the first file, which alone gives notes.
    """

    names: tuple[str, ...] = ()
    location: FieldLocation | None = None
    layout: Layout = "rows"
    is_alone: bool = True
    is_first: bool = True

    @property
    def takes_rows(self) -> bool:
        return self.is_alone or self.layout == "runs"

    def pick(self, offered: Collection[Key], path: Path) -> list[Key]:
        """The fields that are meant, among those of a file."""
        names = list(dict.fromkeys(key.name for key in offered))
        if not self.names and len(names) != 1:
            listed = ", ".join(names) or "none"
            raise InputError(
                f"{path} holds the fields: {listed}. Name one, or a list, with problem.field."
            )
        return [self._located(name, offered, path) for name in self.names or names]

    def _located(self, name: str, offered: Collection[Key], path: Path) -> Key:
        keys = [key for key in offered if key.name == name]
        if not keys:
            raise unknown(f"field of {path}:", name, dict.fromkeys(key.name for key in offered))
        if len(keys) > 1 and self.location is None and self.is_first:
            log.warning(
                f"{path} has {name} both on points and on cells, and the points are read. A "
                "finite-volume solver's own values are those of problem.location=cells."
            )
        if len(keys) == 1 and self.location not in (None, keys[0].location) and self.is_first:
            log.warning(f"{path} has no {name} on {self.location}, so its only {name} is read.")
        return keys[0] if len(keys) == 1 else Key(name, self.location or "points")


@dataclass(frozen=True, eq=False)
class Values:
    """One field at some instants: `array` is (instants, …), with NaN where there is no value.

    mesh: where it lies, if that is known. Its rows, then, belong to the points or to the cells.
    columns: for each point, the places of its components in a flat instant, if they are not in order.
    remark: what else the user should know of what was read.
    labels: the xarray.DataArray of one instant, if its axes have names.
    """

    array: Array
    mesh: VtkMesh | None = None
    columns: Indices | None = None
    remark: str = ""
    labels: Any = None


class Source(ABC):
    """An open file, or a folder that stands for one.

    keys: the fields that it gives.
    count, times: its number of snapshots, and their instants if it tells them.
    is_series: whether files like it may hold several snapshots.
    slab: the most snapshots to read at once.
    """

    keys: list[Key]
    count = 1
    times: Array | None = None
    time_unit = "", ""
    is_series = False
    slab = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        self.resources = ExitStack()

    @abstractmethod
    def read(self, steps: range) -> Sequence[Values]:
        """Each field at these consecutive snapshots, which are no more than a `slab`."""

    def describe(self, step: int) -> str:
        """A snapshot, as messages call it."""
        if not self.is_series:
            return str(self.path)
        time = "" if self.times is None else f" (t = {self.times[step]:g})"
        return f"{self.path}: step {step + 1}{time}"

    def close(self) -> None:
        self.resources.close()


def require_rows(values: Any, count: int, key: Key, path: Path) -> None:
    """Check the length of a field against the number of points or cells that its file declares."""
    if len(values) != count:
        raise InputError(
            f"{path} is damaged: it declares {count:,} {key.location}, but {key.name} has "
            f"{len(values):,} values."
        )
