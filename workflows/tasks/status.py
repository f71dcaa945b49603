"""List the stores, the sweeps that are filling them and the kept bases, and verify the stores."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from romkit.errors import InputError, RomkitError, WorkerFault, first_few
from romkit.inputs.arrays import batches
from romkit.snapshots.chunks import Chunks, chunk_name
from romkit.snapshots.pieces import all_pieces
from romkit.snapshots.store import Failure, Store, stores_in
from romkit.storage.location import Location
from romkit.storage.shelf import Shelf
from romkit.sweeps.presence import runs_on

from ..console import log, progress_in_words, size_in_words
from ..plots import label
from ..session import Session
from .inventory import Item, inventory


@dataclass(frozen=True)
class Entry:
    """A row of stores.csv. Of its `rows`, some are `stored`, and some solves are `missing`."""

    store: str
    problem: str = "?"
    rows: int = 0
    stored: int = 0
    missing: int = 0
    bytes: int = 0
    state: str = "damaged"

    def in_words(self, verified: bool) -> str:
        parts = [f"{self.stored:,}/{self.rows:,} snapshots", size_in_words(self.bytes), self.state]
        if verified and self.state != "damaged":
            parts.append("verified")
        if self.missing:
            parts.append(f"{self.missing} failed")
        return f"{self.problem}: {', '.join(parts)}"


def check(session: Session) -> None:
    session.is_small = not session.config.verify


def run(session: Session) -> None:
    result, root = session.result, session.store_root
    entries = [_examine(session, name) for name in root.listing() if name.endswith(".zarr")]
    damaged = sum(entry.state == "damaged" for entry in entries)
    result.values |= {
        "stores/count": len(entries),
        "stores/damaged": damaged,
        "stores/running": sum(entry.state == "running" for entry in entries),
        "stores/bytes": sum(entry.bytes for entry in entries),
    }
    result.summary = {entry.store: entry.in_words(session.config.verify) for entry in entries}
    if "running" in (entry.state for entry in entries):
        result.summary |= _running_sweeps(root)
    if rows := list(map(asdict, entries)):
        result.tables["stores"] = {title: [row[title] for row in rows] for title in rows[0]}
    else:
        result.summary["stores"] = f"none in {root}"
    _list_bases(session)
    if damaged:
        result.failure = (
            f"{damaged} of the {len(rows)} stores are damaged. Run the tasks that made them again."
        )


def _list_bases(session: Session) -> None:
    result, items = session.result, inventory(session.store_root)
    if session.config.verify:
        items = [_verified(session, each) if each.state == "kept" else each for each in items]
    kept = [each for each in items if each.state == "kept"]
    result.values |= {"bases/count": len(kept), "bases/bytes": sum(each.bytes for each in kept)}
    for each in items:
        what = (
            f"{label(each.method)} of {each.of}, n = {each.modes}" if each.method else "unfinished"
        )
        result.summary[each.name] = f"{what}: {size_in_words(each.bytes)}, {each.state}"
    if rows := list(map(asdict, items)):
        result.tables["bases"] = {title: [row[title] for row in rows] for title in rows[0]}


def _verified(session: Session, item: Item) -> Item:
    try:
        Shelf(session.store_root).open(item.name.partition("/")[2]).verify(session.executor)
    except InputError as error:
        log.warning(f"{error} The next run that needs it computes it again.")
        return replace(item, state="damaged")
    return item


def _examine(session: Session, name: str) -> Entry:
    verify = session.config.verify
    if verify:
        session.workers.require_access(session.store_root)
    try:
        store = Store.open(session.store_root / name)
        if verify:
            store.verify_description()
    except RomkitError as error:
        log.warning(str(error))
        return Entry(name)

    chunks, sizes = store.chunks, store.chunks.sizes()
    suspects = [block for block, size in sizes.items() if verify or size != chunks.chunk_bytes]
    shares = [suspects[part] for part in batches(len(suspects), 16)]
    faults = list(chain(*session.executor.map(partial(_faults, chunks), shares)))
    for fault in faults:
        log.warning(fault)
    runs = runs_on(store)
    absent = [chunk_name(block) for block in range(len(chunks)) if block not in sizes]
    if absent and not runs:
        log.warning(
            f"{store.location} lacks {len(absent)} of its {len(chunks)} chunks ({first_few(absent)}). "
            "The command that made it goes on where it stopped."
        )
    stored, failed = _count(store, set(sizes))
    is_complete = not absent and stored + sum(len(each.rows) for each in failed) == chunks.count
    progress = "running" if runs else "complete" if is_complete else "incomplete"
    return Entry(
        store=name,
        problem=store.attributes["problem"],
        rows=chunks.count,
        stored=stored,
        missing=len(failed),
        bytes=sum(store.location.sizes().values()),
        state="damaged" if faults else progress,
    )


def _count(store: Store, blocks: set[int]) -> tuple[int, list[Failure]]:
    """The rows that are safe, in these chunks or in pieces, and the solves that have failed."""
    is_safe = np.isin(np.arange(store.chunks.count) // store.chunks.rows, list(blocks))
    failures = store.failures()
    for failure in failures:
        is_safe[failure.rows] = False
    for piece in all_pieces(store):
        is_safe[piece.rows] = True
    failed = [each for each in failures if each.was_attempted and not is_safe[each.rows[0]]]
    return int(is_safe.sum()), failed


def _running_sweeps(root: Location) -> dict[str, str]:
    """A line for each, though it may be filling several stores."""
    return {
        f"sweep of process {run.pid} on {run.host}": progress_in_words(run.progress)
        for store in stores_in(root)
        for run in runs_on(store)
    }


def _faults(chunks: Chunks, blocks: list[int]) -> list[str]:
    faults = []
    for block in blocks:
        try:
            chunks.check(block)
        except WorkerFault:
            raise
        except RomkitError as error:
            faults.append(str(error))
    return faults
