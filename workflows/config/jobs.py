"""One job: from what Hydra composed for it to checked settings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..help import GROUPS, choices_of
from .complaints import checked, explaining_hydra
from .overrides import key_of, overrides_in, without_secrets
from .relevance import unused_settings
from .schema import Config

_NOT_SETTINGS = ("hydra", "sweep")
_VARIABLES_NOTE = (
    "Stored solves are reused whatever hydra.job.env_set says. Give the solver what decides its "
    "results through problem.arguments."
)
_LONG_NUMBER = re.compile(r"(?<==)-?\d\.\d{9,}(e-?\d+)?$")  # as a search proposes them


@dataclass(frozen=True)
class Job:
    """One run's settings, and the `overrides` that led to them.

    varied: those that tell it from the other jobs of its sweep.
    number: its place in the sweep.
    notes: on settings that were given in vain.
    is_trial: whether a search proposed it.
    """

    config: Config
    overrides: tuple[str, ...] = ()
    varied: tuple[str, ...] = ()
    number: int = 0
    notes: tuple[str, ...] = ()
    is_trial: bool = False

    @property
    def name(self) -> str:
        """Several keys go by their last parts, if those differ: MLflow's list shows 22 characters."""
        short = [re.sub(r"^[^=]*\.", "", each) for each in self.varied]
        if self.is_trial:  # a search may try the same values twice
            rounded = [_LONG_NUMBER.sub(lambda found: f"{float(found[0]):.4g}", x) for x in short]
            return " ".join([f"{self.number}:", *rounded])
        parts = short if len(set(map(key_of, short))) == len(short) > 1 else self.varied
        return " ".join(parts) or f"{self.config.task.name} {self.config.problem.name}"

    @property
    def varied_values(self) -> dict[str, str]:
        """As they were typed, by their keys."""
        return {key_of(each): each.partition("=")[2] for each in self.varied}


def checked_job(settings: DictConfig, hydra: Any, varied_keys: Sequence[str] | None) -> Job:
    """The job of these settings. `hydra` is Hydra's own section of them.

    varied_keys: those that its sweep varies; None for a single run.
    """
    folders = _users_folders(hydra)
    own = OmegaConf.masked_copy(
        settings, [str(key) for key in settings if key not in _NOT_SETTINGS]
    )
    with explaining_hydra(lambda: settings, folders):
        tree: Any = OmegaConf.to_container(own, resolve=True)
    if varied_keys is not None and is_submitit(hydra):
        tree["cluster"] = _within_job(tree["cluster"], hydra.launcher.cpus_per_task or 1)
    config = checked(tree, [each for folder in folders for each in (folder / "problem", folder)])
    overrides = without_secrets(overrides_in(hydra, "task"))
    notes = *unused_settings(config.task.name, overrides), *_hidden_choices(hydra, folders)
    if config.problem.name == "python" and hydra.job.env_set:
        notes += (_VARIABLES_NOTE,)
    if varied_keys is None:
        return Job(config, overrides, notes=notes)
    varied = tuple(each for key in varied_keys for each in overrides if key_of(each) == key)
    return Job(config, overrides, varied, hydra.job.num, notes, is_search(hydra))


def is_search(hydra: Any) -> bool:
    """Whether the sweeper proposes jobs as it goes, from the results of earlier ones."""
    return not hydra.sweeper._target_.endswith(".BasicSweeper")


def is_elsewhere(hydra: Any) -> bool:
    """Whether the launcher runs the jobs outside this process."""
    return not hydra.launcher._target_.endswith(".BasicLauncher")


def is_submitit(hydra: Any) -> bool:
    return "hydra_submitit_launcher" in hydra.launcher._target_


def _users_folders(hydra: Any) -> list[Path]:
    """Those of --config-dir and hydra.searchpath."""
    sources = hydra.runtime.config_sources
    return [Path(each.path).absolute() for each in sources if each.schema == "file"]


def _within_job(cluster: dict[str, Any], cores: int) -> dict[str, Any]:
    """A local cluster takes the cores of its batch job, and not those of the whole node."""
    ranks = cluster.get("ranks")
    if cluster.get("name") != "local" or cluster.get("workers") or not isinstance(ranks, int):
        return cluster
    workers = max(cores // max(ranks, 1), 1)
    if workers == 1 and not cluster.get("memory"):  # it would only take turns with the driver
        return cluster | {"name": "inline"}
    return cluster | {"workers": workers}


def _hidden_choices(hydra: Any, folders: Sequence[Path]) -> list[str]:
    """Hydra takes the first file of a name, which is the built-in one."""
    chosen = {group: hydra.runtime.choices.get(group) for group in GROUPS}
    return [
        f"{group}={name} is built in, so {file} is not read. Give yours another name."
        for group, name in chosen.items()
        for folder in folders
        if (file := folder / group / f"{name}.yaml").exists() and name in choices_of(group)
    ]
