"""The life of one run: check, work, write the numbers, and then draw and log."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from romkit.errors import InputError, RomkitError

from .config.jobs import Job
from .config.settings import flatten, public_settings, to_yaml
from .console import log, messages, print_table, say
from .output.files import Run, write_numbers
from .output.ownership import CONFIG, REPORT, claim, seal
from .output.report import write_report
from .plots import Plot
from .result import Result
from .services import Services
from .session import Session
from .tracking.description import origin_tags
from .tracking.records import first_line
from .tracking.runs import TrackedRun
from .tracking.tracker import Tracker, child_tags, is_server


class JobRun:
    """One job on its way from settings to numbers in `folder`.

    parent: the MLflow run of its sweep.
    """

    def __init__(
        self, job: Job, folder: Path, services: Services, parent: str | None = None
    ) -> None:
        self.job, self.folder, self._services, self._parent = job, folder, services, parent
        self.session = Session(job.config, services.workers, folder, services.previous)
        self._task = import_module(f"{__package__}.tasks.{job.config.task.name}")
        self._plan: object = None

    def check(self) -> None:
        """Find bad input, before any worker starts."""
        with messages(self.session.result.notes):
            for note in self.job.notes:
                log.warning(note)
            self._plan = self._task.check(self.session)

    def work(self) -> "Written":
        """Do the task and write its numbers. Its MLflow run stays open, unless that fails."""
        config, session, tracker = self.job.config, self.session, self._services.tracker
        with messages(session.result.notes):
            settings = to_yaml(config)
            claim(self.folder, settings)
            if not session.stays_in_driver:
                session.workers.start()
            session.tracked = tracked = open_run(tracker, self.job, self.folder, self._parent)
            if tracker and tracked and not self._parent:
                log.info(f"Follow it in MLflow: {tracker.run_link(tracked.id)}")
            with closing_on_error(tracked):
                self._task.run(*(each for each in (session, self._plan) if each is not None))
                if not config.export.figures:
                    session.result.figures.clear()
                repeat = ["romkit", "--config", str(self.folder / CONFIG)]
                run = Run(config.task.name, self.job.name, self.folder, repeat, settings)
                return Written.of(session.result, run, tracker, tracked)


@dataclass(frozen=True)
class Written:
    """A run whose numbers are safe on disk. What is left needs no workers and no states.

    record: what its results.json holds.
    shown: its result, without the states and models.
    """

    run: Run
    record: dict[str, Any]
    shown: Result
    tracker: Tracker | None
    tracked: TrackedRun | None
    charts_link: str = ""

    @classmethod
    def of(
        cls, result: Result, run: Run, tracker: Tracker | None, tracked: TrackedRun | None
    ) -> "Written":
        """Write them."""
        run = replace(run, origin=origin_tags())
        if tracked:
            run = replace(run, id=tracked.id, started=tracked.started)
        record = write_numbers(result, run)
        shown = replace(result, fields={}, states={}, arrays={}, models={})
        return cls(run, record, shown, tracker, tracked)

    @property
    def pictures(self) -> dict[Path, Plot]:
        """Each figure, by the file that it is to become."""
        return {self.run.folder / f"{name}.png": plot for name, plot in self.shown.figures.items()}

    def publish(
        self,
        draw: Callable[[], None] | None = None,
        when_complete: Callable[[], None] = lambda: None,
    ) -> None:
        """Draw the figures, write the report, log it all, and end the MLflow run.

        draw: returns when the pictures are there. By default this process draws them.
        when_complete: is called as soon as the folder has all its files.
        """
        with closing_on_error(self.tracked):
            (draw or self._draw)()
            write_report(self.run.folder / REPORT, self.shown, self.record, self.run.settings)
            seal(self.run.folder)
            when_complete()
            if self.tracker and self.tracked:
                try_to_log(
                    self.tracker, self.tracked, self.record, self.run.folder, self.charts_link
                )
        if self.tracked:
            self.tracked.close(self.failure)

    @property
    def failure(self) -> Exception | None:
        """The error that the run ends with, though its results are written."""
        kind = InputError if self.shown.is_bad_input else RomkitError
        return kind(self.shown.failure) if self.shown.failure else None

    def announce(self, in_sweep: bool = False) -> None:
        """Print the summary, and where the results are."""
        where = {"report": str(self.run.folder / REPORT), "results": str(self.run.folder)}
        if self.record["model"]:
            where["model"] = self.record["model"]
        if self.tracker and self.tracked:
            where["MLflow run"] = f"{self.tracked.id} in {self.tracker.uri}"
            if not (in_sweep or is_server(self.tracker.uri)):
                where["to browse it"] = self.tracker.command("task=dashboard")
            where["its page"] = self.tracker.run_link(self.tracked.id)
            if self.run.task == "sweep":
                where["its jobs' charts"] = self.charts_link
        with messages([]):
            print_table(self.record["summary"], where)

    def _draw(self) -> None:
        for path, plot in self.pictures.items():
            from .output.figures import draw  # Matplotlib is slow to import

            draw(plot, path)


def run_alone(job: Job, folder: Path, services: Services) -> None:
    """A run that is no part of a sweep."""
    running = JobRun(job, folder, services)
    running.check()
    written = running.work()
    if services.tracker:
        written = replace(written, charts_link=services.tracker.charts_link())
    written.publish()
    written.announce()
    if written.failure:
        raise written.failure


def open_run(
    tracker: Tracker | None, job: Job, folder: Path, parent: str | None
) -> TrackedRun | None:
    """The job's MLflow run. In a sweep that is under way, the results matter more than their log."""
    if tracker is None:
        return None
    tags = run_tags(job.config.task.name, folder, " ".join(job.overrides))
    if parent:
        tags |= child_tags(parent, job.number)
    try:
        return tracker.open(job.name, flatten(public_settings(job.config)), tags)
    except InputError:
        if parent is None:
            raise
    say("Note: MLflow does not answer, so this job is not logged: see task=log.")
    return None


def run_tags(task: str, folder: Path, overrides: str) -> dict[str, str]:
    return {"task": task, "output": str(folder), "overrides": overrides} | origin_tags()


def try_to_log(
    tracker: Tracker,
    tracked: TrackedRun,
    record: Mapping[str, Any],
    folder: Path,
    charts_link: str = "",
) -> None:
    """A failure to log costs no results."""
    try:
        notes = tracked.log(record, folder, charts_link)
    except Exception as error:
        later = tracker.command("task=log", f"input={folder}")
        notes = [
            f"Logging to MLflow failed: {first_line(error)}\n"
            f"The results are written. Log them later with: {later}"
        ]
    for note in notes:
        say(f"Note: {note}")


@contextmanager
def closing_on_error(tracked: TrackedRun | None) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if tracked:
            tracked.close(error)
        raise
