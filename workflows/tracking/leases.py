"""Locked files that show which runs are alive. Even SIGKILL releases a lock."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4


class Leases:
    """Those of the runs in one workspace."""

    def __init__(self, workspace: Path) -> None:
        self._workspace, self._folder = str(workspace), workspace / "running"

    @contextmanager
    def held(self) -> Iterator[dict[str, str]]:
        """A new lease, as the tags that its run is to have."""
        path = self._folder / uuid4().hex
        try:
            with locked(path):
                yield {"romkit.lease": path.name, "romkit.workspace": self._workspace}
        finally:
            path.unlink(missing_ok=True)

    def close_orphans(self, client: Any, experiment: str) -> None:
        """Mark as KILLED the runs whose driver died with no chance to say so."""
        for run in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
            if run.data.tags.get("romkit.workspace") != self._workspace:
                continue
            path, run_id = self._folder / Path(run.data.tags["romkit.lease"]).name, run.info.run_id
            with locked(path, wait=False) as free:
                if free and client.get_run(run_id).info.status == "RUNNING":
                    client.set_terminated(run_id, "KILLED")
                    path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Gives whether the lock was taken. Some cluster file systems have none to give."""
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            taken = True
        except OSError:
            taken = False
        yield taken
