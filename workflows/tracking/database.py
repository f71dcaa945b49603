"""MLflow's SQLite database, and the folder of files beside it."""

import os
import sqlite3
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from urllib.parse import unquote
from uuid import uuid4

from romkit.errors import InputError
from romkit.storage.location import publish_once

_DATABASE, _ARTIFACTS = "mlflow.db", "artifacts"
_SQLITE = "sqlite:///"
_PATHS = (  # the tables and columns in which MLflow keeps places
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
)


def own_uri(workspace: Path) -> str:
    """That of the workspace's database."""
    return uri_of(workspace / _DATABASE)


def uri_of(database: Path) -> str:
    """SQLAlchemy would take a % in the path for an escape, and a ? for the start of options."""
    return _SQLITE + str(database).replace("%", "%25").replace("?", "%3F")


def artifacts_uri(workspace: Path) -> str:
    """That of the folder in which MLflow keeps the runs' files."""
    return (workspace / _ARTIFACTS).as_uri()


def database_of(uri: str) -> Path | None:
    """The file, if the URI is that of an SQLite database."""
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0])).absolute()


def is_created(database: Path) -> bool:
    """An empty file is what SQLite leaves when a start fails, and holds nothing."""
    return database.exists() and database.stat().st_size > 0


def follow_move(workspace: Path) -> None:
    """MLflow keeps absolute paths. Mend those of files that were moved or copied with the workspace."""
    here = artifacts_uri(workspace)
    with closing(sqlite3.connect(workspace / _DATABASE, timeout=60)) as database, database:
        query = "SELECT run_uuid, artifact_uri FROM runs WHERE instr(artifact_uri, ?) != 1"
        former = {
            uri.removesuffix(f"/{run}/artifacts")
            for run, uri in database.execute(query, [f"{here}/"]).fetchall()
            if (workspace / _ARTIFACTS / run).is_dir()
        }
        for there in former:
            for table, column in _PATHS:
                with suppress(sqlite3.OperationalError):  # an older MLflow made fewer tables
                    database.execute(
                        f"UPDATE {table} SET {column} = :here || substr({column}, :length + 1) "
                        f"WHERE instr({column} || '/', :there || '/') = 1",
                        {"here": here, "there": there, "length": len(there)},
                    )


@contextmanager
def creating(path: Path | None) -> Iterator[Callable[[], None]]:
    """Start to create the database if it is absent, and give a function that waits for it.

    Its schema takes seconds to build, in another process, while the driver assembles. It is built
    under another name and then linked, so no failure, kill or simultaneous start leaves half of one.
    """
    if path is None or is_created(path):
        yield lambda: None
        return
    draft = path.with_name(f".{uuid4().hex}.db")
    command = [sys.executable, "-P", "-m", __name__, str(draft), str(path)]
    with (
        TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as process,
    ):

        def wait() -> None:
            if process.wait() and not is_created(path):
                errors.seek(0)
                cause = errors.read().strip() or f"its process ended with {process.returncode}"
                raise InputError(f"its database could not be created: {cause.splitlines()[-1]}")

        try:
            yield wait
        finally:
            process.kill()
            process.wait()
            for leftover in path.parent.glob(f"{draft.name}*"):
                leftover.unlink()


def _create(draft: Path, path: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(uri_of(draft), artifacts_uri(path.parent)).engine.dispose()
    if path.exists() and not is_created(path):
        path.unlink(missing_ok=True)
    publish_once(draft, path)
    draft.unlink(missing_ok=True)


if __name__ == "__main__":
    try:
        _create(*map(Path, sys.argv[1:]))
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
    os._exit(0)  # unloading MLflow would keep the driver waiting
