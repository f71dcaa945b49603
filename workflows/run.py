"""The life of one run: check, start, work, write, log."""

from contextlib import ExitStack
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import uuid4

from romkit.errors import RomkitError
from romkit.location import Location

from .cluster import Workers
from .composition import Job, flatten, public_settings, to_yaml
from .config import Config
from .console import messages, print_table
from .outputs import CONFIG, REPORT, Run, write_outputs
from .result import Result
from .session import Session
from .tracking import Tracker


def run_job(
    job: Job, workers: Workers, tracker: Tracker | None, folder: Path, parent: str | None = None
) -> Result:
    """Run one task into `folder`."""
    config, run_id = job.config, None
    task = import_module(f"{__package__}.tasks.{config.task.name}")
    session, name = Session(config, workers, folder), job.name
    params = flatten(public_settings(config))
    tags = {"task": config.task.name, "output": str(folder), "overrides": " ".join(job.overrides)}
    with messages(session.result.notes), ExitStack() as stack:
        if tracker and parent:  # in a sweep, even a job with bad input leaves a run that says so
            run_id = stack.enter_context(
                tracker.run(name, params, tags | {"mlflow.parentRunId": parent})
            )
        checked = task.check(session)
        Location.of(folder).require_writable()
        (folder / CONFIG).write_text(to_yaml(config), "utf-8")
        if not session.stays_in_driver:
            workers.start()
        if tracker and not parent:
            run_id = stack.enter_context(tracker.run(name, params, tags))
        task.run(session, checked)
        if not config.export.figures:
            session.result.figures.clear()
        repeat = ["romkit", "--config", str(folder / CONFIG)]
        finish(
            session.result,
            Run(config.task.name, name, folder, run_id or None, repeat, to_yaml(config)),
            tracker,
        )
    return session.result


def finish(result: Result, run: Run, tracker: Tracker | None) -> None:
    """Write a result, log it, and say where it is."""
    record: dict[str, Any] = write_outputs(result, run)
    where = {"report": str(run.folder / REPORT), "results": str(run.folder)}
    if record["model"]:
        where["model"] = record["model"]
    if tracker and run.id and tracker.try_log_record(run.id, record, run.folder):
        where["MLflow run"] = f"{run.id} in {tracker.uri}"
        where["to browse it"] = tracker.command("task=dashboard")
    print_table(result.summary, where)
    if result.failure:
        raise RomkitError(result.failure)


def output_folder(config: Config, name: str) -> Path:
    """The folder asked for, or a new one that no run of the same second shares."""
    return (
        config.output
        or config.workspace
        / "runs"
        / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}_{uuid4().hex[:6]}"
    )
