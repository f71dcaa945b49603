"""Starting, checking and stopping the workers."""

import logging
import time
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

from romkit.errors import ClusterError, InputError
from romkit.parallel import INLINE, DaskExecutor, Executor
from romkit.storage.location import Location
from romkit.version import VERSION

from ..config import schema
from ..console import log
from .existing import connect
from .worker import ALLOCATOR, WORKER_SETTINGS

_LOCAL_TIMEOUT = 120


class Workers(ExitStack):
    """A cluster that starts when it is first wanted, and stops when the block ends."""

    def __init__(self, settings: schema.Cluster, workspace: Path) -> None:
        super().__init__()
        self.settings, self._workspace = settings, workspace
        self._faults: list[str] = []
        self._advice = "Try a larger cluster.memory, or cluster=inline."

    def start(self) -> None:
        """Ask for the workers, without waiting for them."""
        if self.settings.name != "inline":
            _ = self._client

    @cached_property
    def executor(self) -> Executor:
        """The workers, once they are there: all the local ones, or the first of any others."""
        if self.settings.name == "inline":
            return INLINE
        local = self.settings.name == "local"
        timeout = getattr(self.settings, "timeout", _LOCAL_TIMEOUT)
        client, deadline = self._client, time.monotonic() + timeout
        if not local and not client.nthreads():
            log.info(f"Waiting for a worker, for at most {timeout:g} s.")
        while len(client.nthreads()) < (self._count if local else 1):
            if self._faults:
                raise InputError(self._faults[0])
            if time.monotonic() > deadline:
                raise ClusterError(f"No worker arrived within {timeout:g} s. {self._advice}")
            time.sleep(0.05 if local else 0.5)
        if not local:
            self._require_same_version()
        executor = DaskExecutor(client, self._count, patience=timeout)
        log.info(f"Workers: {executor.workers}; Dask dashboard: {client.dashboard_link}")
        return executor

    def require_access(self, folder: Location) -> None:
        """Refuse workers that do not see the files which the driver writes in `folder`."""
        if self.settings.name in ("inline", "local"):
            return
        _ = self.executor  # waits for a worker
        probe = folder / f".{uuid4().hex}.probe"
        probe.write(b"")
        try:
            answers = self._client.run(probe.exists, on_error="return")
        finally:
            probe.remove()
        for worker, answer in answers.items():
            if answer is not True:
                cause = f" ({answer})" if answer else ""
                raise InputError(
                    f"The worker {worker} cannot see {folder}{cause}. Put "
                    "the workspace, or store.root, on a shared file system or on S3."
                )

    def _require_same_version(self) -> None:
        # As text, so that a worker with no romkit at all can answer.
        answers = self._client.run(eval, "__import__('romkit').__version__", on_error="return")
        for worker, answer in answers.items():
            if answer != VERSION:
                theirs = f"romkit {answer}" if isinstance(answer, str) else "no romkit"
                raise InputError(
                    f"The worker {worker} has {theirs}, but this is romkit {VERSION}. "
                    "Install the same there."
                )

    @property
    def _count(self) -> int:
        from dask.system import CPU_COUNT

        if isinstance(self.settings, schema.LocalCluster):
            return int(self.settings.workers or min(CPU_COUNT, 8))
        return getattr(self.settings, "workers", 0)

    @cached_property
    def _client(self) -> Any:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures reach the driver
        match self.settings:
            case schema.ExistingCluster():
                self._advice = "Start some, with `dask worker`, or raise cluster.timeout."
                return self.enter_context(connect(self.settings))
            case schema.BatchCluster():
                return self._start_jobs(self.settings)
            case schema.LocalCluster():
                return self._start_processes(self.settings)

    def _start_jobs(self, settings: schema.BatchCluster) -> Any:
        from distributed import Client

        from .jobs import batch_cluster

        logs = self._workspace / "jobs"
        self._advice = f"Look at the queue and at the logs in {logs}, or raise cluster.timeout."
        self._configure_dask()
        cluster = self.enter_context(batch_cluster(settings, logs, self._faults))
        client = self.enter_context(Client(cluster, set_as_default=False))
        # Even at a fixed size: adapting is what replaces jobs that end.
        least = settings.workers if settings.minimum is None else max(settings.minimum, 1)
        cluster.adapt(minimum=min(least, settings.workers), maximum=settings.workers, wait_count=30)
        return client

    def _start_processes(self, settings: schema.LocalCluster) -> Any:
        from distributed import Client, LocalCluster
        from distributed.system import MEMORY_LIMIT

        self._configure_dask()
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=settings.memory or MEMORY_LIMIT // self._count,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            preload=[f"{__package__}.worker"],
        )
        client = self.enter_context(Client(self.enter_context(cluster), set_as_default=False))
        cluster.scale(self._count)
        return client

    def _configure_dask(self) -> None:
        import dask

        scratch = self._workspace / "cache" / "dask"
        scratch.mkdir(parents=True, exist_ok=True)
        own = {
            "temporary-directory": str(scratch),
            # A long factorization holds the GIL, and with it the worker's heartbeat.
            "distributed.scheduler.worker-ttl": "1 hour",
            **{
                f"distributed.nanny.pre-spawn-environ.{key}": size
                for key, size in ALLOCATOR.items()
            },
        }
        self.enter_context(dask.config.set(WORKER_SETTINGS | own))
