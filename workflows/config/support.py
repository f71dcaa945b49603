"""Which of Hydra's own settings romkit can honour. None is dropped in silence."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf

from romkit.errors import InputError

from .jobs import is_elsewhere, is_search, is_submitit
from .overrides import key_of, without_secrets

_FOR_SWEEPS = ("hydra.sweep", "hydra.launcher", "hydra/launcher", "hydra/sweeper")
_HELP = ("hydra.help", "hydra/help")


def require_support(composed: DictConfig, overrides: Sequence[str], is_sweep: bool) -> None:
    """Refuse by name what would have no effect, or a harmful one."""
    hydra, keys = composed.hydra, list(map(key_of, overrides))
    for key in keys:
        if key.startswith(_FOR_SWEEPS) and not is_sweep:
            raise InputError(f"{key} is for sweeps: add -m.")
        if key == "hydra.run.dir" and is_sweep:
            raise InputError(f"{key} is for single runs. A sweep's folder is hydra.sweep.dir.")
        if key in ("hydra.run.dir", "hydra.sweep.dir") and "output" in keys:
            raise InputError(
                f"To name the folder, give output=FOLDER or {key}=FOLDER, and not both."
            )
        if key.startswith(_HELP):
            raise InputError(f"{key} is not supported: romkit writes its own help.")
    if hydra.job.chdir:
        raise InputError(
            "hydra.job.chdir is not supported: the jobs share their workers, and paths are "
            "relative to where you stand."
        )
    if hydra.verbose and not has_job_logging(hydra):
        raise InputError("hydra.verbose needs somewhere to write: add hydra/job_logging=default.")
    if is_sweep:
        _require_plugins(hydra)
    if is_sweep and is_elsewhere(hydra):
        _require_fit_for_launcher(hydra, overrides)


def unused_in_a_single_run(hydra: Any) -> list[str]:
    """A sentence for each setting of sweeps that a file holds, though the run is no sweep."""
    is_set = {
        "hydra/launcher": is_elsewhere(hydra),
        "hydra/sweeper": is_search(hydra),
        "hydra.sweeper.params": hydra.sweeper.get("params"),
    }
    return [f"{key} is for sweeps, and is not used without -m." for key in is_set if is_set[key]]


def has_job_logging(hydra: Any) -> bool:
    """Whether the user has chosen where Python's logging goes."""
    return bool(OmegaConf.select(hydra, "job_logging.root"))


def _require_plugins(hydra: Any) -> None:
    installed = Plugins.instance().class_name_to_class
    for kind in ("launcher", "sweeper"):
        if (target := hydra[kind]._target_) not in installed:
            raise InputError(f"hydra/{kind} names {target}, which is no installed plugin of Hydra.")
    if (
        "optuna" in hydra.sweeper._target_
        and hydra.sweeper.storage
        and version("optuna").startswith("2.")
    ):
        raise InputError(
            "hydra.sweeper.storage is not supported: Hydra's sweeper needs Optuna 2, whose "
            "databases need an older SQLAlchemy than romkit does. Each trial is in sweep.csv."
        )


def _require_fit_for_launcher(hydra: Any, overrides: Sequence[str]) -> None:
    for key in ("nodes", "tasks_per_node") if is_submitit(hydra) else ():
        if hydra.launcher[key] != 1:
            raise InputError(
                f"hydra.launcher.{key} must be 1, or each task would run the same job. For more "
                "cores, raise hydra.launcher.cpus_per_task, or use cluster=slurm."
            )
    for override in overrides:
        if without_secrets([override]) != (override,) and "${oc.env:" not in override:
            key = key_of(override)
            raise InputError(
                f"{key} may hold a secret, and the launcher writes its jobs' overrides to disk. "
                f"Put the value in a variable, and give '${{oc.env:NAME}}' in its place."
            )
