"""List the stores, and verify them."""

from functools import partial
from typing import Any

from romkit.arrays import batches
from romkit.errors import RomkitError, first_few
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.store import Store

from ..console import log, size_in_words
from ..session import Session


def check(session: Session) -> None:
    session.is_small = not session.config.verify


def run(session: Session, checked: None = None) -> None:
    result, root = session.result, session.store_root
    rows, damaged = [], 0
    for name in (name for name in root.listing() if name.endswith(".zarr")):
        try:
            store = Store.open(root / name)
            row, faults = _describe(session, store)
        except RomkitError as error:
            row = {"problem": "?", "rows": 0, "stored": 0, "missing": 0, "bytes": 0}
            faults = [str(error)]
        for fault in faults:
            log.warning(fault)
        state = (
            "damaged" if faults else "complete" if row["stored"] == row["rows"] else "incomplete"
        )
        damaged += bool(faults)
        rows.append({"store": name, **row, "state": state})
        result.summary[name] = (
            f"{row['problem']}: {row['stored']:,}/{row['rows']:,} snapshots, "
            f"{size_in_words(row['bytes'])}, {state}"
            + ", verified" * (session.config.verify and not faults)
            + f"; {row['missing']} solves failed" * bool(row["missing"])
        )
    result.values |= {
        "stores/count": len(rows),
        "stores/damaged": damaged,
        "stores/bytes": sum(row["bytes"] for row in rows),
    }
    if rows:
        result.tables["stores"] = {title: [row[title] for row in rows] for title in rows[0]}
    else:
        result.summary["stores"] = f"none in {root}"
    if damaged:
        result.failure = (
            f"{damaged} of the {len(rows)} stores are damaged. Run the tasks that made them again."
        )


def _describe(session: Session, store: Store) -> tuple[dict[str, Any], list[str]]:
    chunks, sizes, faults = store.chunks, store.chunks.sizes(), []
    suspects = [
        block
        for block, size in sizes.items()
        if session.config.verify or size != chunks.chunk_bytes
    ]
    if session.config.verify:
        session.workers.require_access(session.store_root)
        store.verify_description()
    for found in session.executor.map(
        partial(_faults, chunks), [suspects[part] for part in batches(len(suspects), 16)]
    ):
        faults += found
    if absent := [block for block in range(len(chunks)) if block not in sizes]:
        listed = first_few([f"c.{block}.0" for block in absent])
        log.warning(f"{store.location} lacks {len(absent)} of its {len(chunks)} chunks ({listed}).")
    return {
        "problem": store.attributes["problem"],
        "rows": chunks.count,
        "stored": sum(len(chunks.rows_of(block)) for block in sizes),
        "missing": len(store.failures()),
        "bytes": sum(store.location.sizes().values()),
    }, faults


def _faults(chunks: Chunks, blocks: list[int]) -> list[str]:
    faults = []
    for block in blocks:
        try:
            chunks.read(block)
        except RomkitError as error:
            faults.append(str(error))
    return faults
