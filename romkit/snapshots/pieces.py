"""Pieces: files that keep finished solves safe until their chunk is whole and can be written."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array
from romkit.snapshots.store import Store
from romkit.storage.checked import try_read_checked, write_checked
from romkit.storage.location import Location

PENDING = "pending"
"""The folder of a store that holds all that a finished store does not have."""

_NAME = re.compile(r"rows-(\d+)-(\d+)")


@dataclass(frozen=True)
class Piece:
    """Consecutive `rows` of a store: their values, the seconds of their solves, and a checksum."""

    location: Location
    rows: range

    @classmethod
    def save(cls, store: Store, block: int, first_row: int, states: Array, seconds: Array) -> Self:
        """Keep the states (k, T, N) of k solves, for the section that starts at chunk `block`."""
        rows = range(first_row, first_row + states.shape[0] * states.shape[1])
        location = piece_folder(store, block) / _name(rows)
        write_checked(location, states, seconds, worth=float(np.nansum(seconds)))
        return cls(location, rows)

    def solves(self, steps: int) -> range:
        return range(self.rows.start // steps, self.rows.stop // steps)

    def try_read(self, steps: int, dim: int) -> tuple[Array, Array] | None:
        """The states (k, T, N) and the seconds (k,), or None if the file is gone or damaged."""
        count = len(self.solves(steps))
        values = try_read_checked(self.location, len(self.rows) * dim + count)
        if values is None:
            return None
        return values[:-count].reshape(count, steps, dim), values[-count:]


def piece_folder(store: Store, block: int) -> Location:
    """Where the pieces are of the section that starts at this chunk."""
    return store.location / PENDING / str(block)


def rows_in_pieces(folder: Location) -> list[range]:
    """The rows of each piece of one section, by the files' names alone."""
    names = map(_NAME.fullmatch, folder.listing())
    return [range(int(name[1]), int(name[2])) for name in names if name]


def pieces_in(folder: Location) -> list[Piece]:
    """Those of one section."""
    return [Piece(folder / _name(rows), rows) for rows in rows_in_pieces(folder)]


def all_pieces(store: Store) -> list[Piece]:
    """Those of every section."""
    pending = store.location / PENDING
    sections = filter(str.isdigit, pending.listing())
    return [piece for section in sections for piece in pieces_in(pending / section)]


def _name(rows: range) -> str:
    return f"rows-{rows.start}-{rows.stop}"
