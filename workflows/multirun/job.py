"""One job of a sweep: in the sweep's own process, or wherever a launcher runs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ..config.jobs import Job, checked_job
from ..console import report_error, say
from ..criterion import OBJECTIVE_TAG
from ..hydra_job import within_job
from ..run import JobRun, Written
from ..services import Services, prepare_process, services_for
from ..tracking.tracker import JOB_TAG, is_server, tracking_uri
from .outcome import Outcome
from .resuming import finished_record, inputs_of, mark_begun, mark_finished


@dataclass(frozen=True)
class Membership:
    """What a job knows of its sweep.

    parent: the sweep's MLflow run.
    is_resumed: whether an earlier start may have finished the job.
    """

    varied_keys: Sequence[str]
    parent: str | None
    is_resumed: bool


Publisher = Callable[[Written, Callable[[], None]], None]
"""Publishes a run, now or later, and calls the function once its folder is complete."""


def run_member(
    job: Job, folder: Path, services: Services, sweep: Membership, publish: Publisher
) -> Outcome:
    """Run the job unless it is finished. Its failure is an outcome, so that the others go on."""
    running = JobRun(job, folder, services, sweep.parent)
    running.session.result.tags[JOB_TAG] = str(job.number)
    if job.config.objective:
        running.session.result.tags[OBJECTIVE_TAG] = job.config.objective[0]
    try:
        running.check()
        inputs = inputs_of(running.session)
        if sweep.is_resumed and (record := finished_record(folder, inputs)):
            say("It was finished before, from the same inputs, and is skipped.")
            return Outcome(folder, record, is_skipped=True)
        mark_begun(folder)
        written = running.work()
        outcome = Outcome(folder, written.record, is_logged=bool(written.tracked))
        written.announce(in_sweep=True)
        publish(
            written, (lambda: None) if written.failure else partial(mark_finished, folder, inputs)
        )
    except Exception as error:
        report_error(error)
        services.previous.forget("stores")  # so that the next job mends them, if they were at fault
        return Outcome(folder, is_logged=bool(running.session.tracked)).failed(error)
    if written.failure:
        report_error(written.failure)
        return outcome.failed(written.failure)
    return outcome


def run_elsewhere(sweep: Membership, settings: DictConfig) -> Outcome:
    """Hydra's task function under a launcher such as submitit. The job has its own workers.

    It logs only to a server. Several nodes cannot safely write one SQLite file, so the sweep's
    process then logs the job when it is back.
    """
    job = checked_job(settings, HydraConfig.get(), sweep.varied_keys)
    config = job.config
    prepare_process(config)
    is_tracked = is_server(tracking_uri(config.tracking, config.workspace))
    with services_for(config, is_tracked) as services:
        return within_job(lambda folder: run_member(job, folder, services, sweep, _publish_now))


def _publish_now(written: Written, when_complete: Callable[[], None]) -> None:
    written.publish(when_complete=when_complete)
