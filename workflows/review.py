"""The two tasks that are about earlier runs: opening MLflow's UI, and logging a run late."""

import os
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from romkit.errors import InputError
from romkit.io.files import reading

from .config.schema import Config
from .config.settings import flatten
from .console import log
from .output.files import read_record, write_record
from .output.ownership import CONFIG, RESULTS
from .tracking.database import artifacts_uri, database_of, is_created
from .tracking.tracker import ENVIRONMENT, JOB_TAG, Tracker, child_tags, is_server, tracking_uri
from .tracking.views import MODEL_TRAINING


def dashboard(config: Config) -> None:
    """Become MLflow's server."""
    uri, port = tracking_uri(config.tracking, config.workspace), config.port
    if is_server(uri):
        log.info(f"The runs are on a server, which has its own UI: {_charts_link(config) or uri}")
        return
    if (database := database_of(uri)) and not is_created(database):
        raise InputError(f"There are no runs at {uri} yet. Run a task first, or set workspace.")
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            raise InputError(f"The port {port} is in use: choose another, as in port={port + 1}.")
    link = _charts_link(config) or f"http://127.0.0.1:{port}/#/experiments?{MODEL_TRAINING}"
    log.info(f"MLflow's UI will be here in a few seconds. Ctrl-C ends it.\n{link}")
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}"]
    command += ["--workers=1", "--no-serve-artifacts"]
    command += [f"--default-artifact-root={artifacts_uri(config.workspace)}"]
    # In the environment, where `ps` does not show a password.
    own = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    os.execve(sys.executable, command, ENVIRONMENT | dict(os.environ) | own)


def log_late(config: Config) -> None:
    """Log the folder of a run, or of a sweep with its jobs."""
    if (folder := config.input) is None:
        raise InputError("task=log needs input=FOLDER, the folder of a run.")
    folder = folder.parent if folder.is_file() else folder
    record = read_record(folder)
    with Tracker(config) as tracker:
        run_id = _log_folder(tracker, folder, {})
        for place, job in enumerate(_jobs_of(record, folder)):
            # Release 0.2 keeps a job's number only as its folder's usual name.
            usual = job.name if job.name.isdecimal() else place
            number = int(read_record(job)["tags"].get(JOB_TAG, usual))
            _log_folder(tracker, job, child_tags(run_id, number))
        log.info(f"Logged as the MLflow run {run_id} in {tracker.uri}\n{tracker.run_link(run_id)}")


def _log_folder(tracker: Tracker, folder: Path, tags: Mapping[str, str]) -> str:
    """Into its own MLflow run if that can be found, and else into a new one, whose id it returns."""
    record, params = read_record(folder), {}
    if CONFIG in record["files"]:
        with reading(folder / CONFIG, "a run's settings"):
            params = flatten(yaml.safe_load((folder / CONFIG).read_text("utf-8")))
    tags = {"task": record["task"], "output": str(folder), **record.get("origin", {}), **tags}
    with tracker.open(record["name"], params, tags, resume=record["run_id"]) as run:
        write_record(record | {"run_id": run.id}, folder)
        if record["task"] == "sweep":
            link = tracker.charts_link(record["name"], run.id, record["tags"])
        else:
            link = tracker.charts_link()
        for note in run.log(record, folder, link):
            log.warning(note)
    return run.id


def _jobs_of(record: Mapping[str, Any], folder: Path) -> list[Path]:
    """The folders of a sweep's jobs. Release 0.1 does not list them, but numbers them."""
    count = sum(record["values"].get(f"jobs/{state}", 0) for state in ("done", "failed"))
    names = record.get("jobs", map(str, range(count)))
    return [folder / name for name in names if (folder / name / RESULTS).exists()]


def _charts_link(config: Config) -> str | None:
    """That of the experiment's runs, if it has any and can be reached."""
    with Tracker(config) as tracker, suppress(Exception):
        return tracker.charts_link() if tracker.has_experiment() else None
    return None
