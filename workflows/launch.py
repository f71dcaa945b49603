"""The life of a run: check, start, work, write, log."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import uuid4

from romkit.location import Location

from .cluster import Workers
from .composition import Job, flatten, to_yaml
from .config import Config
from .console import messages, print_table
from .outputs import CONFIG, write_outputs
from .session import Session
from .tracking import Tracker


def launch(jobs: Sequence[Job]) -> int:
    """Run the jobs, and return the exit status."""
    config = jobs[0].config
    _prepare(config.workspace)
    with (
        _stop_on_sigterm(),
        Workers(config.cluster, config.workspace) as workers,
        Tracker(config.tracking, config.workspace)
        if config.tracking.enabled
        else nullcontext() as tracker,
    ):
        run_job(jobs[0], workers, tracker, output_folder(config, config.task.name))
    return 0


def run_job(job: Job, workers: Workers, tracker: Tracker | None, folder: Path) -> dict[str, Any]:
    """Run one task into `folder`, and return what its results.json holds."""
    config, run_id = job.config, None
    task = import_module(f"{__package__}.tasks.{config.task.name}")
    session = Session(config, workers, folder)
    with messages(session.result.notes), ExitStack() as stack:
        checked = task.check(session)
        Location.of(folder).require_writable()
        (folder / CONFIG).write_text(to_yaml(config), "utf-8")
        if not session.stays_in_driver:
            workers.start()
        if tracker:
            name = " ".join(job.varied) or f"{config.task.name} {config.problem.name}"
            tags = {
                "task": config.task.name,
                "output": str(folder),
                "overrides": " ".join(job.overrides),
            }
            run_id = stack.enter_context(
                tracker.run(name, flatten(config.model_dump(mode="json")), tags)
            )
        task.run(session, checked)
        if not config.export.figures:
            session.result.figures.clear()
        record = write_outputs(session.result, folder, config.task.name, run_id)
        where = {"results": str(folder)}
        if record["model"]:
            where["model"] = record["model"]
        if tracker and run_id:
            tracker.try_log_record(run_id, record, folder)
            where["MLflow run"] = f"{run_id} in {tracker.uri}"
        print_table(session.result.summary, where)
    return record


def output_folder(config: Config, name: str) -> Path:
    """The folder asked for, or a new one that no run of the same second shares."""
    return (
        config.output
        or config.workspace
        / "runs"
        / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}_{uuid4().hex[:6]}"
    )


def _prepare(workspace: Path) -> None:
    """Check the workspace, and point the caches of Firedrake and Matplotlib into it."""
    Location.of(workspace).require_writable()
    cache = Path(os.environ.setdefault("XDG_CACHE_HOME", str(workspace / "cache")))
    for variable, name in [
        ("MPLCONFIGDIR", "matplotlib"),
        ("PYOP2_CACHE_DIR", "pyop2"),
        ("FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "tsfc"),
    ]:
        os.environ.setdefault(variable, str(cache / name))


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM, which schedulers send at the end of the walltime, as Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
