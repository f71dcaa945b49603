"""Where Hydra finds the settings: in conf/, in the user's folders, and in a saved configuration."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from uuid import uuid4

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from romkit.errors import InputError
from romkit.io.files import existing, reading
from romkit.io.text import read_text

from ..help import GROUPS
from .complaints import explaining_hydra
from .overrides import is_hydras, is_swept, key_of, overrides_in, quoted, without_secrets

_OWN_NAME, _SAVED_NAME = "config", "saved"
_NOT_IN_NAMES = "hydra.job.config.override_dirname.exclude_keys"


class Sources:
    """Hydra, set up as the options --config-dir, --config-name and --config ask.

    options: those options, as they would be typed again.
    """

    def __init__(
        self,
        config_dir: str | None = None,
        config_name: str | None = None,
        saved: str | None = None,
    ) -> None:
        if config_name and saved:
            raise InputError("Give --config or --config-name, and not both.")
        given = {"--config": saved, "--config-dir": config_dir, "--config-name": config_name}
        self.options = [word for pair in given.items() if pair[1] for word in map(str, pair)]
        self.saved = saved
        self.name = _SAVED_NAME if saved else (config_name or _OWN_NAME).removesuffix(".yaml")
        self._folders = [] if config_dir is None else [_folder(config_dir)]
        if config_name and self.name == _OWN_NAME:
            self._refuse_hidden_config()

        version.setbase("1.3")
        OmegaConf.register_new_resolver(
            "unique", lambda: uuid4().hex[:6], use_cache=True, replace=True
        )
        search_path = create_config_search_path("pkg://romkit.conf")
        for folder in self._folders:
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery("schema"))
        self.hydra = Hydra("romkit", ConfigLoaderImpl(search_path))

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The settings with Hydra's own among them, unresolved. Overrides that sweep are left out."""
        if self.saved:
            _register(self.saved, overrides)

        def load(some: Sequence[str]) -> DictConfig:
            mode = RunMode.MULTIRUN if any(map(is_swept, some)) else RunMode.RUN
            return self.hydra.config_loader.load_configuration(self.name, list(some), mode)

        def defaults() -> DictConfig:
            groups = {*GROUPS, "hydra.searchpath"}
            chosen = [each for each in overrides if key_of(each) in groups or "/" in key_of(each)]
            return load(chosen)

        for override in overrides:
            if is_hydras(override) and is_swept(override):
                raise InputError(f"Hydra's own settings cannot be swept, as {key_of(override)} is.")
        with explaining_hydra(defaults, self._folders):
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".* is not available")  # of hydra.searchpath
                composed = load(overrides)
            if secrets := _secrets_in_folder_names(composed):
                composed = load([*overrides, f"{_NOT_IN_NAMES}=[{','.join(map(quoted, secrets))}]"])
        if "workspace" not in composed:
            raise InputError(
                f"{self.name}.yaml must start from romkit's settings: give it the line "
                "`defaults: [config, _self_]`."
            )
        HydraConfig.instance().set_config(composed)  # for ${hydra:...}
        OmegaConf.set_readonly(composed.hydra, False)
        return composed

    def loader_of(self, composed: DictConfig) -> ConfigLoaderImpl:
        """One that also looks in its hydra.searchpath, as Hydra's own does only while it composes."""
        search_path = deepcopy(self.hydra.config_loader.get_search_path())
        for path in composed.hydra.searchpath:
            search_path.prepend("hydra.searchpath", path, SearchPathQuery("schema"))
        return ConfigLoaderImpl(search_path)

    def _refuse_hidden_config(self) -> None:
        for file in (folder / f"{_OWN_NAME}.yaml" for folder in self._folders):
            if file.exists():
                raise InputError(
                    f"romkit's own settings have the name {_OWN_NAME}, which hides {file}. Give "
                    "yours another name, or pass a run's saved one with --config."
                )


def _secrets_in_folder_names(composed: DictConfig) -> list[str]:
    """The keys to keep out of ${hydra.job.override_dirname}, unless they are kept out already."""
    excluded = list(OmegaConf.select(composed, _NOT_IN_NAMES))
    overrides = overrides_in(composed.hydra, "task")
    secret = [key_of(each) for each in overrides if without_secrets([each]) != (each,)]
    return [] if set(secret) <= set(excluded) else [*excluded, *secret]


def _folder(path: str) -> Path:
    folder = Path(path).expanduser().absolute()
    if not folder.is_dir():
        raise InputError(f"The --config-dir {path} is not a folder.")
    return folder


def _register(path: str, overrides: Sequence[str]) -> None:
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
                "DIR/problem/NAME.yaml, and give --config-dir DIR problem=NAME. A file of all "
                "your settings goes with --config-dir DIR --config-name NAME."
            )
        groups = {group: tree[group]["name"] for group in GROUPS if "name" in tree.get(group, ())}
    for group in tree.keys() & set(GROUPS) & set(map(key_of, overrides)):
        del tree[group]
    chosen = [{f"override {group}": name} for group, name in groups.items()]
    # A repeat gets a folder of its own, and leaves the first run's results alone.
    tree |= {"defaults": [_OWN_NAME, "_self_", *chosen], "output": None}
    ConfigStore.instance().store(_SAVED_NAME, DictConfig(tree))
