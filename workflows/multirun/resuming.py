"""Going on with a sweep that was stopped, or in which jobs failed.

The workspace lists each such sweep under a fingerprint of its jobs' settings. A finished job leaves
a fingerprint of all that it was computed from, and is skipped only while that still holds.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from glob import glob
from pathlib import Path
from typing import Any

from romkit.errors import InputError
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location
from romkit.version import VERSION

from ..config.composition import Request
from ..config.relevance import BUILDING
from ..config.schema import Config
from ..config.settings import public_settings
from ..config.values import without_array
from ..output.files import read_record
from ..session import Session
from ..tracking.leases import locked

_FINISHED = ".finished"
_NO_EFFECT = ("cluster", "tracking", "port", "workspace", "output")  # on the results


class Unfinished(ExitStack):
    """A sweep's entry in the list. It is locked while the sweep runs.

    folder, run_id: those of an earlier start, if there is one to go on with.
    """

    def __init__(self, request: Request) -> None:
        super().__init__()
        jobs = request.jobs
        name = fingerprint(request.asked_folder, [_settings(job.config) for job in jobs])
        self._entry = jobs[0].config.workspace / "unfinished" / f"{name}.json"
        self.folder: Path | None = None
        self.run_id: str | None = None
        # A search does not repeat its jobs. And the same sweep may be running in another terminal.
        self._is_listed = not request.is_search
        if self._is_listed:
            self._lock = self._entry.with_suffix(".lock")
            self._is_listed = self.enter_context(locked(self._lock, wait=False)) is not False
        if self._is_listed:
            with suppress(OSError, ValueError, KeyError, TypeError):
                earlier = json.loads(self._entry.read_text("utf-8"))
                if Path(earlier["folder"]).is_dir():
                    self.folder, self.run_id = Path(earlier["folder"]), earlier["run_id"]

    def begin(self, folder: Path, run_id: str | None) -> None:
        if self._is_listed:
            text = json.dumps({"folder": str(folder), "run_id": run_id})
            Location.of(self._entry).write(text.encode())

    def end(self) -> None:
        """Every job is done, so the same command starts afresh."""
        if self._is_listed:
            self._entry.unlink(missing_ok=True)
            self._lock.unlink(missing_ok=True)


def inputs_of(session: Session) -> str:
    """A fingerprint of a checked job's settings, its problem, and the files that it reads."""
    config = session.config
    problem, data = session.sets.origin() if config.task.name in BUILDING else (None, [])
    named = _paths_in(config.model_dump(exclude=set(_NO_EFFECT)))
    stamps = [stamp for path in (*named, *data) for stamp in _stamps(path)]
    return fingerprint(VERSION, _settings(config), problem, stamps)


def finished_record(folder: Path, inputs: str) -> dict[str, Any] | None:
    """The results of a job that was finished here from the same inputs, if all its files are there."""
    with suppress(OSError, InputError):
        if (folder / _FINISHED).read_text() == inputs:
            record = read_record(folder)
            names = [*record["files"], *(f"{name}.zarr" for name in record["models"])]
            return record if all((folder / name).exists() for name in names) else None
    return None


def mark_finished(folder: Path, inputs: str) -> None:
    Location.of(folder / _FINISHED).write(inputs.encode())


def mark_begun(folder: Path) -> None:
    (folder / _FINISHED).unlink(missing_ok=True)


def _settings(config: Config) -> str:
    """Those that decide the results: the rerun may well ask for more workers."""
    kept = {key: each for key, each in public_settings(config).items() if key not in _NO_EFFECT}
    return json.dumps(kept)


def _paths_in(tree: Any) -> Iterator[Path]:
    if isinstance(tree, Path):
        yield tree
    elif isinstance(tree, dict | list):
        for each in tree.values() if isinstance(tree, dict) else tree:
            yield from _paths_in(each)


def _stamps(path: Path) -> Iterator[tuple[str, int, int]]:
    """The size and time of each file that it stands for: itself, a pattern's, or a folder's."""
    file = path if path.exists() else without_array(path)
    for match in [file] if file.exists() else map(Path, sorted(glob(str(file)))):
        for each in sorted(match.rglob("*")) if match.is_dir() else [match]:
            if each.is_file():
                status = each.stat()
                yield str(each), status.st_size, status.st_mtime_ns
