"""What must hold among the jobs of a sweep, before any of them starts."""

import os
import re
from collections.abc import Sequence

from omegaconf import ListConfig

from romkit.errors import InputError

from ..config.composition import Composed, Request
from ..config.jobs import is_elsewhere, is_submitit

_SHARED = ("workspace", "output", "cluster", "tracking")


def require_sound_sweep(request: Request) -> None:
    """Of a search, only the first job is known so far."""
    require_compatible(request.composed)
    for key in request.varied_keys:
        if re.search(rf"\$\{{{re.escape(key)}[.}}]", request.asked_folder):
            raise InputError(
                f"The sweep's folder cannot depend on {key}, which varies. hydra.sweep.subdir can."
            )
    if is_submitit(hydra := request.master.hydra):
        _require_loggable(str(hydra.launcher.submitit_folder))
    if not request.is_search:
        return
    objectives = request.jobs[0].config.objective
    if not objectives:
        raise InputError(
            "A search needs a result to minimize: add, for example, objective=pbdw/best_error/worst."
        )
    direction = request.master.hydra.sweeper.get("direction")
    directions = len(direction) if isinstance(direction, ListConfig) else 1
    if directions != len(objectives):
        raise InputError(
            f"There are {len(objectives)} objectives and {directions} directions: give "
            "hydra.sweeper.direction one for each, as in [minimize,maximize]."
        )


def require_compatible(jobs: Sequence[Composed]) -> None:
    """Each needs a folder of its own. In one process they also share the environment."""
    first, its_settings = jobs[0]
    shared = list(_SHARED)
    if is_elsewhere(its_settings.hydra):
        shared.remove("cluster")
    elif any(
        dict(each.hydra.job.env_set) != dict(its_settings.hydra.job.env_set) for _, each in jobs
    ):
        raise _cannot_vary("hydra.job.env_set")
    for key in shared:
        if any(getattr(job.config, key) != getattr(first.config, key) for job, _ in jobs):
            raise _cannot_vary(key)
    folders = {os.path.abspath(each.hydra.runtime.output_dir) for _, each in jobs}
    if len(folders) < len(jobs) or os.path.abspath(its_settings.hydra.sweep.dir) in folders:
        raise InputError(
            "hydra.sweep.subdir must give each job a folder of its own, as ${hydra.job.num} does."
        )


def _require_loggable(folder: str) -> None:
    if "%" in folder.replace("/%j", ""):
        raise InputError(
            f"submitit cannot log to {folder}, since % has a meaning there. Name another folder, "
            "as in hydra.launcher.submitit_folder=logs/%j."
        )


def _cannot_vary(key: str) -> InputError:
    return InputError(f"The jobs of a sweep share their {key}, so it cannot vary among them.")
