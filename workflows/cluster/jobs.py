"""Workers as SLURM or PBS jobs, through dask-jobqueue."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from romkit.errors import InputError
from romkit.parallel import THREAD_VARIABLES

from ..config.schema import BatchCluster
from .worker import ALLOCATOR, WORKER_SETTINGS


@contextmanager
def batch_cluster(settings: BatchCluster, logs: Path, faults: list[str]) -> Iterator[Any]:
    """A cluster with no jobs yet. What the batch system says when it refuses one goes to `faults`."""
    import dask_jobqueue

    kind = dask_jobqueue.SLURMCluster if settings.name == "slurm" else dask_jobqueue.PBSCluster
    if not shutil.which(kind.job_cls.submit_command):
        raise InputError(
            f"cluster={settings.name} needs the command {kind.job_cls.submit_command}, "
            "which is not on the PATH."
        )
    logs.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=logs, prefix=".keys-") as private:
        try:
            cluster = kind(**cluster_options(settings, logs, Path(private), faults))
        except (ValueError, RuntimeError) as error:  # an unknown interface
            raise InputError(f"Cannot set up cluster={settings.name}: {error}") from error
        try:
            yield cluster
        finally:
            with suppress(RuntimeError, AssertionError):  # closing trips over a refused job
                cluster.close()


def cluster_options(
    settings: BatchCluster, logs: Path, private: Path, faults: list[str]
) -> dict[str, Any]:
    """The arguments of dask-jobqueue's cluster. Paths are quoted; only the prologue is meant as code."""
    from dask.utils import parse_bytes

    if re.search(r'["%\n\r\\]', str(logs)):
        raise InputError(
            f"A batch system cannot log to {logs}: choose a workspace with no quote, % or backslash."
        )
    slurm, seconds = settings.name == "slurm", settings.walltime
    margin = min(seconds / 5, 300)  # to retire in, and to spread the retirements over
    environment: dict[str, Any] = dict.fromkeys(THREAD_VARIABLES, 1) | ALLOCATOR
    environment |= {
        "DASK_" + key.upper().replace(".", "__"): value for key, value in WORKER_SETTINGS.items()
    }
    return {
        "job_cls": _job_class(slurm, private, faults),
        "job_name": "romkit",
        "queue": settings.queue,
        "account": settings.account,
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}",
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": f"{parse_bytes(settings.memory) * settings.cores}B",
        "interface": settings.interface,
        "python": shlex.quote(sys.executable),
        "job_script_prologue": [
            f"cd {shlex.quote(os.getcwd())}",
            *settings.prologue,
            *(f"export {name}={value}" for name, value in environment.items()),
        ],
        "job_extra_directives": [
            *([f'-o "{logs}/%j.log"'] if slurm else [f'-o "{logs}/"', "-j oe"]),
            *settings.directives,
        ],
        "worker_extra_args": [
            *("--lifetime", f"{seconds - margin:.0f}s", "--lifetime-stagger", f"{margin / 3:.0f}s"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
        "scheduler_options": {"dashboard_address": "127.0.0.1:0"},
        "security": _security(private) if settings.tls else None,
        "silence_logs": "critical",
    }


def _job_class(slurm: bool, private: Path, faults: list[str]) -> Any:
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob
    from distributed import Status

    async def submit(job: Any, script: str) -> str:
        try:
            return str(await job._call([job.submit_command, script]))
        except RuntimeError as error:
            job.status = Status.closed
            complaint = str(error).rpartition("stderr:")[2].strip()
            faults.append(f"{job.submit_command} refused the job: {complaint}")
            raise

    def script(job: Any) -> str:  # dask-jobqueue leaves the certificates' paths unquoted
        return str(base.job_script(job)).replace(str(private), shlex.quote(str(private)))

    base = SLURMJob if slurm else PBSJob
    return type(base.__name__, (base,), {"_submit_job": submit, "job_script": script})


def _security(private: Path) -> Any:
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
