"""The `seconds` array of a store: how long each solve took.

Workers never write it. Each leaves the seconds of a section in a small file as it writes that
section's chunks, and the driver merges those files when the sweep ends.
"""

import re

import numpy as np

from romkit.inputs.arrays import Array
from romkit.snapshots.pieces import PENDING
from romkit.snapshots.store import Store
from romkit.storage.checked import METADATA, array_metadata, try_read_checked, write_checked

_ARRAY = "seconds"
_CHUNK = "c.0"
_NOTE = re.compile(r"seconds-(\d+)-(\d+)")


def note_seconds(store: Store, solves: range, seconds: Array) -> None:
    """Leave the seconds of these solves for the driver. NaN keeps what was noted before."""
    note = store.location / PENDING / f"seconds-{solves.start}-{solves.stop}"
    unknown = np.isnan(seconds)
    if unknown.any() and (earlier := try_read_checked(note, len(solves))) is not None:
        seconds = np.where(unknown, earlier, seconds)
    if not unknown.all():
        write_checked(note, seconds, worth=float(np.nansum(seconds)))


def read_seconds(store: Store, count: int) -> Array:
    """The seconds of each of the store's `count` solves, merged or not; NaN where unknown."""
    noted = _noted(store, count, _notes(store))
    return _over(noted, _merged(store, count))


def merge_seconds(store: Store, inherited: Array) -> Array:
    """Move the notes into the array, and return it. `inherited` fills what both leave unknown."""
    count = len(inherited)
    # The notes come first: those that another run has deleted are in the array by then.
    notes = _notes(store)
    noted = _noted(store, count, notes)
    merged = _merged(store, count)
    seconds = _over(noted, _over(merged, inherited))
    if not np.array_equal(seconds, merged, equal_nan=True):
        array = store.location / _ARRAY
        (array / METADATA).write(array_metadata((count,), (count,), ("solve",)))
        write_checked(array / _CHUNK, seconds)
    for name in notes:
        (store.location / PENDING / name).remove()
    return seconds


def _notes(store: Store) -> dict[str, range]:
    found = map(_NOTE.fullmatch, (store.location / PENDING).listing())
    return {each[0]: range(int(each[1]), int(each[2])) for each in found if each}


def _noted(store: Store, count: int, notes: dict[str, range]) -> Array:
    seconds = np.full(count, np.nan)
    for name, solves in notes.items():
        if (values := try_read_checked(store.location / PENDING / name, len(solves))) is not None:
            seconds[solves.start : solves.stop] = values
    return seconds


def _merged(store: Store, count: int) -> Array:
    values = try_read_checked(store.location / _ARRAY / _CHUNK, count)
    return np.full(count, np.nan) if values is None else values


def _over(newer: Array, older: Array) -> Array:
    return np.where(np.isnan(newer), older, newer)
