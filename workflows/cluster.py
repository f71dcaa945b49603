"""Starting, checking and stopping the workers."""

import logging
import time
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

from romkit.errors import ClusterError, InputError
from romkit.location import Location
from romkit.parallel import INLINE, DaskExecutor, Executor
from romkit.version import VERSION

from . import config
from .console import log
from .worker import ALLOCATOR, WORKER_SETTINGS

_LOCAL_TIMEOUT = 120


class Workers(ExitStack):
    """A cluster that starts when it is first wanted, and stops when the block ends."""

    def __init__(self, settings: config.Cluster, workspace: Path) -> None:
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
                raise InputError(
                    f"The worker {worker} cannot see {folder}{f' ({answer})' if answer else ''}. Put "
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

        if isinstance(self.settings, config.LocalCluster):
            return int(self.settings.workers or min(CPU_COUNT, 8))
        return getattr(self.settings, "workers", 0)

    @cached_property
    def _client(self) -> Any:
        import dask
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures reach the driver
        settings = self.settings
        if isinstance(settings, config.ExistingCluster):
            self._advice = "Start some, with `dask worker`, or raise cluster.timeout."
            return self.enter_context(_connect(settings))
        scratch = self._workspace / "cache" / "dask"
        scratch.mkdir(parents=True, exist_ok=True)
        own = {
            f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in ALLOCATOR.items()
        }
        # A long factorization holds the GIL, and with it the worker's heartbeat.
        own |= {"temporary-directory": str(scratch), "distributed.scheduler.worker-ttl": "1 hour"}  # type: ignore[dict-item]
        self.enter_context(dask.config.set(WORKER_SETTINGS | own))
        if isinstance(settings, config.BatchCluster):
            from .jobs import batch_cluster

            logs = self._workspace / "jobs"
            self._advice = f"Look at the queue and at the logs in {logs}, or raise cluster.timeout."
            cluster = self.enter_context(batch_cluster(settings, logs, self._faults))
            client = self.enter_context(Client(cluster, set_as_default=False))
            # Even at a fixed size: adapting is what replaces jobs that end.
            least = (
                settings.workers
                if settings.minimum is None
                else min(settings.minimum, settings.workers)
            )
            cluster.adapt(minimum=max(least, 1), maximum=settings.workers, wait_count=30)
            return client
        assert isinstance(settings, config.LocalCluster)
        cluster = self.enter_context(_local_cluster(settings, self._count))
        client = self.enter_context(Client(cluster, set_as_default=False))
        cluster.scale(self._count)
        return client


def _local_cluster(settings: config.LocalCluster, count: int) -> Any:
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    return LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        memory_limit=settings.memory or MEMORY_LIMIT // count,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        preload=[f"{__package__}.worker"],
    )


def _connect(settings: config.ExistingCluster) -> Any:
    from distributed import Client, Security

    from romkit.io.files import existing

    if (settings.address is None) == (settings.scheduler_file is None):
        raise InputError(
            "cluster=existing needs one of cluster.address and cluster.scheduler_file."
        )
    files = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert_file,
        "tls_client_key": settings.tls_key_file,
    }
    tls = {name: str(existing(path)) for name, path in files.items() if path}
    file = settings.scheduler_file and str(existing(settings.scheduler_file))
    try:
        security = Security(require_encryption=True, **tls) if tls else None
        return Client(
            settings.address,
            scheduler_file=file,
            security=security,
            timeout=10,
            set_as_default=False,
        )
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot reach the scheduler at {settings.address or file}: {str(error)[:200]}. Check "
            "the address and, for tls://, the certificates."
        ) from error
