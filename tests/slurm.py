"""A real one-node SLURM, in a network namespace of its own. The benchmarks use it too."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil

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
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
MinJobAge=3600
SlurmdParameters=config_overrides
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cores} RealMemory=200000
PartitionName=main Nodes=localhost Default=YES State=UP
"""
START = """
ip link set lo up && ip address add 127.0.0.2/8 dev lo
slurmctld -D & slurmd -D -N localhost & wait
"""
NEEDS = "a real SLURM needs root and the packages slurmctld, slurmd, slurm-client and iproute2"


def is_possible():
    return not os.geteuid() and bool(shutil.which("slurmctld"))


class Slurm:
    """`prefix` runs a command where this SLURM is."""

    def __init__(self, prefix):
        self.prefix = prefix

    def __call__(self, *command):
        return subprocess.run([*self.prefix, *command], capture_output=True, text=True).stdout

    def jobs(self, states="pending,running"):
        return sorted(self("squeue", "-h", "-t", states, "-o", "%i").split(), key=int)

    def accept_jobs(self, accept):
        """A drained partition refuses new jobs, and lets its others run."""
        self("scontrol", "update", "PartitionName=main", f"State={'UP' if accept else 'DRAIN'}")


@contextmanager
def running_slurm(folder, cores):
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, cores=cores))
    setting = "env", f"SLURM_CONF={folder}/slurm.conf"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    holder = psutil.Popen([*setting, "unshare", "-n", "sh", "-c", START], **quiet)
    slurm = Slurm((*setting, "nsenter", f"--net=/proc/{holder.pid}/ns/net"))
    try:
        deadline = time.monotonic() + 120
        while len(holder.children()) < 2 or "idle" not in slurm("sinfo"):
            assert time.monotonic() < deadline, "SLURM did not start"
            time.sleep(0.1)
        yield slurm
    finally:
        with suppress(subprocess.SubprocessError):
            subprocess.run(
                [*slurm.prefix, "scancel", "--me", "--signal=KILL", "--full"], timeout=20, **quiet
            )
        for process in [holder, *holder.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        holder.wait()
