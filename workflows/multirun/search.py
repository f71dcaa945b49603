"""Searching the settings with one of Hydra's sweepers, such as Optuna's."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext

from romkit.errors import InputError, RomkitError
from romkit.storage.secrets import redact

from ..config.composition import Request
from ..config.jobs import Job
from ..hydra_job import value_of
from .outcome import Outcome

RunBatch = Callable[[Sequence[Sequence[str]]], list[tuple[Job, Outcome]]]


def search(request: Request, context: HydraContext, run_batch: RunBatch) -> None:
    """Let the sweeper propose jobs until it is content. `run_batch` runs them in its launcher's place."""
    master = deepcopy(request.master)
    name = f"hydra/sweeper={master.hydra.runtime.choices['hydra/sweeper']}"
    if master.hydra.sweeper.get("params"):
        master.hydra.sweeper.params = {}  # they are among the request's overrides
    try:
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=lambda _: None, config=master
        )
        for talker in ("optuna", "hydra_plugins"):  # the sweep says what they would
            logging.getLogger(talker).setLevel(logging.CRITICAL)
        owner = getattr(sweeper, "sweeper", sweeper)  # most plugins wrap their implementation
        if not hasattr(owner, "launcher"):
            raise InputError(
                f"{name} is not supported: it does not run its jobs through a launcher."
            )
        owner.launcher = _Launcher(run_batch)
        sweeper.sweep(request.overrides)
    except RomkitError:
        raise
    except Exception as error:
        cause = redact(" ".join(str(error).split()))[:400] or type(error).__name__
        raise RomkitError(f"{name} failed: {cause}") from error


@dataclass(frozen=True)
class _Launcher:
    run_batch: RunBatch

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        return [_answer(job, outcome) for job, outcome in self.run_batch(job_overrides)]


class _QuietReturn(JobReturn):
    return_value = property(value_of)


def _answer(job: Job, outcome: Outcome) -> JobReturn:
    """The job's objectives, or its failure. An objective that no job has ends the search."""
    try:
        if outcome.error:
            kind = InputError if outcome.is_bad_input else RomkitError
            failure = kind(
                f"The search stops, since job {job.name} failed. hydra.sweeper.max_failure_rate "
                "lets it go on."
            )
            return _QuietReturn(status=JobStatus.FAILED, _return_value=failure)
        values = [outcome.objective(name) for name in job.config.objective or ()]
    except InputError:
        raise
    except RomkitError as error:
        return _QuietReturn(status=JobStatus.FAILED, _return_value=error)
    answer = values[0] if len(values) == 1 else values
    return _QuietReturn(status=JobStatus.COMPLETED, _return_value=answer)
