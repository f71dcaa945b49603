"""Creating MLflow's SQLite database, in a process of its own.

Its schema takes seconds to build, which the driver spends on the assembly meanwhile. It is built
under another name and then linked, so neither a kill nor a simultaneous start leaves half of one.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4


@contextmanager
def creating(path: Path) -> Iterator[Callable[[], object]]:
    """Start to create the database if it is absent, and give a function that waits for it."""
    if path.exists():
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

    SqlAlchemyStore(f"sqlite:///{draft}", (path.parent / "artifacts").as_uri()).engine.dispose()
    try:
        os.link(draft, path)
    except OSError:  # another run was first, or the file system has no hard links
        if not path.exists():
            draft.rename(path)
    draft.unlink(missing_ok=True)


if __name__ == "__main__":
    _create(*map(Path, sys.argv[1:]))
    os._exit(0)  # unloading MLflow would keep the driver waiting
