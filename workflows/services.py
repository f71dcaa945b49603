"""What the jobs of one process share: the workspace, the workers, MLflow, and the last problem."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from romkit.errors import InputError
from romkit.storage.location import Location

from .cluster.workers import Workers
from .config.schema import Config
from .session.problems import LastProblem
from .tracking.tracker import Tracker


@dataclass(frozen=True)
class Services:
    workers: Workers
    tracker: Tracker | None
    last_problem: LastProblem


@contextmanager
def services_for(config: Config, is_tracked: bool) -> Iterator[Services]:
    """The workers start when they are first wanted, and stop when the block ends."""
    tracking = Tracker(config) if is_tracked and config.tracking.enabled else nullcontext()
    with tracking as tracker, Workers(config.cluster, config.workspace) as workers:
        yield Services(workers, tracker, LastProblem())


def prepare_workspace(config: Config) -> None:
    """Check it, and point the caches of Firedrake and Matplotlib into it."""
    workspace = config.workspace
    if config.task.name in ("status", "delete") and not (config.store.root or workspace.exists()):
        raise InputError(f"There is no workspace at {workspace}. Name yours, as in workspace=DIR.")
    Location.of(workspace).require_writable()
    cache = Path(os.environ.setdefault("XDG_CACHE_HOME", str(workspace / "cache")))
    folders = {
        "MPLCONFIGDIR": "matplotlib",
        "PYOP2_CACHE_DIR": "pyop2",
        "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": "tsfc",
    }
    for variable, name in folders.items():
        os.environ.setdefault(variable, str(cache / name))
