"""The two tasks that are about earlier runs: opening MLflow's UI, and logging a run late."""

import json
import os
import socket
import sys

import yaml

from romkit.errors import InputError
from romkit.io.files import existing, reading

from .composition import flatten
from .config import Config
from .console import log
from .outputs import CONFIG, RESULTS, write_record
from .tracking import ENVIRONMENT, Tracker, tracking_uri


def dashboard(config: Config) -> None:
    """Become MLflow's server."""
    uri = tracking_uri(config.tracking, config.workspace)
    if uri.startswith(("http://", "https://")):
        log.info(f"The runs are on a server, which has its own UI: {uri}")
        return
    if uri.startswith("sqlite:///") and not os.path.exists(uri.removeprefix("sqlite:///")):
        raise InputError(f"There are no runs at {uri} yet. Run a task first, or set workspace.")
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", config.port)) == 0:
            raise InputError(
                f"The port {config.port} is in use: choose another, as in port={config.port + 1}."
            )
    log.info(
        f"MLflow's UI will be at http://127.0.0.1:{config.port} in a few seconds. Ctrl-C ends it."
    )
    server = [
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        str(config.port),
        "--workers",
        "1",
        "--no-serve-artifacts",
    ]
    server += ["--default-artifact-root", (config.workspace / "artifacts").as_uri()]
    # In the environment, where `ps` does not show a password.
    environment = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    os.execve(
        sys.executable,
        [sys.executable, "-m", "mlflow", *server],
        ENVIRONMENT | dict(os.environ) | environment,
    )


def log_late(config: Config) -> None:
    """Log a run's folder: into its own MLflow run if that can be found, and else into a new one."""
    if config.input is None:
        raise InputError("task=log needs input=FOLDER, the folder of a run.")
    folder = config.input
    with reading(folder, "a run's folder"):
        record = json.loads(existing(folder / RESULTS).read_text("utf-8"))
        saved = (
            yaml.safe_load((folder / CONFIG).read_text("utf-8"))
            if CONFIG in record["files"]
            else {}
        )
    with Tracker(config.tracking, config.workspace) as tracker:
        tags = {"task": record["task"], "output": str(folder)}
        with tracker.run(record["name"], flatten(saved), tags, resume=record["run_id"]) as run_id:
            write_record(record | {"run_id": run_id}, folder)
            tracker.log_record(run_id, record, folder)
    log.info(f"Logged as the MLflow run {run_id} in {tracker.uri}")
