"""From the command line to checked configurations, through Hydra."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from romkit.errors import InputError
from romkit.io.files import existing, reading
from romkit.io.text import read_text
from romkit.storage.secrets import HIDDEN

from ..help import GROUPS
from .complaints import checked, explaining_hydra
from .overrides import expand, key_of, quoted, without_secrets
from .schema import Config
from .settings import flatten


@dataclass(frozen=True)
class Job:
    """One run's configuration, and the `overrides` that led to it.

    varied: those that tell it from the other jobs of its sweep.
    command: the arguments of the whole sweep.
    """

    config: Config
    overrides: tuple[str, ...] = ()
    varied: tuple[str, ...] = ()
    command: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """Several keys go by their last parts, if those differ: MLflow's list shows 22 characters."""
        short = [re.sub(r"^[^=]*\.", "", each) for each in self.varied]
        parts = short if len(set(map(key_of, short))) == len(short) > 1 else self.varied
        return " ".join(parts) or f"{self.config.task.name} {self.config.problem.name}"


def compose_jobs(
    arguments: Sequence[str],
    config_dir: str | None = None,
    saved: str | None = None,
    multirun: bool = False,
) -> list[Job]:
    """Every job that the command asks for, all checked before any of them starts."""
    axes = [expand(argument, multirun) for argument in arguments]
    composer = _Composer(config_dir, saved)
    command = *composer.options, *without_secrets(arguments)
    with initialize_config_module("romkit.conf", version_base="1.3"):
        return [
            Job(config, without_secrets(overrides), without_secrets(varied), command)
            for config, overrides, varied in composer.combinations(axes)
        ]


class _Composer:
    """Composes on top of conf/, the user's --config-dir, and a saved --config."""

    def __init__(self, config_dir: str | None, saved: str | None) -> None:
        self._saved = saved
        self._search: list[str] = []
        self._folders: list[Path] = []
        self.options = [] if saved is None else ["--config", saved]
        if config_dir is not None:
            folder = Path(config_dir).expanduser().absolute()
            if not folder.is_dir():
                raise InputError(f"The --config-dir {config_dir} is not a folder.")
            self._search = [f"hydra.searchpath=[{quoted(f'file://{folder}')}]"]
            self._folders = [folder / "problem", folder]
            self.options += ["--config-dir", config_dir]

    def combinations(
        self, axes: list[list[str]]
    ) -> Iterator[tuple[Config, Sequence[str], Sequence[str]]]:
        """One for each choice along the axes, and along those of an experiment's own `sweep`."""
        for chosen in product(*axes):
            tree, given = self._tree(chosen), set(map(key_of, chosen))
            preset = {
                key: values for key, values in (tree.get("sweep") or {}).items() if key not in given
            }
            more_axes = [expand(f"{key}={values}", multirun=True) for key, values in preset.items()]
            for more in product(*more_axes):
                overrides = *chosen, *more
                along = zip(overrides, axes + more_axes, strict=True)
                varied = [override for override, axis in along if len(axis) > 1]
                final = self._tree(overrides) if more else tree
                settings = {str(key): value for key, value in final.items() if key != "sweep"}
                yield checked(settings, self._folders), overrides, varied

    def _tree(self, overrides: Sequence[str]) -> dict[Any, Any]:
        name = "config" if self._saved is None else _register(self._saved, overrides)

        def composed(some: Sequence[str], resolve: bool) -> dict[Any, Any]:
            found = compose(name, [*self._search, *some])
            tree = OmegaConf.to_container(found, resolve=resolve)
            assert isinstance(tree, dict)
            return tree

        groups = [override for override in overrides if key_of(override) in GROUPS]
        with explaining_hydra(lambda: composed(groups, resolve=False), self._folders):
            tree = composed(overrides, resolve=True)
        for key, value in flatten(tree).items() if self._saved else ():
            if HIDDEN in str(value):
                raise InputError(f"{key} may hold a secret, so it was not saved: add {key}=...")
        return tree


def _register(path: str, overrides: Sequence[str]) -> str:
    """A saved configuration on top of the defaults, except for groups that are chosen anew."""
    file = existing(path)
    file = existing(file / "config.yaml") if file.is_dir() else file
    with reading(file, "a saved configuration"):
        tree = yaml.safe_load((read_text(file) or "").replace("${", r"\${"))
        if not isinstance(tree, dict):
            raise InputError(f"--config takes a run's config.yaml, and {file} holds no settings.")
        if "defaults" in tree:
            raise InputError(
                f"--config takes a run's config.yaml, and {file} is a choice. Keep it as "
                "DIR/problem/NAME.yaml, and give --config-dir DIR problem=NAME."
            )
        groups = {group: tree[group]["name"] for group in GROUPS if "name" in tree.get(group, ())}
    for group in tree.keys() & set(GROUPS) & set(map(key_of, overrides)):
        del tree[group]
    chosen = [{f"override {group}": name} for group, name in groups.items()]
    # A repeat gets a folder of its own, and leaves the first run's results alone.
    tree |= {"defaults": ["config", "_self_", *chosen], "output": None}
    ConfigStore.instance().store("saved", DictConfig(tree))
    return "saved"
