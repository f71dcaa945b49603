"""MLflow. Only the driver logs, and it logs what a run's folder holds."""

import logging
import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from romkit.errors import InputError
from romkit.storage.secrets import redact

from ..config.schema import Tracking
from ..console import log
from .database import artifacts_uri, creating, database_of, follow_move, own_uri
from .leases import Leases, locked
from .records import first_line, log_params, log_record

PARENT_TAG = "mlflow.parentRunId"

ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # MLflow's own retries take minutes to notice that a server is gone.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


def tracking_uri(settings: Tracking, workspace: Path) -> str:
    """Where the runs are logged; a database by its absolute path."""
    uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or own_uri(workspace)
    database = database_of(uri)
    return uri if database is None else f"sqlite:///{database}"


class Tracker(ExitStack):
    """An experiment on a tracking server or in a database."""

    def __init__(self, settings: Tracking, workspace: Path) -> None:
        super().__init__()
        for name, value in ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        self.uri = tracking_uri(settings, workspace)
        self._name, self._workspace, self._leases = (
            settings.experiment,
            workspace,
            Leases(workspace),
        )
        self._wait_for_database = self.enter_context(creating(database_of(self.uri)))

    @contextmanager
    def run(
        self,
        name: str,
        params: Mapping[str, Any],
        tags: Mapping[str, str],
        resume: str | None = None,
    ) -> Iterator[str | None]:
        """An MLflow run that ends as FINISHED, FAILED or KILLED, as the block does.

        resume: a run to go on with, if this experiment has it.
        """
        with self._leases.held() as lease:
            run_id, status = self._open(name, params, {**tags, **lease}, resume), "FAILED"
            try:
                yield run_id
                status = "FINISHED"
            except KeyboardInterrupt:
                status = "KILLED"
                raise
            except Exception as error:
                with suppress(Exception):
                    self._client.set_tag(run_id, "error", redact(str(error))[:4000])
                raise
            finally:
                with suppress(Exception):  # if the server is gone, the next run closes this one
                    self._client.set_terminated(run_id, status)

    def log(self, run_id: str, record: Mapping[str, Any], folder: Path) -> None:
        """Log a results.json, and the files that it lists."""
        log_record(self._client, run_id, record, folder)

    def try_to_log(self, run_id: str, record: Mapping[str, Any], folder: Path) -> bool:
        """As `log`, but a failure costs no results."""
        try:
            self.log(run_id, record, folder)
        except Exception as error:
            log.warning(
                f"Logging to MLflow failed: {first_line(error)}\nThe results are written. Log them "
                f"later with: {self.command('task=log', f'input={folder}')}"
            )
            return False
        return True

    def command(self, *arguments: str) -> str:
        """A command line that reaches this same experiment."""
        words = ["romkit", *arguments]
        if self._workspace != Path("romkit-work").absolute():
            words.append(f"workspace={self._workspace}")
        if self.uri != own_uri(self._workspace):
            words.append(f"tracking.uri={self.uri}")
        if self._name != "romkit":
            words.append(f"tracking.experiment={self._name}")
        return shlex.join(words)

    def _open(
        self, name: str, params: Mapping[str, Any], tags: Mapping[str, str], resume: str | None
    ) -> str | None:
        try:
            experiment = self._experiment
            with suppress(Exception):
                if resume and self._client.get_run(resume).info.experiment_id == experiment:
                    return resume
            run_id = self._client.create_run(experiment, tags=tags, run_name=name[:240]).info.run_id
            log_params(self._client, run_id, params)
        except Exception as error:
            if PARENT_TAG in tags:  # the sweep is under way, and its results matter more
                log.warning("MLflow does not answer, so this job is not logged: see task=log.")
                return None
            raise InputError(
                f"Cannot log to MLflow at {self.uri}: {first_line(error)}\n"
                "Check tracking.uri and tracking.experiment, or set tracking.enabled=false."
            ) from error
        return str(run_id)

    @cached_property
    def _client(self) -> Any:
        from mlflow import MlflowClient

        logging.getLogger("urllib3").setLevel(logging.ERROR)
        self._wait_for_database()
        if self.uri == own_uri(self._workspace):
            follow_move(self._workspace)
        return MlflowClient(self.uri)

    @cached_property
    def _experiment(self) -> str:
        with locked(self._workspace / "mlflow.lock"):  # two runs would both create the experiment
            experiment = self._client.get_experiment_by_name(self._name)
            if experiment is None:
                served = self.uri.startswith(("http", "databricks"))
                artifacts = None if served else artifacts_uri(self._workspace)
                kind = {"mlflow.experimentKind": "custom_model_development"}  # the UI opens on runs
                return str(self._client.create_experiment(self._name, artifacts, kind))
            if experiment.lifecycle_stage == "deleted":
                raise InputError(
                    f"the experiment '{self._name}' was deleted; restore it, or name another."
                )
            self._leases.close_orphans(self._client, experiment.experiment_id)
        return str(experiment.experiment_id)
