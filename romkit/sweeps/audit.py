"""Checking, once, the solves that an earlier release stored, and withdrawing those that are wrong.

The workers only read. A withdrawn solve is left as a failed one is, with NaN and a record, so the
store still opens. The store is marked last, so an audit that is killed starts again.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from romkit.errors import StoreError
from romkit.inputs.arrays import Array, Indices
from romkit.parallel import Executor
from romkit.problems.base import Problem
from romkit.released import Doubt, doubt_about
from romkit.snapshots.pieces import Piece, piece_folder, pieces_in
from romkit.snapshots.sections import Section, Sections
from romkit.snapshots.store import Failure, Store
from romkit.storage.archive import add_attributes
from romkit.storage.checked import checksum
from romkit.storage.location import WriteRefused

log = logging.getLogger(__name__)

WITHDRAWN = "Withdrawn: what an earlier release stored here was wrong."
"""The error that is recorded for a withdrawn solve. Any sweep that needs the solve makes it again."""

AUDITED = "audited"
"""The attribute of a store that its own problem has checked."""


class WrongAndReadOnly(StoreError):
    """A store holds wrong solves that cannot be withdrawn. `first` is the number of the first."""

    first: int


def audit(problem: Problem, store: Store, executor: Executor) -> None:
    """Leave only right solves in this store of the problem, or raise WrongAndReadOnly."""
    if store.attributes.get(AUDITED) or (doubt := doubt_about(problem)) is None:
        return
    thetas = store.content("parameters")[:: problem.steps, : problem.parameters.dim]
    sections = Sections(store, problem.steps, len(thetas))
    stored = np.flatnonzero(sections.in_chunks() | sections.in_pieces())
    begun = np.unique(stored // sections.size).tolist()
    verdicts = executor.map(partial(_wrong_in, doubt, sections, thetas), begun) if begun else []
    wrong = {index: found for index, found in zip(begun, verdicts, strict=True) if found}
    solves = sorted({each.solve for found in wrong.values() for each in found})
    if solves and doubt.spoils_all and len(solves) < len(stored) - len(store.failures()):
        log.warning(
            f"Of the {len(stored):,} solves that an earlier release left in {store.location}, the one "
            f"at {problem.parameters.describe(thetas[solves[0]])} (and {len(solves) - 1:,} more) "
            f"{doubt.fault}. The others do not, so all are kept. If that is wrong, delete the store."
        )
    elif solves:
        finding = (
            f"An earlier release left wrong numbers in {len(solves):,} of the {len(stored):,} "
            f"solves in {store.location}. The first, at "
            f"{problem.parameters.describe(thetas[solves[0]])}, {doubt.fault}."
        )
        try:
            for index, found in wrong.items():
                _withdraw(sections[index], thetas, found)
        except WriteRefused as error:
            refusal = WrongAndReadOnly(
                f"{finding} They cannot be solved again there. {error} Copy the store to a folder "
                "that can be written."
            )
            refusal.first = solves[0]
            raise refusal from error
        log.warning(
            f"{finding} They are withdrawn, and solved again where they are needed. Compute again "
            "any model or result that was made from them."
        )
    with suppress(WriteRefused):  # a store that is read-only is checked at each use
        add_attributes(store.location, {AUDITED: True})


@dataclass(frozen=True)
class _Wrong:
    """A wrong solve. Its checksum tells it from a right one that another run has since put there."""

    solve: int
    checksum: int


def _wrong_in(doubt: Doubt, sections: Sections, thetas: Array, index: int) -> set[_Wrong]:
    wrong = set()
    for solves, states in solves_in(sections[index]):
        is_wrong = ~doubt.are_right(thetas[solves], states)
        wrong |= {_Wrong(int(solves[at]), checksum(states[at])) for at in np.flatnonzero(is_wrong)}
    return wrong


def solves_in(section: Section) -> list[tuple[Indices, Array]]:
    """The numbers and states of the solves in each of its pieces, and in its chunks."""
    section.store.chunks.require_visible()
    found = [(solves, states) for _, solves, states, _ in _pieces(section)]
    if (packed := _packed(section)) is not None:
        found.append((section.solves, packed))
    solved = [np.flatnonzero(~np.isnan(states[:, :, 0]).any(axis=1)) for _, states in found]
    return [
        (solves.start + at, states[at]) for (solves, states), at in zip(found, solved, strict=True)
    ]


def _withdraw(section: Section, thetas: Array, wrong: set[_Wrong]) -> None:
    store, steps, block = section.store, section.steps, section.blocks[0]

    def are_wrong(solves: range, states: Array) -> list[bool]:
        pairs = zip(solves, states, strict=True)
        return [_Wrong(solve, checksum(each)) in wrong for solve, each in pairs]

    for piece, solves, states, seconds in _pieces(section):
        if any(flags := are_wrong(solves, states)):
            right = np.flatnonzero(np.logical_not(flags))
            section.save(solves.start + right, states[right], seconds[right])
            try:
                piece.location.remove()
            except OSError as error:
                raise WriteRefused(f"Cannot delete {piece.location}: {error.strerror}.") from error

    packed = _packed(section)
    if packed is not None and any(flags := are_wrong(section.solves, packed)):
        solves_out = np.array(section.solves)[flags].tolist()
        others = [
            each for each in store.failures_of(block) if each.rows[0] // steps not in solves_out
        ]
        withdrawn = [
            Failure([*range(at * steps, (at + 1) * steps)], thetas[at].tolist(), WITHDRAWN)
            for at in solves_out
        ]
        store.record_failures(block, others + withdrawn)
        packed[flags] = np.nan
        store.chunks.write(block, packed.reshape(-1, store.chunks.dim))


def _pieces(section: Section) -> Iterator[tuple[Piece, range, Array, Array]]:
    """Each sound piece, with its solves and their states and seconds."""
    for piece in pieces_in(piece_folder(section.store, section.blocks[0])):
        if content := piece.try_read(*section.shape[1:]):
            yield piece, piece.solves(section.steps), *content


def _packed(section: Section) -> Array | None:
    parts = [section.store.chunks.try_read(block) for block in section.blocks]
    sound = [each for each in parts if each is not None]
    return np.vstack(sound).reshape(section.shape) if len(sound) == len(parts) else None
