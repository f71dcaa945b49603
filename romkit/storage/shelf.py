"""Bases that are kept beside the stores, by the fingerprint of all that decides them.

Each writer has a folder of its own. Two runs may round differently, and must not mix their modes.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from romkit.errors import InputError, RomkitError
from romkit.inputs.arrays import batches
from romkit.parallel import Executor
from romkit.storage.archive import read_attributes, read_content, write_archive
from romkit.storage.checked import CHECKSUM_BYTES, METADATA, fault_in
from romkit.storage.location import Location
from romkit.storage.scratch import owner_is_alive, stamp
from romkit.version import VERSION

BASES = "bases"
"""Their folder, beside the stores."""

_ROLE = "kept basis"
_CHUNKS_IN_A_TASK = 64


@dataclass(frozen=True)
class Kept:
    """A basis on the shelf. Its `attributes` say what it is, and which notes came with it."""

    location: Location
    attributes: dict[str, Any]

    def contents(self, lazy: bool) -> dict[str, Any]:
        names = self.attributes["contents"]
        return {name: read_content(self.location, self.attributes, name, lazy) for name in names}

    def verify(self, executor: Executor) -> None:
        """Read every chunk on the workers; InputError if one fails its checksum."""
        chunks = [pair for pair in self.location.sizes().items() if not pair[0].endswith(METADATA)]
        shares = [chunks[part] for part in batches(len(chunks), _CHUNKS_IN_A_TASK)]
        if faults := [*chain(*executor.map(partial(_faulty, self.location), shares))]:
            raise InputError(
                f"The {_ROLE} {self.location} is damaged: {faults[0]} fails its checksum."
            )


@dataclass(frozen=True)
class Shelf:
    """The kept bases of the stores under `root`."""

    root: Location

    @property
    def folder(self) -> Location:
        return self.root / BASES

    def open(self, name: str) -> Kept:
        """InputError unless it was written to its end."""
        return Kept(self.folder / name, read_attributes(self.folder / name, _ROLE))

    def find(self, method: str, identity: str = "") -> list[Kept]:
        """As a rule one, or none. With no identity, all of that method."""
        found = []
        for name in self.folder.listing():
            if name.startswith(_prefix(method, identity) if identity else f"{method}-"):
                try:
                    found.append(self.open(name))
                except RomkitError:
                    self._discard_if_abandoned(name)
        return [each for each in found if identity in ("", each.attributes["fingerprint"])]

    def keep(
        self, method: str, identity: str, facts: Mapping[str, Any], contents: Mapping[str, Any]
    ) -> Kept:
        """Write it whole, or leave nothing."""
        name = f"{_prefix(method, identity)}{stamp()}.zarr"
        attributes = {
            "romkit": _ROLE,
            "method": method,
            "fingerprint": identity,
            "written_by": VERSION,
        }
        try:
            write_archive(self.folder / name, {**attributes, **facts}, contents)
        except BaseException:
            with suppress(OSError, RomkitError):
                (self.folder / name).remove_all()
            raise
        return self.open(name)

    def _discard_if_abandoned(self, name: str) -> None:
        if owner_is_alive(name) is False:
            with suppress(OSError):
                (self.folder / name).remove_all()


def _faulty(folder: Location, files: list[tuple[str, int]]) -> list[str]:
    (folder / METADATA).require_visible()
    return [
        name
        for name, size in files
        if (folder / name).read_with(partial(fault_in, size - CHECKSUM_BYTES))
    ]


def _prefix(method: str, identity: str) -> str:
    return f"{method}-{identity[:12]}-"
