"""What lies beside the stores: kept bases, and the scratch files of runs."""

from dataclasses import dataclass
from typing import Literal

from romkit.errors import RomkitError
from romkit.storage.location import Location
from romkit.storage.scratch import SCRATCH, is_stamped, owner_is_alive
from romkit.storage.shelf import BASES, Shelf

State = Literal["kept", "damaged", "in use", "left over", "another machine's"]

_UNFINISHED: dict[bool | None, State] = {
    True: "in use",
    False: "left over",
    None: "another machine's",
}


@dataclass(frozen=True)
class Item:
    """A row of bases.csv. Its `name` is its path from the stores' folder."""

    name: str
    state: State
    bytes: int
    method: str = ""
    modes: int = 0
    of: str = ""


def inventory(root: Location) -> list[Item]:
    """Only what bears a name that romkit gives."""
    items = []
    for folder in (BASES, SCRATCH):
        for name in filter(is_stamped, (root / folder).listing()):
            path = f"{folder}/{name}"
            size = sum((root / path).sizes().values())
            try:
                facts = Shelf(root).open(name).attributes
                items.append(Item(path, "kept", size, facts["method"], facts["size"], facts["of"]))
            except RomkitError:
                items.append(Item(path, _UNFINISHED[owner_is_alive(name)], size))
    return items
