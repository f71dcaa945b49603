"""The files that decide a solver's results, which must not change while a sweep runs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from romkit.errors import SolveError, WorkerFault, first_few
from romkit.storage.fingerprint import fingerprint


class FilesChanged(WorkerFault, SolveError):
    """A watched file changed. That is no solve's fault, and every worker would find the same."""

    def is_general(self) -> bool:
        return True


class WatchedFiles:
    """Files that must not change. `digest` is the fingerprint of their first contents."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [path.absolute() for path in paths]
        self._stamps = self._sizes_and_times()
        self.digest = fingerprint(*self._paths)

    def require_unchanged(self) -> None:
        """Raise FilesChanged if the contents differ. They are read only if a size or a time does.

        A machine that lacks the files cannot tell, and raises nothing.
        """
        with suppress(OSError):
            if (stamps := self._sizes_and_times()) == self._stamps:
                return
            if fingerprint(*self._paths) != self.digest:
                pairs = zip(self._paths, stamps, self._stamps, strict=True)
                raise FilesChanged(
                    f"{first_few([path for path, new, old in pairs if new != old])} changed during "
                    "the sweep, so no more solves are stored. With the old version, the same command "
                    "goes on where it stopped; with the new one, it makes a new store."
                )
            self._stamps = stamps

    def _sizes_and_times(self) -> list[tuple[int, int]]:
        return [(each.st_size, each.st_ctime_ns) for each in map(Path.stat, self._paths)]
