"""How the workers that romkit starts are set up, here or in batch jobs."""

import gc
import signal
from importlib import import_module

WORKER_SETTINGS = {
    "distributed.worker.daemon": False,  # users' solvers may start processes
    "distributed.worker.profile.enabled": False,
    # Workers hold no results to spill, so a paused one would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
}
# Dask's own setting makes glibc hand back, and fault in again, each block that a pass reads.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}


def dask_setup(worker: object) -> None:
    """What each local worker runs as it starts."""
    # Ctrl-C reaches the whole process group. The driver stops the workers, with no tracebacks.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for module in ("sweeps.sweep", "parallel.remote", "linear.weak_greedy"):
        import_module(f"romkit.{module}")  # now, while the driver is busy with other things
    gc.freeze()
