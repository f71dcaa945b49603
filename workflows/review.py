"""The two tasks that are about earlier runs: opening MLflow's UI, and logging a run late."""

import os
import socket
import sys

import yaml

from romkit.errors import InputError
from romkit.io.files import reading

from .config.schema import Config
from .config.settings import flatten
from .console import log
from .output.files import CONFIG, read_record, write_record
from .tracking.database import artifacts_uri, database_of, follow_move, own_uri
from .tracking.tracker import ENVIRONMENT, Tracker, tracking_uri


def dashboard(config: Config) -> None:
    """Become MLflow's server."""
    uri, port = tracking_uri(config.tracking, config.workspace), config.port
    if uri.startswith(("http://", "https://")):
        log.info(f"The runs are on a server, which has its own UI: {uri}")
        return
    if (database := database_of(uri)) and not database.exists():
        raise InputError(f"There are no runs at {uri} yet. Run a task first, or set workspace.")
    if uri == own_uri(config.workspace):
        follow_move(config.workspace)
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            raise InputError(f"The port {port} is in use: choose another, as in port={port + 1}.")
    log.info(f"MLflow's UI will be at http://127.0.0.1:{port} in a few seconds. Ctrl-C ends it.")
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}"]
    command += ["--workers=1", "--no-serve-artifacts"]
    command += [f"--default-artifact-root={artifacts_uri(config.workspace)}"]
    # In the environment, where `ps` does not show a password.
    own = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    os.execve(sys.executable, command, ENVIRONMENT | dict(os.environ) | own)


def log_late(config: Config) -> None:
    """Log a run's folder: into its own MLflow run if that can be found, and else into a new one."""
    if (folder := config.input) is None:
        raise InputError("task=log needs input=FOLDER, the folder of a run.")
    folder = folder.parent if folder.is_file() else folder
    record, params = read_record(folder), {}
    if CONFIG in record["files"]:
        with reading(folder / CONFIG, "a run's settings"):
            params = flatten(yaml.safe_load((folder / CONFIG).read_text("utf-8")))
    tags = {"task": record["task"], "output": str(folder)}
    with (
        Tracker(config.tracking, config.workspace) as tracker,
        tracker.run(record["name"], params, tags, resume=record["run_id"]) as run_id,
    ):
        assert run_id is not None
        write_record(record | {"run_id": run_id}, folder)
        tracker.log(run_id, record, folder)
    log.info(f"Logged as the MLflow run {run_id} in {tracker.uri}")
