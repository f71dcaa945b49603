"""Delete stores and kept bases by name, and nothing that romkit did not write or is still writing."""

import os

from romkit.errors import InputError, RomkitError, unknown
from romkit.snapshots.store import Store
from romkit.storage.location import Location
from romkit.sweeps.presence import runs_on

from ..console import size_in_words
from ..session import Session
from .inventory import inventory


def check(session: Session) -> list[str]:
    """The paths to delete. If any name is refused, none is."""
    root, wanted = session.store_root, session.config.delete
    session.is_small = True
    if not wanted:
        raise InputError(
            "task=delete needs delete=NAME, or a list of names, as task=status gives them. "
            "delete=bases takes every kept basis, and delete=leftovers what killed runs have left."
        )
    items = inventory(root)
    choices = {
        "bases": [each.name for each in items if each.state == "kept"],
        "leftovers": [each.name for each in items if each.state == "left over"],
        **{each.name: [each.name] for each in items},
    }
    stores = [name for name in root.listing() if name.endswith(".zarr")]
    for name in stores:  # a basis is of no use without its store
        choices[name] = [name, *(each.name for each in items if each.of == name)]
    for name in wanted:
        if name not in choices:
            raise unknown(
                f"store or basis in {root}:", name, [*stores, *(each.name for each in items)]
            )
        if any(each.name == name and each.state == "in use" for each in items):
            raise InputError(f"{name} belongs to a run that is still going on.")
        if name in stores:
            _require_idle_store(root / name)
    return list(dict.fromkeys(path for name in wanted for path in choices[name]))


def run(session: Session, paths: list[str]) -> None:
    result, freed = session.result, 0
    for path in paths:
        place = session.store_root / path
        size = sum(place.sizes().values())
        try:
            place.remove_all()
        except OSError as error:
            raise RomkitError(f"Cannot delete {place}: {error.strerror or error}.") from error
        result.summary[path] = f"deleted, {size_in_words(size)}"
        freed += size
    result.summary["freed"] = size_in_words(freed) if paths else "nothing"
    result.values |= {"deleted/count": len(paths), "deleted/bytes": freed}


def _require_idle_store(place: Location) -> None:
    if place.is_local and os.path.islink(place.url):
        raise InputError(f"{place} is a link. Remove it yourself, or name the store's own folder.")
    try:
        store = Store.open(place)
    except RomkitError as error:
        raise InputError(f"{error} romkit deletes only what it knows to be its own.") from error
    if runs := runs_on(store):
        raise InputError(f"Process {runs[0].pid} on {runs[0].host} is still filling {place}.")
