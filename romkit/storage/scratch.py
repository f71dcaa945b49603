"""Folders that belong to one process. Their names say which, so that a killed one's can be deleted."""

import os
import re
import socket
import weakref
import zlib
from contextlib import suppress
from uuid import uuid4

from romkit.storage.location import Location

SCRATCH = "scratch"
"""Their folder, beside the stores."""

_STAMP = re.compile(r"(?:\w+-[0-9a-f]{12}-)?m([0-9a-f]{8})-p(\d+)-[0-9a-f]{8}(\.zarr)?")


class Scratch:
    """A new folder under `root`. It goes when this object does; a copy on a worker only borrows it."""

    def __init__(self, root: Location) -> None:
        self.location = root / stamp()
        weakref.finalize(self, _delete, self.location, os.getpid())


def stamp() -> str:
    """A name that no other has, from this machine and this process."""
    return f"m{_machine()}-p{os.getpid()}-{uuid4().hex[:8]}"


def is_stamped(name: str) -> bool:
    """Whether a name is a `stamp`, or that of a kept basis, which ends in one."""
    return _STAMP.fullmatch(name) is not None


def owner_is_alive(name: str) -> bool | None:
    """Whether the process in a stamped name is running; None unless it is one of this machine."""
    import psutil

    found = _STAMP.fullmatch(name)
    return psutil.pid_exists(int(found[2])) if found and found[1] == _machine() else None


def discard_abandoned(root: Location) -> None:
    """Delete the scratch folders of this machine's processes that have died."""
    for name in root.listing():
        if owner_is_alive(name) is False:
            with suppress(OSError):
                (root / name).remove_all()


def _machine() -> str:
    """A hash of the host name and the PID namespace: containers may share the first alone."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _delete(folder: Location, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(Exception):  # what stays is found as abandoned
            folder.remove_all()
            folder.parent.remove_if_empty()
