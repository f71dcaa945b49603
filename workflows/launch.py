"""What the jobs of a command share: the workspace, signals, the cluster and MLflow."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from romkit.errors import InputError
from romkit.storage.location import Location

from .cluster.workers import Workers
from .config.composition import Job
from .config.schema import Config
from .console import messages
from .run import output_folder, run_job
from .tracking.tracker import Tracker


def launch(jobs: Sequence[Job], multirun: bool = False) -> None:
    """Run the jobs."""
    config = jobs[0].config
    for shared in ("workspace", "output", "cluster", "tracking"):
        if any(getattr(job.config, shared) != getattr(config, shared) for job in jobs):
            raise InputError(
                f"The jobs of a sweep share their {shared}, so it cannot vary among them."
            )
    tasks = {job.config.task.name for job in jobs}
    if len(jobs) > 1 and (alone := tasks & {"dashboard", "log"}):
        raise InputError(f"task={min(alone)} runs alone, and cannot be part of a sweep.")
    _prepare(config)
    with ExitStack() as stack:
        stack.enter_context(_stop_on_sigterm())
        if config.task.name in ("dashboard", "log"):
            from .review import dashboard, log_late

            with messages([]):
                (dashboard if config.task.name == "dashboard" else log_late)(config)
            return
        tracker = None
        if config.tracking.enabled and tasks - {"status", "delete"}:
            tracker = stack.enter_context(Tracker(config.tracking, config.workspace))
        workers = stack.enter_context(Workers(config.cluster, config.workspace))
        if multirun or len(jobs) > 1:
            from .multirun import run_sweep

            run_sweep(jobs, workers, tracker, output_folder(config, "sweep"))
        else:
            run_job(jobs[0], workers, tracker, output_folder(config, config.task.name))


def _prepare(config: Config) -> None:
    """Check the workspace, and point the caches of Firedrake and Matplotlib into it."""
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


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM, which schedulers send at the end of the walltime, as Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
