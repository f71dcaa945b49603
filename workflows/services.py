"""What the jobs of one process share: the workspace, the workers, MLflow, and what the last one made."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from romkit.errors import InputError
from romkit.storage.location import Location

from .cluster.workers import Workers
from .config.schema import Config
from .session.previous import Previous
from .tracking.tracker import Tracker

_OF_A_STEP = re.compile(r"SLURM_STEP_?ID|PMIX?_\w+")


@dataclass(frozen=True)
class Services:
    workers: Workers
    tracker: Tracker | None
    previous: Previous


@contextmanager
def services_for(config: Config, is_tracked: bool) -> Iterator[Services]:
    """The workers start when they are first wanted, and stop when the block ends."""
    tracking = Tracker(config) if is_tracked and config.tracking.enabled else nullcontext()
    with tracking as tracker, Workers(config.cluster, config.workspace) as workers:
        yield Services(workers, tracker, Previous())


def prepare_process(config: Config) -> None:
    """Check the workspace, and set up the environment that the workers inherit."""
    _leave_sruns_mpi()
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


def _leave_sruns_mpi() -> None:
    """Under srun, as in submitit's jobs, Open MPI would take each Firedrake for a rank, and abort."""
    if "SLURM_STEP_ID" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        for variable in list(filter(_OF_A_STEP.fullmatch, os.environ)):
            del os.environ[variable]
