"""Existing results as one list of snapshots, whichever files and instants they come from."""

import logging
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_choice
from romkit.inputs.arrays import Array, Indices, Mask, is_no_value, require_memory
from romkit.inputs.choices import FieldLocation, Layout
from romkit.io.containers import file_and_member
from romkit.io.labelled import in_unit
from romkit.io.results.formats import open_source
from romkit.io.results.series import matching_files
from romkit.io.results.simplices import geometry_on
from romkit.io.results.sources import Key, Request, Source, Values

log = logging.getLogger(__name__)

_BYTES_PER_VALUE = 40  # the memory that must be available for each value of one snapshot
_TIME_TOLERANCE = 1e-7  # relative; some files hold their instants in single precision


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Snapshot k is the step `steps[k]` of the file `files[owners[k]]`, with the fields `keys`.

    counts: the number of snapshots that each file holds, wanted or not.
    first_name: what messages call the first snapshot.
    """

    label: str
    files: list[Path]
    request: Request
    counts: list[int]
    owners: Indices
    steps: Indices
    keys: list[Key]
    first_name: str


@dataclass(frozen=True, eq=False)
class Dataset(Catalogue):
    """A catalogue, with what its first snapshot shows.

    times: the instant of each snapshot, if they are known.
    first: each field of the first snapshot, with its mesh and its shape but zeros for its values.
    present: for each field, which of its values exist in the first snapshot.
    """

    times: Array | None
    first: Sequence[Values]
    present: dict[str, Mask]

    @classmethod
    def open(
        cls,
        pattern: str | os.PathLike[str],
        field: str | Sequence[str] | None,
        location: FieldLocation | None,
        layout: Layout,
        times: Any,
        needs_times: bool,
    ) -> Self:
        """Read the first snapshot, and of the other files only what tells their number of steps.

        needs_times: whether to look for its instant even in a file of one snapshot.
        """
        require_choice("layout", layout, get_args(Layout))
        require_choice("location", location, (None, *get_args(FieldLocation)))
        if not isinstance(pattern, str | os.PathLike):
            raise InputError("Importing takes the path of files. For an array, use Snapshots.of.")
        place, member = file_and_member(Path(pattern).expanduser())
        label = os.fspath(pattern)
        files = matching_files(os.fspath(place if member else pattern))
        request = Request(_names(field, member), location, layout, is_alone=len(files) == 1)
        with closing(open_source(files[0], request)) as source:
            request = replace(request, is_first=False)
            is_timed = source.times is not None and (needs_times or times is not None)
            if source.is_series or is_timed:
                instants = [_instants(source, source)]
                for file in files[1:]:
                    with closing(open_source(file, request)) as other:
                        instants.append(_instants(other, source))
            else:
                instants = [np.full(1, np.nan)] * len(files)
            owners, steps, found = _chosen(instants, times, label)
            leading = open_source(files[owners[0]], request) if owners[0] else source
            with closing(leading):
                first = leading.read(range(steps[0], steps[0] + 1))
                name = leading.describe(steps[0])
        size = sum(each.array.size for each in first)
        require_memory(
            size, _BYTES_PER_VALUE, f"Reading the {size:,} values of a snapshot in {label}"
        )
        counts = list(map(len, instants))
        present = {
            key.name: _present(each, key, name)
            for key, each in zip(source.keys, first, strict=True)
        }
        shapes = [replace(each, array=np.broadcast_to(0.0, each.array.shape)) for each in first]
        return cls(
            label=label,
            files=files,
            request=request,
            counts=counts,
            owners=owners,
            steps=steps,
            keys=source.keys,
            first_name=name,
            times=found,
            first=shapes,
            present=present,
        )

    @property
    def count(self) -> int:
        return len(self.owners)

    @cached_property
    def geometries(self) -> list[Geometry | None]:
        """The geometry of each field, with its gaps still counted as entries."""
        by_place: dict[tuple[int, bool], Geometry] = {}
        found: list[Geometry | None] = []
        for key, each in zip(self.keys, self.first, strict=True):
            if each.mesh is None:
                found.append(None)
                continue
            columns = each.columns
            if columns is None:
                columns = np.arange(each.array.size).reshape(each.array.shape[1], -1)
            on_cells = key.location == "cells"
            place = id(each.mesh), on_cells
            if place not in by_place:
                by_place[place] = geometry_on(each.mesh, on_cells, columns, self.first_name)
            found.append(replace(by_place[place], columns=columns))
        return found

    def describe(self) -> str:
        """What is read, in words."""
        fields = []
        for key, each, geometry in zip(self.keys, self.first, self.geometries, strict=True):
            words = " × ".join(f"{side:,}" for side in each.array.shape[1:] or [1]) + " values"
            if geometry is not None:
                words = f"on {len(geometry.nodes):,} {key.location or 'points'}"
                if geometry.components > 1:
                    words = f"{geometry.components} components {words}"
            fields.append(f"{key.name} ({', '.join(filter(None, [words, each.remark]))})")
        files = len(np.unique(self.owners))
        source = f"{files:,} files" if files > 1 else self.files[self.owners[0]].name
        span = "" if self.times is None else f", t = {self.times.min():g} to {self.times.max():g}"
        snapshots = "1 snapshot" if self.count == 1 else f"{self.count:,} snapshots"
        return f"{snapshots} from {source}{span}: {', '.join(fields)}"


def _present(values: Values, key: Key, name: str) -> Mask:
    flags = ~is_no_value(np.atleast_1d(values.array[0]))
    if not flags.any():
        raise InputError(f"{name} holds NaN or filler values alone, in {key.name}.")
    return flags


def _names(field: Any, member: str | None) -> tuple[str, ...]:
    names = [field] if isinstance(field, str) else [] if field is None else field
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"The field is a name or a list of names, not {field!r:.60}.")
    if len(set(names)) < len(names):
        raise InputError(f"A field is named twice in {', '.join(names)}.")
    if member and names and list(names) != [member]:
        raise InputError(f"The snapshots' path names the array {member}, so give no other field.")
    return (member,) if member else tuple(names)


def _instants(source: Source, first: Source) -> Array:
    """A file's instants in the unit of the first file; NaN for each snapshot, if it has none."""
    if source.times is None:
        return np.full(source.count, np.nan)
    return in_unit(source.times, source.time_unit, first.time_unit, source.path)


