"""The life of one run: check, start, work, write, log."""

from contextlib import ExitStack
from datetime import datetime
from importlib import import_module
from pathlib import Path
from uuid import uuid4

from romkit.errors import RomkitError

from .cluster.workers import Workers
from .config.composition import Job
from .config.relevance import unused_settings
from .config.schema import Config
from .config.settings import flatten, public_settings, to_yaml
from .console import log, messages, print_table
from .output.files import CONFIG, REPORT, Run, claim, write_outputs
from .result import Result
from .session import Session
from .tracking.tracker import PARENT_TAG, Tracker


def run_job(
    job: Job, workers: Workers, tracker: Tracker | None, folder: Path, parent: str | None = None
) -> Result:
    """Run one task into `folder`."""
    config, session, run_id = job.config, Session(job.config, workers, folder), None
    task = import_module(f"{__package__}.tasks.{config.task.name}")
    params, settings = flatten(public_settings(config)), to_yaml(config)
    tags = {"task": config.task.name, "output": str(folder), "overrides": " ".join(job.overrides)}
    with messages(session.result.notes), ExitStack() as stack:
        if tracker and parent:  # in a sweep, even a job with bad input leaves a run that says so
            run_id = stack.enter_context(tracker.run(job.name, params, tags | {PARENT_TAG: parent}))
        for note in unused_settings(config.task.name, job.overrides):
            log.warning(note)
        plan = task.check(session)
        claim(folder, settings)
        if not session.stays_in_driver:
            workers.start()
        if tracker and not parent:
            run_id = stack.enter_context(tracker.run(job.name, params, tags))

        if plan is None:
            task.run(session)
        else:
            task.run(session, plan)
        if not config.export.figures:
            session.result.figures.clear()
        repeat = ["romkit", "--config", str(folder / CONFIG)]
        run = Run(config.task.name, job.name, folder, run_id, repeat, settings)
        finish(session.result, run, tracker)
    return session.result


def finish(result: Result, run: Run, tracker: Tracker | None) -> None:
    """Write a result, log it, and say where it is."""
    record = write_outputs(result, run)
    where = {"report": str(run.folder / REPORT), "results": str(run.folder)}
    if record["model"]:
        where["model"] = record["model"]
    if tracker and run.id and tracker.try_to_log(run.id, record, run.folder):
        where["MLflow run"] = f"{run.id} in {tracker.uri}"
        where["to browse it"] = tracker.command("task=dashboard")
    print_table(result.summary, where)
    if result.failure:
        raise RomkitError(result.failure)


def output_folder(config: Config, name: str) -> Path:
    """The folder asked for, or a new one that no run of the same second shares."""
    new = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}_{uuid4().hex[:6]}"
    return config.output or config.workspace / "runs" / new
