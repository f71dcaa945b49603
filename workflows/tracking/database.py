"""MLflow's SQLite database, and the folder of files beside it."""

import os
import sqlite3
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from uuid import uuid4

from romkit.storage.location import publish_once

_DATABASE, _ARTIFACTS = "mlflow.db", "artifacts"


def own_uri(workspace: Path) -> str:
    """That of the workspace's database."""
    return f"sqlite:///{workspace / _DATABASE}"


def artifacts_uri(workspace: Path) -> str:
    """That of the folder in which MLflow keeps the runs' files."""
    return (workspace / _ARTIFACTS).as_uri()


def database_of(uri: str) -> Path | None:
    """The file, if the URI is that of an SQLite database."""
    return Path(uri.removeprefix("sqlite:///")).absolute() if uri.startswith("sqlite:///") else None


def follow_move(workspace: Path) -> None:
    """MLflow keeps absolute paths. Mend those of files that were moved or copied with the workspace."""
    here = artifacts_uri(workspace)
    with closing(sqlite3.connect(workspace / _DATABASE, timeout=60)) as database, database:
        query = "SELECT run_uuid, experiment_id FROM runs WHERE instr(artifact_uri, ?) != 1"
        for run, experiment in database.execute(query, [f"{here}/"]).fetchall():
            if (workspace / _ARTIFACTS / run).is_dir():
                database.execute(
                    "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?",
                    [f"{here}/{run}/artifacts", run],
                )
                database.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    [here, experiment],
                )


@contextmanager
def creating(path: Path | None) -> Iterator[Callable[[], object]]:
    """Start to create the database if it is absent, and give a function that waits for it.

    Its schema takes seconds to build, in another process, while the driver assembles. It is built
    under another name and then linked, so neither a kill nor a simultaneous start leaves half of one.
    """
    if path is None or path.exists():
        yield lambda: None
        return
    draft = path.with_name(f".{uuid4().hex}.db")
    command = [sys.executable, "-P", "-m", __name__, str(draft), str(path)]
    # If it fails, the driver meets the same error when it connects, and reports it.
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.wait
        finally:
            process.kill()
            process.wait()
            for leftover in path.parent.glob(f"{draft.name}*"):
                leftover.unlink()


def _create(draft: Path, path: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(f"sqlite:///{draft}", artifacts_uri(path.parent)).engine.dispose()
    publish_once(draft, path)
    draft.unlink(missing_ok=True)


if __name__ == "__main__":
    _create(*map(Path, sys.argv[1:]))
    os._exit(0)  # unloading MLflow would keep the driver waiting