def _chosen(
    instants: list[Array], wanted: Any, label: str
) -> tuple[Indices, Indices, Array | None]:
    """The file, the step and the instant of each snapshot that is wanted."""
    counts = list(map(len, instants))
    owners = np.repeat(np.arange(len(counts)), counts)
    times = np.concatenate(instants)
    steps = np.concatenate([np.arange(count) for count in counts])
    is_timed = not np.isnan(times).any()
    match wanted:
        case None:
            kept = np.ones(len(times), dtype=bool)
        case "last":
            latest = [len(each) - 1 - np.nan_to_num(each[::-1]).argmax() for each in instants]
            kept = steps == np.take(latest, owners)
            if (unstarted := counts.count(1)) and max(counts) > 1:
                log.warning(
                    f"{unstarted} of the runs of {label} have one instant alone. Were they run?"
                )
        case (Real() as start, Real() as end) if is_timed:
            margin = _TIME_TOLERANCE * np.abs(times)
            kept = (times >= float(start) - margin) & (times <= float(end) + margin)
            if not kept.any():
                raise InputError(
                    f"{label} has no instant from {start} to {end}: its own run from "
                    f"{times.min():g} to {times.max():g}."
                )
        case (Real(), Real()):
            raise InputError(
                f"{label} tells no instants, so problem.times cannot choose among them."
            )
        case _:
            raise InputError(f"The times are 'last' or [start, end], not {wanted!r:.60}.")
    lacking = len(counts) - len(np.unique(owners[kept]))
    if lacking and max(counts) > 1:
        log.warning(f"{lacking} of the {len(counts)} files of {label} have none of those instants.")
    # With "last" the instants are dropped: those of a steady solver only count its iterations.
    keeps_times = is_timed and not isinstance(wanted, str)
    return owners[kept], steps[kept], times[kept] if keeps_times else None
