"""The files that decide a solver's results, which must not change while a sweep runs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from romkit.errors import SolveError, WorkerFault, first_few
from romkit.storage.fingerprint import fingerprint


class FilesChanged(WorkerFault, SolveError):
    """No solve is to blame, and no other worker would do better."""

    def is_general(self) -> bool:
        return True


class WatchedFiles:
    """`digest` is the fingerprint of their contents, as they were at first."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [path.absolute() for path in paths]
        self._stamps = self._look()
        self.digest = fingerprint(*self._paths)

    def require_unchanged(self) -> None:
        """They are read only if a size or a time differs. A machine that lacks them cannot tell."""
        with suppress(OSError):
            if (stamps := self._look()) == self._stamps:
                return
            if fingerprint(*self._paths) != self.digest:
                pairs = zip(self._paths, stamps, self._stamps, strict=True)
                raise FilesChanged(
                    f"{first_few([path for path, new, old in pairs if new != old])} changed during "
                    "the sweep, so no more solves are stored. With the old version, the same command "
                    "goes on where it stopped; with the new one, it makes a new store."
                )
            self._stamps = stamps

    def _look(self) -> list[tuple[int, int]]:
        return [(each.st_size, each.st_ctime_ns) for each in map(Path.stat, self._paths)]
