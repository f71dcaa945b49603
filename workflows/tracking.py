"""MLflow. Only the driver logs, and it logs what a run's folder holds."""

import fcntl
import logging
import math
import os
import re
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

from romkit.errors import InputError
from romkit.location import redact

from .config import Tracking
from .console import log
from .database import creating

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
    uri = (
        settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{workspace}/mlflow.db"
    )
    if uri.startswith("sqlite:///"):
        return f"sqlite:///{Path(uri.removeprefix('sqlite:///')).absolute()}"
    return uri


class Tracker(ExitStack):
    """An experiment on a tracking server or in a database."""

    def __init__(self, settings: Tracking, workspace: Path) -> None:
        super().__init__()
        for name, value in ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        self.uri = tracking_uri(settings, workspace)
        self._wait_for_database: Callable[[], object] = lambda: None
        if self.uri.startswith("sqlite:///"):
            database = Path(self.uri.removeprefix("sqlite:///"))
            self._wait_for_database = self.enter_context(creating(database))
        self._name, self._workspace = settings.experiment, workspace

    @contextmanager
    def run(
        self,
        name: str,
        params: Mapping[str, Any],
        tags: Mapping[str, str],
        resume: str | None = None,
    ) -> Iterator[str]:
        """An MLflow run that ends as FINISHED, FAILED or KILLED, as the block does.

        resume: a run to go on with, if it exists.
        """
        with self._lease() as lease:
            try:
                experiment, run_id = self._experiment, ""
                with suppress(Exception):
                    run_id = self._client.get_run(resume).info.run_id if resume else ""
                tags = {**tags, "romkit.lease": lease, "romkit.workspace": str(self._workspace)}
                if not run_id:
                    run_id = self._client.create_run(
                        experiment, tags=tags, run_name=name[:240]
                    ).info.run_id
                    self._log_params(run_id, params)
            except Exception as error:
                if "mlflow.parentRunId" not in tags:
                    raise InputError(
                        f"Cannot log to MLflow at {self.uri}: {_first_line(error)}\n"
                        "Check tracking.uri and tracking.experiment, or set tracking.enabled=false."
                    ) from error
                log.warning("MLflow does not answer, so this job is not logged: see task=log.")
                run_id = ""  # the sweep is under way, and its results matter more
            status = "FAILED"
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

    def command(self, *arguments: str) -> str:
        """A command line that reaches this same experiment."""
        settings = {
            f"workspace={self._workspace}": self._workspace != Path("romkit-work").absolute(),
            f"tracking.uri={self.uri}": self.uri != f"sqlite:///{self._workspace}/mlflow.db",
            f"tracking.experiment={self._name}": self._name != "romkit",
        }
        return shlex.join(
            ["romkit", *arguments, *(each for each, differs in settings.items() if differs)]
        )

    def log_record(self, run_id: str, record: Mapping[str, Any], folder: Path) -> None:
        """Log a results.json, and the files that it lists."""
        from mlflow.entities import Metric, RunTag

        points = [(name, value, 0) for name, value in record["values"].items()]
        for name, curve in record["curves"].items():
            for n, value in zip(curve["n"], curve["value"], strict=True):
                points.append((name, value, n))
                if value and value > 0 and not name.endswith("/pick"):  # MLflow's charts are linear
                    points.append((f"log10/{name}", math.log10(value), n))
        now = int(time.time() * 1000)
        metrics = [
            Metric(_key(name), value, now, n)
            for name, value, n in points
            if value is not None and math.isfinite(value)
        ]
        tags = record["tags"] | {
            f"version.{name}": each for name, each in record["versions"].items()
        }
        tags |= {f"store.{role}": path for role, path in record["stores"].items()}
        self._client.log_batch(
            run_id, metrics, tags=[RunTag(_key(key), text[:4000]) for key, text in tags.items()]
        )
        for name in record["files"]:
            self._client.log_artifact(run_id, str(folder / name))
        for name in record["models"]:
            from mlflow.pyfunc import save_model

            with TemporaryDirectory(dir=folder) as draft:
                # A loader module and the model's own folder: nothing is pickled.
                save_model(
                    f"{draft}/model",
                    loader_module=f"{__package__}.pyfunc",
                    data_path=str(folder / f"{name}.zarr"),
                    pip_requirements=["numpy", "scipy"],
                )
                self._client.log_artifacts(run_id, f"{draft}/model", name)

    def try_log_record(self, run_id: str, record: Mapping[str, Any], folder: Path) -> bool:
        """As `log_record`, but a failure costs no results."""
        try:
            self.log_record(run_id, record, folder)
        except Exception as error:
            log.warning(
                f"Logging to MLflow failed: {_first_line(error)}\nThe results are written. Log them "
                f"later with: {self.command('task=log', f'input={folder}')}"
            )
            return False
        return True

    @cached_property
    def _client(self) -> Any:
        from mlflow import MlflowClient

        logging.getLogger("urllib3").setLevel(logging.ERROR)
        self._wait_for_database()
        return MlflowClient(self.uri)

    @cached_property
    def _experiment(self) -> str:
        with (self._workspace / "mlflow.lock").open("w") as lock:
            _lock(lock, wait=True)  # two runs would both create the experiment
            experiment = self._client.get_experiment_by_name(self._name)
            if experiment is None:
                served = self.uri.startswith(("http", "databricks"))
                artifacts = None if served else (self._workspace / "artifacts").as_uri()
                kind = {"mlflow.experimentKind": "custom_model_development"}  # the UI opens on runs
                return str(self._client.create_experiment(self._name, artifacts, kind))
            if experiment.lifecycle_stage == "deleted":
                raise InputError(
                    f"the experiment '{self._name}' was deleted; restore it, or name another."
                )
            inside = self.uri == f"sqlite:///{self._workspace}/mlflow.db"
            if inside and not experiment.artifact_location.startswith(self._workspace.as_uri()):
                log.warning(
                    "This workspace has moved, but MLflow keeps its files in "
                    f"{experiment.artifact_location}. Name a new tracking.experiment to keep them here."
                )
            self._close_orphans(experiment.experiment_id)
        return str(experiment.experiment_id)

    def _log_params(self, run_id: str, params: Mapping[str, Any]) -> None:
        from mlflow.entities import Param

        entries = {_key(key): redact(str(value))[:6000] for key, value in params.items()}
        self._client.log_batch(run_id, params=[Param(*entry) for entry in entries.items()])

    @contextmanager
    def _lease(self) -> Iterator[str]:
        """A locked file that shows the run is alive: even SIGKILL releases it."""
        path = self._workspace / "running" / uuid4().hex
        path.parent.mkdir(exist_ok=True)
        try:
            with path.open("w") as file:
                _lock(file, wait=True)
                yield path.name
        finally:
            path.unlink(missing_ok=True)

    def _close_orphans(self, experiment: str) -> None:
        for run in self._client.search_runs([experiment], "attributes.status = 'RUNNING'"):
            tags = run.data.tags
            if tags.get("romkit.workspace") == str(self._workspace):
                lease = self._workspace / "running" / Path(tags["romkit.lease"]).name
                with lease.open("a") as file:
                    if (
                        _lock(file, wait=False)
                        and self._client.get_run(run.info.run_id).info.status == "RUNNING"
                    ):
                        self._client.set_terminated(run.info.run_id, "KILLED")
                        lease.unlink(missing_ok=True)


def _lock(file: Any, wait: bool) -> bool:
    """Whether the lock was taken. Some cluster file systems have none to give."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True


def _key(name: str) -> str:
    """A name within MLflow's limits; other characters are spelled by their code."""
    return re.sub(r"[^\w\-. /]|(?<=[./])[./]", lambda found: f"_{ord(found[0]):x}_", name)[:250]


def _first_line(error: Exception) -> str:
    return redact(str(error).strip().partition("\n")[0][:300])
