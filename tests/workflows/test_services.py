"""Real servers on loopback: a Dask scheduler, S3 and MLflow."""

import json
import os
import shutil
import sys
import urllib.request
from pathlib import Path

import pytest
from mlflow import MlflowClient

from processes import free_port, same_curves, until

BIN = Path(sys.executable).parent
SMALL = (
    "task=widths",
    "problem=transport",
    "problem.resolution=50",
    "train.size=40",
    "test.size=0",
    "basis.size=4",
)


def test_an_existing_cluster_over_tls_and_workers_that_are_unfit(command, tmp_path):
    from distributed import Client, LocalCluster, Security

    security = Security.temporary()
    Path("cert.pem").write_text(security.tls_ca_file)
    Path("key.pem").write_text(security.tls_client_key)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=1, security=security, **options) as cluster,
        Client(cluster, security=security, set_as_default=False) as client,
    ):
        tls = (
            "cluster.tls_ca_file=cert.pem",
            "cluster.tls_cert_file=cert.pem",
            "cluster.tls_key_file=key.pem",
        )
        existing = *SMALL, "cluster=existing", f"cluster.address={cluster.scheduler_address}", *tls
        assert same_curves(command(*existing), command(*SMALL, "workspace=other"))
        client.run(os.chdir, "/")  # so that this path is another folder for the worker
        assert "cannot see" in command.refuses(*existing, "store.root=/proc/self/cwd/private")
        client.run(exec, "import romkit; romkit.__version__ = '0.0.1'")
        assert "has romkit 0.0.1" in command.refuses(*existing)
        cluster.scale(0)
        until(lambda: not client.nthreads())
        assert command.status(*existing, "cluster.timeout=1") == 1
        assert "No worker arrived within 1 s" in command.errors


def test_stores_on_s3_and_no_secret_anywhere(command, servers, database):
    port = free_port()
    servers(BIN / "moto_server", "-H", "127.0.0.1", "-p", port, port=port)
    urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{port}/bucket", method="PUT"))
    options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "me", "secret": "hunter2"}
    s3 = (
        *SMALL,
        "store.root=s3://bucket/stores",
        *(f"store.options.{key}={value}" for key, value in options.items()),
    )
    record = command(*s3, "cluster=local", "tracking.enabled=true")
    assert record["stores"]["train"].startswith("s3://bucket/stores/")
    assert "hunter2" not in command.printed
    assert not [
        path
        for path in command.folder.rglob("*")
        if path.is_file() and b"hunter2" in path.read_bytes()
    ]
    assert same_curves(record, command(*SMALL))
    assert command(*s3)["values"]["train/solved"] == 0
    assert command(*s3, "task=status", "verify=true")["values"]["stores/count"] == 1
    other = "basis.methods=[pod]", "basis.oversampling=9"
    assert same_curves(command(*s3, *other, "basis.slices=2"), command(*SMALL, *other))
    assert command(*s3, "task=delete", "delete=bases")["values"]["deleted/count"] == 3
    assert "Cannot write to s3://absent" in command.refuses(*s3, "store.root=s3://absent/x")


KILLER = """
import os, signal
import numpy as np

class Killer:
    parameters, size = {"a": (1, 2)}, 2

    def __init__(self, server):
        self.server = server

    def solve(self, theta):
        if self.server:
            os.killpg(self.server, signal.SIGKILL)
            self.server = None
        return np.array([1, theta[0]])
"""


def test_a_tracking_server_that_is_there_is_absent_or_fails_midway(command, servers, database):
    from romkit.workflows.tracking.tracker import ENVIRONMENT

    port = free_port()
    uri = f"http://me:hunter2@127.0.0.1:{port}"
    remote = "tracking.enabled=true", f"tracking.uri={uri}"
    assert "Cannot log to MLflow at http://me:***@" in command.refuses(*SMALL, *remote)
    assert "hunter2" not in command.errors
    assert not list(command.folder.rglob("*.zarr"))

    shutil.copy(database, "server.db")
    arguments = (
        "--host=127.0.0.1",
        f"--port={port}",
        "--workers=1",
        "--backend-store-uri=sqlite:///server.db",
    )
    environment = os.environ | ENVIRONMENT | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = servers(
        BIN / "mlflow", "server", *arguments, port=port, env=environment, start_new_session=True
    )
    record = command(*SMALL, *remote)
    run = MlflowClient(uri).get_run(record["run_id"])
    assert (run.info.status, run.data.metrics["train/solved"]) == ("FINISHED", 40)
    assert (
        "hunter2"
        not in str(run.data) + (command.output / "config.yaml").read_text() + command.printed
    )

    Path("k.py").write_text(KILLER)
    killer = (
        "problem=python",
        "problem.factory=k.py:Killer",
        f"problem.arguments={{server:{server.pid}}}",
    )
    command("task=snapshots", *killer, "test.size=0", *remote)
    assert "romkit task=log input=" in command.printed
    folder, logged = command.output, set()
    for _ in range(2):  # the second time, into the run that the first made
        assert command.status("task=log", f"input={folder}") == 0
        logged.add(json.loads((folder / "results.json").read_text())["run_id"])
    (run_id,) = logged
    run = command.mlflow().get_run(run_id)
    assert (run.info.status, run.data.metrics["train/solved"]) == ("FINISHED", 200)
    assert len(command.mlflow().get_metric_history(run_id, "train/solved")) == 1
    assert command.status("task=log", f"input={folder}", "tracking.experiment=other") == 0
    other = command.mlflow().get_experiment_by_name("other")
    assert len(command.mlflow().search_runs([other.experiment_id])) == 1


def test_a_sweep_has_a_parent_and_one_failure_hides_nothing(command, database):
    sweep = (
        "-m",
        "task=widths",
        "train.size=30",
        "test.size=5",
        "basis.size=4",
        "problem.resolution=4,5,6",
    )
    assert command.status(*sweep, "tracking.enabled=true", "export.figures=true") == 2
    assert "1 of the 3 jobs failed" in command.errors
    client = command.mlflow()
    runs = {
        run.info.run_name: run
        for run in client.search_runs([client.get_experiment_by_name("romkit").experiment_id])
    }
    parent = runs.pop("sweep over problem.resolution").info.run_id
    assert {name: run.info.status for name, run in runs.items()} == {
        "problem.resolution=4": "FINISHED",
        "problem.resolution=5": "FAILED",
        "problem.resolution=6": "FINISHED",
    }
    assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent}
    assert {"overlay_pod.png", "sweep.csv", "report.html"} <= {
        each.path for each in client.list_artifacts(parent)
    }


@pytest.mark.parametrize(
    ("name", "jobs"),
    [("tutorial", 4), ("contrast", 4), ("blocks", 4), ("sensors", 6), ("noise", 4)],
)
def test_ready_sweeps(command, name, jobs):
    small = "problem.resolution=48", "train.size=20", "test.size=5", "basis.size=3"
    assert command(f"experiment={name}", *small)["values"] == {"jobs/done": jobs, "jobs/failed": 0}


def test_mlflows_files_follow_a_workspace_that_moves(command, database):
    first = command(*SMALL, "tracking.enabled=true")["run_id"]
    Path("romkit-work").rename("moved")
    second = command(*SMALL, "tracking.enabled=true", "workspace=moved")["run_id"]
    assert not Path("romkit-work").exists()
    client = MlflowClient(f"sqlite:///{command.folder}/moved/mlflow.db")
    for run_id in (first, second):
        assert "report.html" in [each.path for each in client.list_artifacts(run_id)]
