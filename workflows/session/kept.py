"""Computing a basis only if no earlier run has kept it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import romkit
from romkit.errors import InputError, StoreError
from romkit.notes import held_back
from romkit.slices.sliced import Sliced, on_slices, run_by
from romkit.snapshots.by_slices import slicing_of
from romkit.snapshots.chunks import Chunks
from romkit.storage.archive import stored_bytes
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location
from romkit.storage.shelf import Shelf

from ..console import log
from .context import RunContext

if TYPE_CHECKING:
    from romkit import Basis, Sweep

Contents = dict[str, Any]

REVISIONS = {"pod": "0.2.0", "greedy": "0.2.0", "weak_greedy": "0.2.0"}
"""The release in which each method's results last changed. Bases from before it are not reused."""

_OUTDATED = (
    "The weak greedy runs again, with a full solve for each pick: where no bound is proved, an "
    "earlier release's had an indicator in other units than the error, and unchecked solves."
)


def kept_or_built(
    context: RunContext,
    method: str,
    decided_by: object,
    source: str,
    build: Callable[[], tuple[int, Contents]],
    lazy: bool = False,
) -> Contents:
    """What `build` gives beside the number of modes. The notes that it made are repeated with it.

    decided_by: all that the basis depends on.
    source: what it is a basis of, for `task=status`.
    """
    from romkit.released import is_outdated

    context.result.values[f"{method}/reused"] = 0
    if not context.config.basis.keep:
        return build()[1]
    shelf, identity = Shelf(context.store_root), fingerprint(REVISIONS[method], method, decided_by)
    found = shelf.find(method, identity)
    if not found and method == "weak_greedy":
        _note_unmatched(shelf, source)
    for kept in found:
        try:
            if lazy:  # or a fault would show only in the midst of the work
                kept.verify(context.executor)
            contents = kept.contents(lazy)
        except InputError as error:
            log.warning(f"{error} It is computed again.")
            kept.location.remove_all()
            continue
        if is_outdated(kept.attributes, contents):
            log.warning(f"The basis {kept.location} is not reused. {_OUTDATED}")
            kept.location.remove_all()
            continue
        log.info(f"Reusing the basis {kept.location}.")
        _say(kept.attributes["notes"])
        context.result.values[f"{method}/reused"] = 1
        return contents

    try:
        with held_back() as notes:
            size, contents = build()
    finally:
        _say(notes)
    if not context.store_root.has_room(sum(map(stored_bytes, contents.values()))):
        log.warning(f"There is no room to keep the basis in {shelf.folder}.")
        return contents
    try:
        kept = shelf.keep(method, identity, {"size": size, "of": source, "notes": notes}, contents)
    except StoreError as error:
        log.warning(f"The basis is not kept for later runs. {error}")
        return contents
    return kept.contents(lazy) if lazy else contents  # which frees its scratch files


def _note_unmatched(shelf: Shelf, source: str) -> None:
    """A release's weak greedy has another fingerprint where the problem's structure is not plain."""
    from romkit.released import is_outdated

    others = [each for each in shelf.find("weak_greedy") if each.attributes["of"] == source]
    if any("written_by" in each.attributes for each in others):
        return  # it has been said
    for kept in others:
        with suppress(InputError):
            if is_outdated(kept.attributes, kept.contents(lazy=True)):
                log.warning(f"The basis {kept.location} is not reused. {_OUTDATED}")
                return


def basis_of_snapshots(
    context: RunContext, method: str, train: "Sweep", options: Mapping[str, Any]
) -> "Basis":
    """`romkit.pod` or `romkit.greedy` of a store, with these arguments."""
    executor = context.executor

    def build() -> tuple[int, Contents]:
        basis = getattr(romkit, method)(train, **options, executor=executor)
        basis = basis.with_rows(lambda rows: run_by(rows, executor))
        # The modes lead the training's own basis, and the store has the product and the geometry.
        bare = replace(basis, modes=np.empty((basis.size, 0)), product=None, geometry=None)
        return basis.size, {"basis": bare}

    # The checksums tell a store that was solved again, and came out otherwise, from its former self.
    chunks = Chunks.open(Location(train.path, context.store_root.options) / "snapshots")
    settings = {**options, "guide": options.get("guide") is not None and _extent(options["guide"])}
    decided_by = (
        train.fingerprint,
        chunks.checksums(executor) if context.config.basis.keep else None,
        [failure.rows for failure in train.failures],
        train.product.fields,
        settings,
    )
    source, lazy = train.path.rpartition("/")[2], train.slicing is not None
    bare = kept_or_built(context, method, decided_by, source, build, lazy)["basis"]
    modes = bare.training.basis[: bare.size]
    basis: Basis = replace(bare, modes=modes, product=train.product, geometry=train.geometry)
    if train.slicing is None:
        return basis
    slicing = slicing_of(train, executor)
    return basis.with_rows(
        lambda rows: on_slices(rows, slicing) if isinstance(rows, Sliced) else rows
    )


def _extent(guide: "Basis") -> int:
    """A guide changes no pick, but its vectors may join those that the greedy's training is seen in."""
    return 0 if guide.training is None else len(guide.training.basis)


def _say(notes: list[str]) -> None:
    for note in notes:
        log.warning(note)
