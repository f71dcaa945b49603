"""Starting, checking and stopping the workers."""

import logging
import time
from contextlib import ExitStack
from functools import cached_property
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import romkit
from romkit.errors import ClusterError, InputError
from romkit.parallel import INLINE, Executor
from romkit.storage.location import Location

from ..config import schema
from ..console import clock, counted, log
from . import open_files
from .existing import connect
from .worker import ALLOCATOR, WORKER_SETTINGS

if TYPE_CHECKING:
    from romkit import DaskExecutor

_LOCAL_TIMEOUT = 120  # seconds to wait for one more local worker
_MOST_BY_DEFAULT = 8  # local workers, where cluster.workers is not given
_POLL_INTERVAL = 0.05  # seconds between two counts of the workers that have arrived


class Workers(ExitStack):
    """A cluster that starts when it is first wanted, and stops when the block ends."""

    def __init__(self, settings: schema.Cluster, workspace: Path) -> None:
        super().__init__()
        self.settings = settings
        self._workspace = Path(workspace)

    def start(self) -> None:
        """Ask for the workers, without waiting for them."""
        if self.settings.name != "inline":
            _ = self._cluster

    @cached_property
    def executor(self) -> Executor:
        """The workers: all the local ones, the first of an existing cluster's, or jobs to come."""
        if self.settings.name == "inline":
            return INLINE
        executor = self._cluster
        match self.settings:
            case schema.LocalCluster():
                self._await_workers(executor.workers, _LOCAL_TIMEOUT)
            case schema.ExistingCluster():
                self._await_workers(1, self.settings.timeout)
        log.info(f"Workers: {executor.workers}; Dask dashboard: {executor.client.dashboard_link}")
        return executor

    def require_access(self, folder: Location) -> None:
        """Refuse an existing cluster none of whose workers sees what the driver writes in `folder`.

        Jobs are not waited for: each task checks for itself, as it must for workers that come late.
        """
        if self.settings.name == "existing":
            probe = folder / f".{uuid4().hex}.probe"
            probe.write(b"")
            try:
                list(self.executor.map(Location.require_visible, [probe]))
            finally:
                probe.remove()

    def _await_workers(self, wanted: int, timeout: float) -> None:
        """Wait for `wanted` workers. Each arrival starts the timeout anew."""
        client = self._cluster.client
        present = 0
        deadline = time.monotonic() + timeout
        if self.settings.name == "existing" and not client.nthreads():
            log.info(f"Waiting for a worker, for at most {timeout:g} s.")
        while (found := len(client.nthreads())) < wanted:
            if found > present:
                present = found
                deadline = time.monotonic() + timeout
            if time.monotonic() > deadline:
                advice = self._cluster.roster.advice
                raise ClusterError(f"No worker arrived within {timeout:g} s. {advice}")
            time.sleep(_POLL_INTERVAL)

    @cached_property
    def _cluster(self) -> "DaskExecutor":
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures reach the driver
        match self.settings:
            case schema.ExistingCluster():
                client = self.enter_context(connect(self.settings))
                executor = romkit.DaskExecutor(client, patience=self.settings.timeout)
                executor.roster.advice = "Start some, with `dask worker`, or raise cluster.timeout."
                return executor
            case schema.BatchCluster():
                return self._start_jobs(self.settings)
            case schema.LocalCluster():
                return self._start_processes(self.settings)

    def _start_jobs(self, settings: schema.BatchCluster) -> "DaskExecutor":
        from .batch_systems import Pbs, Slurm
        from .job_script import JobScript, job_class, require_loggable, run_certificates
        from .keeper import JobKeeper

        system = Slurm() if settings.name == "slurm" else Pbs()
        logs = self._workspace / "jobs"
        require_loggable(logs)
        count = open_files.workers_within_limit(settings.workers, open_files.FOR_A_JOBS_WORKER)
        settings = settings.model_copy(update={"workers": count})
        _describe_jobs(settings)
        self._configure_dask(worker_ttl="1 hour")
        logs.mkdir(exist_ok=True)
        private = Path(self.enter_context(TemporaryDirectory(dir=logs, prefix=".keys-")))
        security = run_certificates(private) if settings.tls else None
        client = self._start_scheduler(settings, security)
        executor = romkit.DaskExecutor(client, count, patience=settings.timeout)
        executor.expected_memory = settings.memory_bytes
        address = client.scheduler.address
        script = JobScript(settings, logs, private, address, security, job_class(settings.name))
        self.enter_context(JobKeeper(system, script, executor.roster))
        return executor

    def _start_scheduler(self, settings: schema.BatchCluster, security: Any) -> Any:
        """A scheduler in this process, with no workers yet, and its client."""
        from distributed import Client, Scheduler, SpecCluster

        options = {
            "protocol": "tls://" if security else "tcp://",
            "interface": settings.interface,
            "security": security,
            "dashboard_address": "127.0.0.1:0",
        }
        try:
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,
            )
        except (ValueError, RuntimeError) as error:  # an unknown interface
            raise InputError(f"Cannot set up cluster={settings.name}: {error}") from error
        return self.enter_context(Client(self.enter_context(cluster), set_as_default=False))

    def _start_processes(self, settings: schema.LocalCluster) -> "DaskExecutor":
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster
        from distributed.system import MEMORY_LIMIT

        wanted = settings.workers or min(max(CPU_COUNT // settings.ranks, 1), _MOST_BY_DEFAULT)
        count = open_files.workers_within_limit(wanted, open_files.FOR_A_LOCAL_WORKER)
        # Here romkit's own solvers run in the workers, and a factorization stops the heartbeat.
        self._configure_dask(worker_ttl="7 days")
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=settings.memory or MEMORY_LIMIT // count,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            preload=[f"{__package__}.worker"],
        )
        client = self.enter_context(Client(self.enter_context(cluster), set_as_default=False))
        cluster.scale(count)
        executor = romkit.DaskExecutor(client, count, patience=_LOCAL_TIMEOUT)
        executor.interrupts = False  # there is no walltime, and the worker-ttl is ours
        executor.roster.advice = "Try a larger cluster.memory, or cluster=inline."
        return executor

    def _configure_dask(self, worker_ttl: str) -> None:
        import dask

        scratch = self._workspace / "cache" / "dask"
        scratch.mkdir(parents=True, exist_ok=True)
        own = {
            "temporary-directory": str(scratch),
            "distributed.scheduler.worker-ttl": worker_ttl,
            **{
                f"distributed.nanny.pre-spawn-environ.{key}": size
                for key, size in ALLOCATOR.items()
            },
        }
        self.enter_context(dask.config.set(WORKER_SETTINGS | own))


def _describe_jobs(settings: schema.BatchCluster) -> None:
    if isinstance(settings.walltime, int):
        log.warning(
            f"cluster.walltime={settings.walltime} is read as seconds, so {clock(settings.seconds)}, "
            'though SLURM reads a bare number as minutes. To be plain, write "hh:mm:ss" in quotes.'
        )
    each = min(settings.workers_per_job, settings.workers)
    jobs = ceil(settings.workers / each)
    log.info(
        f"Jobs: up to {jobs} at a time, each for {clock(settings.seconds)}, "
        f"with {counted(each, 'worker')} on {counted(each * settings.ranks, 'core')}."
    )
