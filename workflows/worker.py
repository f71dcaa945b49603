"""What each local worker runs as it starts."""

import gc
import signal
from importlib import import_module


def dask_setup(worker: object) -> None:
    # Ctrl-C reaches the whole process group. The driver stops the workers, with no tracebacks.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for module in ("snapshots.sweep", "snapshots.passes", "linear.weak_greedy"):
        import_module(f"romkit.{module}")  # now, while the driver is busy with other things
    gc.freeze()
