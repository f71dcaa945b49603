"""A sweep from its start to its comparison. Hydra's sweeper proposes jobs, and its launcher may run them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext

from romkit.errors import ClusterError, InputError, RomkitError

from ..config.composition import Composed, Request
from ..config.jobs import Job, is_elsewhere
from ..config.overrides import overrides_in
from ..config.relevance import BUILDING
from ..config.showing import hydra_settings
from ..console import counted, messages, report_error, say
from ..hydra_job import as_hydra_job, value_of
from ..output.files import Run, write_record
from ..output.ownership import SEARCH_RESULTS, SWEEP_SETTINGS, claim, reserve, write_own
from ..run import Written, open_run, run_tags, try_to_log
from ..services import Services
from ..tracking.runs import TrackedRun
from .checks import require_compatible
from .comparison import compare
from .job import Membership, run_elsewhere, run_member
from .outcome import Outcome
from .publishing import Backstage
from .resuming import Unfinished
from .search import search


def run_sweep(request: Request, context: HydraContext, services: Services) -> None:
    """Run every job, whatever becomes of the others, and compare them."""
    with Unfinished(request) as unfinished, Backstage() as backstage:
        if unfinished.folder:
            say(f"Going on with the unfinished sweep in {unfinished.folder}.")
            request.move_to(unfinished.folder)
        sweep = Sweep(request, context, services, backstage)
        sweep.begin(unfinished)
        context.callbacks.on_multirun_start(request.master, config_name=request.sources.name)
        stop = None
        try:
            if request.is_search:
                search(request, context, sweep.run_batch)
            else:
                sweep.run_grid()
        except RomkitError as error:  # what was found until then is still worth comparing
            if not sweep.outcomes:
                raise
            stop = error
        written = sweep.end(stop)
        context.callbacks.on_multirun_end(request.master, config_name=request.sources.name)
        if written.failure:
            raise written.failure
        unfinished.end()


class Sweep:
    """Its folder, its MLflow run, and the `outcomes` of its `jobs` so far."""

    def __init__(
        self, request: Request, context: HydraContext, services: Services, backstage: Backstage
    ) -> None:
        self._request, self._context, self._services = request, context, services
        self._backstage = backstage
        self._is_elsewhere = is_elsewhere(request.master.hydra)
        kind = "search" if request.is_search else "sweep"
        self._name = f"{kind} over {', '.join(request.varied_keys) or 'one job'}"
        self._parent: TrackedRun | None = None
        self._membership = Membership(request.varied_keys, None, False)
        self._composed: list[Composed] = []
        self.outcomes: list[Outcome] = []

    @property
    def jobs(self) -> list[Job]:
        return [job for job, _ in self._composed]

    @property
    def _count(self) -> int | None:
        """How many jobs there will be, if that is known."""
        request = self._request
        return (
            request.master.hydra.sweeper.get("n_trials") if request.is_search else len(request.jobs)
        )

    def begin(self, unfinished: Unfinished) -> None:
        """Claim the folder, and open the MLflow run, or those of an earlier start."""
        request, tracker = self._request, self._services.tracker
        with messages([]):
            claim(request.folder, is_resumed=bool(unfinished.folder))
        settings = yaml.safe_dump({"hydra": hydra_settings(request.master)}, sort_keys=False)
        write_own(request.folder, SWEEP_SETTINGS, settings)
        if request.is_search:
            reserve(request.folder, [SEARCH_RESULTS])
        if not self._is_elsewhere and request.jobs[0].config.task.name in BUILDING:
            self._services.workers.start()  # they come while MLflow loads
        if tracker:
            tags = run_tags("sweep", request.folder, " ".join(request.command))
            self._parent = tracker.open(self._name, {"jobs": self._count}, tags, unfinished.run_id)
            say(f"Follow it in MLflow: {tracker.run_link(self._parent.id)}")
        parent = self._parent.id if self._parent else None
        self._membership = Membership(request.varied_keys, parent, bool(unfinished.folder))
        unfinished.begin(request.folder, parent)

    def run_grid(self) -> None:
        """The jobs of Hydra's basic sweeper, which are all known from the start."""
        jobs = self._request.composed
        size = self._request.master.hydra.sweeper.max_batch_size or len(jobs)
        size = size if size > 0 else len(jobs)
        for start in range(0, len(jobs), size):
            self._run(jobs[start : start + size])

    def run_batch(self, overrides: Sequence[Sequence[str]]) -> list[tuple[Job, Outcome]]:
        """The jobs that a search proposes next. All are checked before one of them starts."""
        first = len(self.outcomes)
        batch = [self._request.compose(each, first + index) for index, each in enumerate(overrides)]
        require_compatible([*self._composed, *batch])
        self._run(batch)
        return list(zip(self.jobs[first:], self.outcomes[first:], strict=True))

    def end(self, stop: RomkitError | None) -> Written:
        """Write, log and print the comparison. `stop` is what ended the sweep early."""
        request, tracker, backstage = self._request, self._services.tracker, self._backstage
        backstage.catch_up()
        for index, outcome in enumerate(self.outcomes):
            if error := backstage.errors.get(outcome.folder):
                report_error(error)
                self.outcomes[index] = outcome.failed(error)
        result = compare(self.jobs, self.outcomes, request)
        if stop:
            result.failure, result.is_bad_input = str(stop), isinstance(stop, InputError)
        say(f"\nThe {self._name}")
        run = Run("sweep", self._name, request.folder, ["romkit", "-m", *request.command])
        run = replace(run, jobs=[each.folder for each in self.outcomes if each.record])
        with messages(result.notes):
            written = Written.of(result, run, tracker, self._parent)
        if tracker and self._parent:
            link = tracker.charts_link(self._name, self._parent.id, result.tags)
            written = replace(written, charts_link=link)
        written.publish(backstage.drawers.start(written.pictures))
        written.announce()
        return written

    def _run(self, batch: Sequence[Composed]) -> None:
        if self._is_elsewhere:
            for composed, outcome in zip(batch, self._launch(batch), strict=True):
                self._book(composed, outcome)
                self._tell(composed[0], outcome)
            return
        for job, settings in batch:
            say(self._heading(job))
            returned = as_hydra_job(partial(self._run_here, job), settings, self._context)
            self._book((job, settings), value_of(returned))

    def _run_here(self, job: Job, folder: Path) -> Outcome:
        return run_member(job, folder, self._services, self._membership, self._backstage.publish)

    def _launch(self, batch: Sequence[Composed]) -> list[Outcome]:
        """Hand the jobs to the launcher, and wait for them."""
        master = self._request.master
        name = master.hydra.runtime.choices["hydra/launcher"]
        say(f"Waiting for {counted(len(batch), 'job')} of {name}, in {self._request.folder}.")
        overrides = [overrides_in(settings.hydra, "task") for _, settings in batch]
        try:
            launcher = Plugins.instance().instantiate_launcher(
                self._context, partial(run_elsewhere, self._membership), master
            )
            returns = launcher.launch(overrides, initial_job_idx=batch[0][0].number)
        except Exception as error:  # such as a job that ran out of time or memory
            raise ClusterError(
                f"hydra/launcher={name} failed: {str(error).strip()[-1500:]}\n"
                "Finished jobs are kept: run the same command to go on."
            ) from error
        return [
            self._returned(each, settings)
            for each, (_, settings) in zip(returns, batch, strict=True)
        ]

    @staticmethod
    def _returned(returned: JobReturn, settings: Any) -> Outcome:
        try:
            outcome: Outcome = value_of(returned)
        except Exception as error:
            return Outcome(Path(settings.hydra.runtime.output_dir)).failed(error)
        return outcome

    def _book(self, composed: Composed, outcome: Outcome) -> None:
        self._composed.append(composed)
        self.outcomes.append(outcome)
        if self._parent:
            self._log_late(composed[0], outcome, self._parent.id)
            failed = sum(bool(each.error) for each in self.outcomes)
            counts = {
                "progress/jobs_done": len(self.outcomes) - failed,
                "progress/jobs_failed": failed,
            }
            self._parent.report_counts(counts, len(self.outcomes))

    def _log_late(self, job: Job, outcome: Outcome, parent: str) -> None:
        """Give a job its run, if it ran elsewhere, was stopped while logging, or had bad input."""
        tracker, record = self._services.tracker, outcome.record
        assert tracker is not None
        if outcome.is_logged or (record and tracker.has_finished(record["run_id"], parent)):
            return
        if (tracked := open_run(tracker, job, outcome.folder, parent)) is None:
            return
        if record:
            write_record(record | {"run_id": tracked.id}, outcome.folder)
            try_to_log(tracker, tracked, record, outcome.folder)
        tracked.close(RomkitError(outcome.error) if outcome.error else None)

    def _heading(self, job: Job) -> str:
        """With the number that its folder, the tables and MLflow give it."""
        of_all = f" (0 to {self._count - 1})" if self._count else ""
        return f"\nJob {job.number}{of_all}: {job.name}"

    def _tell(self, job: Job, outcome: Outcome) -> None:
        """A job that ran elsewhere has printed into the launcher's log."""
        status = "was finished before" if outcome.is_skipped else "done"
        say(f"{self._heading(job)}\n{outcome.error or f'{status}, in {outcome.folder}'}")
