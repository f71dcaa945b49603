"""Sections: the smallest runs of chunks that hold whole solves, and how pieces become them.

A section is one chunk of several solves, or the several chunks of one long trajectory. Every step
of packing leaves each solve in a piece, in a chunk or in both, so a kill at any moment loses nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import ceil

import numpy as np

from romkit.inputs.arrays import Array, Indices, Mask
from romkit.snapshots.chunks import chunk_name
from romkit.snapshots.pieces import Piece, all_pieces, piece_folder, pieces_in, rows_in_pieces
from romkit.snapshots.store import Failure, Store
from romkit.snapshots.timings import note_seconds
from romkit.storage.location import Location, NotVisible


@dataclass(frozen=True)
class Sections:
    """A store seen as solves of `steps` rows each. Only the first `count` solves are looked at."""

    store: Store
    steps: int
    count: int

    @property
    def size(self) -> int:
        """The solves in a full section."""
        return max(self.store.chunks.rows // self.steps, 1)

    def __len__(self) -> int:
        return ceil(self.count / self.size)

    def __getitem__(self, index: int) -> "Section":
        span = max(self.steps // self.store.chunks.rows, 1)
        stop = min((index + 1) * self.size, self.store.chunks.count // self.steps)
        solves = range(index * self.size, stop)
        return Section(self.store, self.steps, solves, range(index * span, (index + 1) * span))

    def holding(self, solves: range) -> Iterator["Section"]:
        """The sections that hold any of these solves."""
        stop = min(solves.stop, self.count)
        if solves.start < stop:
            yield from map(
                self.__getitem__, range(solves.start // self.size, ceil(stop / self.size))
            )

    def in_chunks(self) -> Mask:
        """Which solves have their chunks, by the files' sizes alone. A failed one may be among them."""
        chunks = self.store.chunks
        present = np.isin(np.arange(len(chunks)), list(chunks.present()))
        rows = present.repeat(chunks.rows)[: self.count * self.steps]
        return np.asarray(rows.reshape(self.count, self.steps).all(axis=1))

    def in_pieces(self) -> Mask:
        """Which solves are in pieces, by the files' names alone."""
        return _covered(
            [each.rows for each in all_pieces(self.store)], np.arange(self.count) * self.steps
        )


