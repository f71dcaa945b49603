"""Starting and stopping the workers."""

import logging
import os
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from romkit.errors import ClusterError
from romkit.parallel import INLINE, DaskExecutor, Executor

from . import config
from .console import log

_DASK_SETTINGS = {
    "distributed.worker.daemon": False,  # users' solvers may start processes
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a long factorization holds the GIL
    # Workers hold no results to spill, so a paused one would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask's own setting makes glibc hand back, and fault in again, each block that a pass reads.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


class Workers(ExitStack):
    """A cluster that starts when it is first wanted, and stops when the block ends."""

    def __init__(self, settings: config.Cluster, workspace: Path) -> None:
        super().__init__()
        self.settings, self._workspace = settings, workspace

    def start(self) -> None:
        """Ask for the workers, without waiting for them."""
        if self.settings.name != "inline":
            _ = self._client

    @cached_property
    def executor(self) -> Executor:
        """The workers, once they are there."""
        if self.settings.name == "inline":
            return INLINE
        try:
            self._client.wait_for_workers(self._count, timeout=120)
        except TimeoutError as error:
            raise ClusterError(
                "The workers did not start. Try a larger cluster.memory, or cluster=inline."
            ) from error
        log.info(f"Workers: {self._count}; Dask dashboard: {self._client.dashboard_link}")
        return DaskExecutor(self._client, self._count)

    @property
    def _count(self) -> int:
        from dask.system import CPU_COUNT

        assert self.settings.name == "local"
        return self.settings.workers or min(CPU_COUNT, 8)

    @cached_property
    def _client(self) -> Any:
        import dask
        from distributed import Client, LocalCluster
        from distributed.system import MEMORY_LIMIT

        assert self.settings.name == "local"
        scratch = self._workspace / "cache" / "dask"
        os.makedirs(scratch, exist_ok=True)
        self.enter_context(dask.config.set(_DASK_SETTINGS | {"temporary-directory": str(scratch)}))
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=self.settings.memory or MEMORY_LIMIT // self._count,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        self.enter_context(cluster)
        client = self.enter_context(Client(cluster, set_as_default=False))
        cluster.scale(self._count)
        return client
