import json
import os
import shlex
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from processes import chunks, same_curves, until
from romkit.workflows.cluster.jobs import cluster_options
from romkit.workflows.config.composition import compose_jobs

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
ReturnToService=2
SlurmdParameters=config_overrides
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
"""
START = """
ip link set lo up && ip address add 127.0.0.2/8 dev lo
slurmctld -D & slurmd -D -N localhost & wait
"""


@pytest.fixture
def slurm(tmp_path_factory, servers, monkeypatch):
    """A one-node SLURM in a network of its own. Gives the prefix that runs a command in there."""
    if os.geteuid() or not shutil.which("slurmctld"):
        pytest.skip("a real SLURM needs root and the packages slurmctld, slurmd and iproute2")
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder)
    )
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    keeper = servers("unshare", "-n", "sh", "-c", START)
    until(lambda: len(keeper.children()) == 2)
    inside = "nsenter", f"--net=/proc/{keeper.pid}/ns/net"
    until(
        lambda: "idle" in subprocess.run([*inside, "sinfo"], capture_output=True, text=True).stdout
    )
    yield inside
    subprocess.run([*inside, "scancel", "--me"], check=False)


def test_a_study_through_sbatch_outlives_a_cancelled_job(command, slow, slurm):
    def queue():
        return subprocess.check_output(
            [*slurm, "squeue", "-h", "-t", "pending,running", "-o", "%i"], text=True
        ).split()

    expected = command(*slow, "workspace=calm")
    Path("my wörk").mkdir()
    batch = (
        "cluster=slurm",
        "cluster.interface=lo",
        "cluster.memory=1GB",
        "tracking.enabled=false",
        "workspace=my wörk/romkit-work",
    )
    prologue = "cluster.prologue=['export SOLVE_SECONDS=0.05']"
    process = command.start(
        *slow, *batch, "cluster.workers=3", prologue, "output=out", prefix=slurm
    )
    until(lambda: len(chunks("my wörk")) >= 4 or process.poll() is not None)
    jobs = queue()
    assert len(jobs) == 3, "two run, and the third waits"
    subprocess.run([*slurm, "scancel", min(jobs)], check=True)
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert same_curves(json.loads(Path("out/results.json").read_text()), expected)
    assert not queue()

    refused = command.start(*slow, *batch, "cluster.queue=absent", prefix=slurm)
    assert "invalid partition" in refused.communicate(timeout=100)[1]
    assert refused.returncode == 2

    waiting = command.start(*slow, *batch, "cluster.directives=['--hold']", prefix=slurm)
    until(lambda: len(queue()) == 4)
    time.sleep(0.5)
    waiting.terminate()
    assert "stopped" in waiting.communicate(timeout=100)[1]
    assert not queue()


def test_the_pbs_job_script(tmp_path):
    from dask_jobqueue import PBSCluster

    given = [
        "cluster=pbs",
        "cluster.queue=long",
        "cluster.account=A-1",
        "cluster.walltime=12:00:00",
        "cluster.interface=lo",
    ]
    (job,) = compose_jobs(
        [*given, "cluster.cores=4", "cluster.prologue=['module load x']"], None, None, False
    )
    private = tmp_path / "a $(b)"
    private.mkdir()
    with PBSCluster(**cluster_options(job.config.cluster, tmp_path, private, [])) as cluster:
        lines = cluster.job_script().splitlines()
    assert {
        "#PBS -q long",
        "#PBS -A A-1",
        "#PBS -l walltime=12:00:00",
        "module load x",
        "export OMP_NUM_THREADS=1",
    } <= set(lines)
    assert any(line.startswith("#PBS -l select=1:ncpus=4:mem=15") for line in lines)
    words = shlex.split(lines[-1])
    options = dict(zip(words, words[1:], strict=False))  # noqa: RUF007
    assert (options["--nthreads"], options["--nworkers"], options["--lifetime"]) == (
        "1",
        "4",
        "42900s",
    )
    assert options["--tls-key"] == str(private / "key.pem")


def test_text_cannot_become_shell_code(command):
    assert "no spaces or shell characters" in command.refuses(
        "cluster=slurm", "cluster.queue='a; rm x'"
    )
    assert "hh:mm:ss" in command.refuses("cluster=pbs", "cluster.walltime=soon")