@dataclass(frozen=True)
class Section:
    """The chunks `blocks` of a store, which hold its `solves`."""

    store: Store
    steps: int
    solves: range
    blocks: range

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return len(self.solves), self.steps, self.store.chunks.dim

    def save(self, solves: Indices, states: Array, seconds: Array) -> None:
        """Keep some of its solves as pieces: one for each unbroken run of them."""
        for run in np.split(np.arange(len(solves)), np.flatnonzero(np.diff(solves) != 1) + 1):
            if len(run):
                part = slice(run[0], run[-1] + 1)
                first_row = int(solves[run[0]]) * self.steps
                Piece.save(self.store, self.blocks[0], first_row, states[part], seconds[part])

    def has(self, solves: Indices) -> Mask:
        """Which of these solves are already safe, perhaps through another run."""
        found = _covered(rows_in_pieces(self._folder), solves * self.steps)
        chunks = self.store.chunks
        begun = (chunks.location / chunk_name(self.blocks[0])).exists()
        if begun and (packed := self._packed()) is not None:
            found |= _is_solved(packed)[solves - self.solves.start]
        return found

    def write(self, states: Array, seconds: Array) -> bool:
        """Write the chunks from all their solves. Says whether that leaves nothing to `pack`."""
        self._write_chunks(states, seconds)
        if self.store.failures_of(self.blocks[0]):
            return False
        self._discard(self._pieces())
        return True

    def pack(self, donors: Sequence[Sections]) -> Indices:
        """Check the chunks, and complete them from the pieces and from other stores.

        Returns the solves that are neither found nor recorded as failed. If there are any, the
        pieces are kept.
        """
        pieces = self._pieces()  # first: another run deletes them only after it writes the chunks
        packed = self._packed()
        states = np.full(self.shape, np.nan) if packed is None else packed
        solved_before = _is_solved(states)
        seconds = np.full(len(states), np.nan)
        if not solved_before.all():
            self._fill(states, seconds, pieces, donors)
        solved = _is_solved(states)
        failures = self.store.failures_of(self.blocks[0])
        if len(lacking := self._unaccounted(solved, failures)):
            return lacking

        if packed is None or (solved & ~solved_before).any():
            self._write_chunks(states, seconds)
        if failures and len(lacking := self._settle_failures(solved)):
            return lacking
        self._discard(pieces)
        return lacking

    def _unaccounted(self, solved: Mask, failures: list[Failure]) -> Indices:
        failed = [each.rows[0] // self.steps for each in failures if each.was_attempted]
        return np.setdiff1d(np.flatnonzero(~solved) + self.solves.start, failed)

    def _settle_failures(self, solved: Mask) -> Indices:
        """Forget the failures that have since been solved, and look at the outcome.

        Two runs may disagree on whether a solve fails. If one writes its NaN as the other clears
        the record, at least one of them sees that here.
        """
        block, first = self.blocks[0], self.solves.start
        failures = self.store.failures_of(block)
        standing = [each for each in failures if not solved[each.rows[0] // self.steps - first]]
        if standing != failures:
            self.store.record_failures(block, standing)
        packed = self._packed()
        stored = np.zeros_like(solved) if packed is None else _is_solved(packed)
        return self._unaccounted(stored, self.store.failures_of(block))

    @property
    def _folder(self) -> Location:
        return piece_folder(self.store, self.blocks[0])

    def _pieces(self) -> list[Piece]:
        return pieces_in(self._folder)

    def _packed(self) -> Array | None:
        """The states (k, T, N) in the chunks, or None if a chunk is missing or damaged."""
        parts = []
        for block in self.blocks:
            if (rows := self.store.chunks.try_read(block)) is None:
                return None
            parts.append(rows)
        return (parts[0] if len(parts) == 1 else np.vstack(parts)).reshape(self.shape)

    def _fill(
        self, states: Array, seconds: Array, pieces: list[Piece], donors: Sequence[Sections]
    ) -> None:
        def take(solves: range, offered: Array, times: Array | None, limit: int) -> None:
            common = np.arange(max(solves.start, self.solves.start), min(solves.stop, limit))
            ours, theirs = common - self.solves.start, common - solves.start
            wanted = _is_solved(offered)[theirs] & ~_is_solved(states)[ours]
            states[ours[wanted]] = offered[theirs[wanted]]
            if times is not None:
                seconds[ours[wanted]] = times[theirs[wanted]]

        for piece in pieces:
            if content := piece.try_read(*self.shape[1:]):
                take(piece.solves(self.steps), *content, self.solves.stop)
            else:
                piece.location.remove()  # so that it is not taken for a finished solve
        for donor in donors:
            limit = min(self.solves.stop, donor.count)
            for section in donor.holding(self.solves):
                if _is_solved(states).all():
                    return
                for piece in section._pieces():
                    if content := piece.try_read(*self.shape[1:]):
                        take(piece.solves(self.steps), *content, limit)
                with suppress(NotVisible):  # its owner may delete it at any time
                    if (packed := section._packed()) is not None:
                        take(section.solves, packed, None, limit)

    def _write_chunks(self, states: Array, seconds: Array) -> None:
        note_seconds(self.store, self.solves, seconds)
        rows = states.reshape(-1, states.shape[-1])
        self.store.chunks.write(self.blocks[0], rows, worth=float(np.nansum(seconds)))

    def _discard(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            piece.location.remove()
        if pieces:
            self._folder.remove_if_empty()


def _is_solved(states: Array) -> Mask:
    """A failed row is NaN throughout. A trajectory over several chunks may be only partly written."""
    return np.asarray(~np.isnan(states[:, :, 0]).any(axis=1))


def _covered(spans: Sequence[range], rows: Indices) -> Mask:
    return np.isin(rows, np.fromiter(chain.from_iterable(spans), int))
