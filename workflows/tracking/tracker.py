"""An MLflow experiment: opening runs in it, and links to its pages. Workers never log."""

import logging
import os
import re
import shlex
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from romkit.errors import InputError

from ..config.schema import Config, Tracking
from ..output.colours import colour
from . import views
from .database import artifacts_uri, creating, database_of, follow_move, own_uri, uri_of
from .leases import Lease, close_orphans, locked
from .records import LONGEST_TAG, first_line, log_params
from .runs import TrackedRun

PARENT_TAG = "mlflow.parentRunId"
JOB_TAG = "job"
_USUAL_PORT = 5000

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
    if (database := database_of(uri)) is None:
        return uri
    _, mark, options = uri.partition("?")
    return f"{uri_of(database)}{mark}{options}"


def is_server(uri: str) -> bool:
    """Whether it has a UI of its own, which `task=dashboard` need not start."""
    return uri.startswith(("http://", "https://"))


def child_tags(parent: str, number: int) -> dict[str, str]:
    """Those of a sweep's job. MLflow's own colours are random, and often alike."""
    return {PARENT_TAG: parent, JOB_TAG: str(number), "mlflow.runColor": colour(number)}


class Tracker(ExitStack):
    """An experiment on a tracking server or in a database. Runs that are left open end with it."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        for name, value in ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        self.uri = tracking_uri(config.tracking, config.workspace)
        self._name, self._workspace = config.tracking.experiment, config.workspace
        self._port = config.port
        self._wait_for_database = self.enter_context(creating(database_of(self.uri)))
        self._sender = self.enter_context(ThreadPoolExecutor(1, "romkit-mlflow"))

    def open(
        self,
        name: str,
        params: Mapping[str, Any],
        tags: Mapping[str, str],
        resume: str | None = None,
    ) -> TrackedRun:
        """A run that is RUNNING until it is closed.

        resume: a run to go on with, if this experiment has it.
        """
        lease = Lease(self._workspace)
        tags = {**tags, **lease.tags}
        try:
            info = self._resumed(resume, tags) or self._created(name, params, tags)
        except BaseException as error:
            lease.release()
            if not isinstance(error, Exception):
                raise
            raise InputError(
                f"Cannot log to MLflow at {self.uri}: {first_line(error)}\n"
                "Check tracking.uri and tracking.experiment, or set tracking.enabled=false."
            ) from error
        run = TrackedRun(self._client, info, self._sender, lease.release)
        return self.enter_context(run)

    def has_finished(self, run_id: str | None, parent: str) -> bool:
        """Whether this run is a child of that one, with all its results."""
        if (run := self._find(run_id)) is None:
            return False
        is_whole = run.info.status == "FINISHED" and "version.romkit" in run.data.tags
        return is_whole and run.data.tags.get(PARENT_TAG) == parent

    def run_link(self, run_id: str) -> str:
        """The address of a run's page."""
        return f"{self._runs_page}/{run_id}?{views.MODEL_TRAINING}"

    def charts_link(
        self, name: str = "romkit", parent: str | None = None, tags: Mapping[str, str] | None = None
    ) -> str:
        """The address of the errors against n: of the latest runs, or of this parent's children.

        tags: those of the parent's result, which say how its children are ranked.
        """
        key = parent or "romkit"
        view = views.saved_view(name, parent, tags or {})
        with suppress(Exception):  # with no right to write it, the page still shows the runs
            self._client.set_experiment_tag(self._experiment, views.TAG_PREFIX + key, view)
        return f"{self._runs_page}?{views.query(key)}"

    def command(self, *arguments: str) -> str:
        """A command line that reaches this same experiment."""
        words = ["romkit", *arguments]
        if self._workspace != Path("romkit-work").absolute():
            words.append(f"workspace={self._workspace}")
        if self.uri != own_uri(self._workspace):
            words.append(f"tracking.uri={self.uri}")
        if self._name != "romkit":
            words.append(f"tracking.experiment={self._name}")
        if self._port != _USUAL_PORT and "task=dashboard" in arguments:
            words.append(f"port={self._port}")
        return shlex.join(words)

    def has_experiment(self) -> bool:
        return self._client.get_experiment_by_name(self._name) is not None

    @property
    def _runs_page(self) -> str:
        site = f"http://127.0.0.1:{self._port}"
        if is_server(self.uri):
            site = re.sub(r"(?<=://)[^/]*@", "", self.uri).rstrip("/")  # with no password
        return f"{site}/#/experiments/{self._experiment}/runs"

    def _find(self, run_id: str | None) -> Any:
        """The run, if this experiment has it."""
        experiment = self._experiment
        with suppress(Exception):
            run = self._client.get_run(run_id)
            if (run.info.experiment_id, run.info.lifecycle_stage) == (experiment, "active"):
                return run
        return None

    def _resumed(self, run_id: str | None, tags: Mapping[str, str]) -> Any:
        if run_id is None or (run := self._find(run_id)) is None:
            return None
        for key in ("romkit.lease", "romkit.workspace"):
            self._client.set_tag(run_id, key, tags[key])
        if "error" in run.data.tags:
            self._client.delete_tag(run_id, "error")
        self._client.update_run(run_id, "RUNNING")
        return run.info

    def _created(self, name: str, params: Mapping[str, Any], tags: Mapping[str, str]) -> Any:
        short = {key: text[:LONGEST_TAG] for key, text in tags.items()}
        short["started"] = datetime.now(UTC).isoformat(" ", "milliseconds")  # see `views`
        run = self._client.create_run(self._experiment, tags=short, run_name=name[:240])
        log_params(self._client, run.info.run_id, params)
        return run.info

    @cached_property
    def _client(self) -> Any:
        from mlflow import MlflowClient

        # Now, since two threads that import pandas at once can each get half of it.
        import_module("mlflow.pyfunc")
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
                kind = {"mlflow.experimentKind": "custom_model_development"}
                return str(self._client.create_experiment(self._name, artifacts, kind))
            if experiment.lifecycle_stage == "deleted":
                raise InputError(
                    f"the experiment '{self._name}' was deleted; restore it, or name another."
                )
            close_orphans(self._client, experiment.experiment_id, self._workspace)
        return str(experiment.experiment_id)
