"""Locked files that show which runs are alive. Even SIGKILL releases a lock."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4


class Lease:
    """A new one. Its run is to have these `tags`."""

    def __init__(self, workspace: Path) -> None:
        path = _folder(workspace) / uuid4().hex
        self.tags = {"romkit.lease": path.name, "romkit.workspace": str(workspace)}
        self._held = ExitStack()
        self._held.callback(path.unlink, missing_ok=True)
        self._held.enter_context(locked(path))

    def release(self) -> None:
        self._held.close()


def close_orphans(client: Any, experiment: str, workspace: Path) -> None:
    """Mark as KILLED the workspace's runs whose driver died with no chance to say so."""
    for run in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
        if run.data.tags.get("romkit.workspace") != str(workspace):
            continue
        path, run_id = (
            _folder(workspace) / Path(run.data.tags["romkit.lease"]).name,
            run.info.run_id,
        )
        with locked(path, wait=False) as free:
            if free and client.get_run(run_id).info.status == "RUNNING":
                client.set_terminated(run_id, "KILLED")
                path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool | None]:
    """Gives whether the lock was taken; None on those cluster file systems that have no locks."""
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as file:
        taken: bool | None = True
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            taken = False
        except OSError:
            taken = None
        yield taken


def _folder(workspace: Path) -> Path:
    return workspace / "running"
