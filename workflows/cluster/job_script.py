"""The script of a batch job that runs workers. dask-jobqueue knows each system's directives."""

import os
import re
import shlex
import signal
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from romkit.errors import InputError
from romkit.parallel import THREAD_VARIABLES
from romkit.parallel.remote import DEADLINE_VARIABLE

from ..config.schema import BatchCluster
from ..console import clock
from .worker import ALLOCATOR, WORKER_SETTINGS

_MARGIN_SHARE = 0.05  # of the walltime, left at its end for saving and reporting,
_LONGEST_MARGIN = 120  # but at most these seconds


@dataclass(frozen=True)
class JobScript:
    """Paths are quoted; only the prologue is meant as code.

    scheduler: its address.
    private: the folder of the certificates in `security`.
    job_class: from `job_class`, which only the main thread may call.
    """

    settings: BatchCluster
    logs: Path
    private: Path
    scheduler: str
    security: Any
    job_class: Any

    def text(self, name: str, workers: int) -> str:
        """The script for a job of so many workers, whose names start with `name`."""
        settings = self.settings
        is_slurm = settings.name == "slurm"
        log_options = [f'-o "{self.logs}/%j.log"'] if is_slurm else [f'-o "{self.logs}/"', "-j oe"]
        job = self.job_class(
            scheduler=self.scheduler,
            name=name,
            job_name="romkit",
            queue=settings.queue,
            account=settings.account,
            walltime=clock(settings.seconds),
            cores=workers * settings.ranks,
            processes=workers,
            memory=f"{settings.memory_bytes * workers}B",
            interface=settings.interface,
            protocol=self.scheduler.partition(":")[0],
            security=self.security,
            python=shlex.quote(sys.executable),
            job_script_prologue=self._prologue(),
            job_extra_directives=[*log_options, *settings.directives],
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        )
        # A worker's other cores are for its MPI ranks. And dask-jobqueue quotes no path.
        text = job.job_script().replace(f" --nthreads {settings.ranks} ", " --nthreads 1 ")
        return str(text).replace(str(self.private), shlex.quote(str(self.private)))

    def _prologue(self) -> list[str]:
        walltime = self.settings.seconds
        usable = round(walltime - min(_MARGIN_SHARE * walltime, _LONGEST_MARGIN))
        environment: dict[str, Any] = dict.fromkeys(THREAD_VARIABLES, 1) | ALLOCATOR
        environment |= {
            "DASK_" + key.upper().replace(".", "__"): value
            for key, value in WORKER_SETTINGS.items()
        }
        return [
            f"export {DEADLINE_VARIABLE}=$(($(date +%s) + {usable}))",
            f"cd {shlex.quote(os.getcwd())}",
            *self.settings.prologue,
            *(f"export {name}={value}" for name, value in environment.items()),
        ]


def job_class(name: str) -> Any:
    """dask-jobqueue's class for "slurm" or "pbs". Its import would make Ctrl-C a silent exit."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    signal.signal(signal.SIGINT, on_interrupt)
    return SLURMJob if name == "slurm" else PBSJob


def require_loggable(logs: Path) -> None:
    """Refuse a folder that a directive cannot name."""
    if re.search(r'["%\n\r\\]', str(logs)):
        raise InputError(
            f"A batch system cannot log to {logs}: choose a workspace with no quote, % or backslash."
        )


def run_certificates(private: Path) -> Any:
    """Certificates for this run alone: whoever reaches a scheduler without them could run code."""
    from distributed import Security

    made = Security.temporary()
    certificate, key = private / "certificate.pem", private / "key.pem"
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_worker_key)
    files: dict[str, str] = {}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)
