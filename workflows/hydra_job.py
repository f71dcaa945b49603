"""Running a function as one of Hydra's jobs: with its folder, variables, logging and callbacks."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from romkit.storage.location import Location

from .config.complaints import explaining_hydra
from .config.composition import Request
from .config.support import has_job_logging
from .console import also_to_root, root_logger_restored

Value = TypeVar("Value")


def context_of(request: Request) -> HydraContext:
    """What Hydra's plugins need: its loader, and the callbacks that the user configured."""
    with explaining_hydra(lambda: request.master):
        callbacks = Callbacks(request.master)
    return HydraContext(request.sources.hydra.config_loader, callbacks)


def as_hydra_job(
    function: Callable[[Path], object], composed: DictConfig, context: HydraContext
) -> JobReturn:
    """Call it with the job's folder. A folder that it leaves empty is not kept."""
    folder = Path(composed.hydra.runtime.output_dir)
    is_new = not folder.exists()
    Location.of(folder).require_writable()
    key, subkey = "hydra.run.dir", None
    if composed.hydra.mode == RunMode.MULTIRUN:
        key, subkey = "hydra.sweep.dir", "hydra.sweep.subdir"
    try:
        with root_logger_restored():
            return run_job(lambda _: within_job(function), composed, key, subkey, context)
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def within_job(function: Callable[[Path], Value]) -> Value:
    """Call it with the folder of the job that Hydra is running, and with that job's logging."""
    hydra = HydraConfig.get()
    with also_to_root(has_job_logging(hydra)):
        return function(Path(hydra.runtime.output_dir))


def value_of(returned: JobReturn) -> Any:
    """What the job returned or raised. Hydra's own way also prints the overrides, secrets included."""
    if returned.status != JobStatus.COMPLETED:
        raise returned._return_value
    return returned._return_value
