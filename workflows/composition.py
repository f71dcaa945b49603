"""From the command line to checked configurations, through Hydra."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import ValidationError

from romkit.errors import InputError, unknown
from romkit.io.files import existing, reading
from romkit.location import is_secret, redact

from .config import Config
from .help import GROUPS

_TEXT_KEY = re.compile(
    r"workspace|output|model|input|tracking\.experiment"
    r"|.*\.(root|uri|file|factory|snapshots|test_snapshots|inner_product|coordinates|field|fixed|address|\w+_file)"
)
_OPEN_KEY = re.compile(  # mappings whose entries the user names
    r"(store\.options|problem\.(arguments|parameters|conductivity|source|dirichlet|flux|robin|outputs))\b"
)
_SECRET = re.compile(r"store\.options\b")


@dataclass(frozen=True)
class Job:
    """One run's configuration, and the settings that tell it from the others of its sweep."""

    config: Config
    overrides: tuple[str, ...] = ()
    varied: tuple[str, ...] = ()
    command: tuple[str, ...] = ()  # the arguments of the whole sweep

    @property
    def name(self) -> str:
        """Several keys go by their last parts, if those differ: MLflow's list shows 22 characters."""
        short = [re.sub(r"^[^=]*\.", "", each) for each in self.varied]
        parts = short if len(set(map(_key, short))) == len(short) > 1 else self.varied
        return " ".join(parts) or f"{self.config.task.name} {self.config.problem.name}"


def compose_jobs(
    arguments: Sequence[str], config_dir: str | None, saved: str | None, multirun: bool
) -> list[Job]:
    """Every job that the command asks for, all checked before any of them starts."""
    choices = [_choices(argument, multirun) for argument in arguments]
    search = []
    if config_dir is not None:
        if not Path(config_dir).expanduser().is_dir():
            raise InputError(f"The --config-dir {config_dir} is not a folder.")
        search = [
            f"hydra.searchpath=[{_quote(f'file://{Path(config_dir).expanduser().absolute()}')}]"
        ]
    folders = [Path(config_dir, "problem"), Path(config_dir)] if config_dir else []
    options = [
        part
        for flag, path in [("--config-dir", config_dir), ("--config", saved)]
        if path
        for part in (flag, path)
    ]
    command, jobs = (*options, *_public(arguments)), []
    with initialize_config_module("romkit.conf", version_base="1.3"):
        for chosen in product(*choices):
            tree = _compose(chosen, search, saved)
            given = {_key(override) for override in chosen}
            preset = tree.pop("sweep", None) or {}
            extra = [
                _choices(f"{key}={values}", True)
                for key, values in preset.items()
                if key not in given
            ]
            for more in product(*extra):
                overrides = (*chosen, *more)
                if more:
                    tree = _compose(overrides, search, saved)
                    del tree["sweep"]
                varied = [
                    each for each, of in zip(overrides, choices + extra, strict=True) if len(of) > 1
                ]
                jobs.append(
                    Job(_validate(tree, folders), _public(overrides), _public(varied), command)
                )
    return jobs


def to_yaml(config: Config) -> str:
    """The settings with absolute paths and no secrets: what `--config` reads back."""
    return str(yaml.safe_dump(public_settings(config), sort_keys=False, allow_unicode=True))


def public_settings(config: Config) -> Any:
    """The settings as a tree, with no secrets."""
    return _redacted(config.model_dump(mode="json"))


def _redacted(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {
            key: "***" if is_secret(key) and isinstance(value, str) else _redacted(value)
            for key, value in tree.items()
        }
    return (
        list(map(_redacted, tree))
        if isinstance(tree, list)
        else redact(tree)
        if isinstance(tree, str)
        else tree
    )


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings as {dotted key: value}."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        nested = (
            isinstance(value, Mapping) and value and all(str(each).isidentifier() for each in value)
        )
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _public(overrides: Sequence[str]) -> tuple[str, ...]:
    return tuple(redact(each) for each in overrides if not _SECRET.match(_key(each)))


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _quote(text: str) -> str:
    return (
        "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), text) + "'"
    )


def _choices(argument: str, multirun: bool) -> list[str]:
    """The overrides that an argument stands for. Paths are taken as typed, whatever they hold."""
    key, equals, value = argument.partition("=")
    if not equals and not key.startswith("~"):
        hint = f"Did you mean task={key}?" if key.isalpha() else "Quote a path that has spaces."
        raise InputError(f"'{argument}' is not of the form key=value. {hint}")
    if _OPEN_KEY.match(key):
        key = f"++{_key(key)}"
    if _TEXT_KEY.fullmatch(_key(key)) and value != "null" and not value.startswith(("'", '"')):
        return [f"{key}={_quote(part)}" for part in (value.split(",") if multirun else [value])]
    parser = OverridesParser.create()
    try:
        override = parser.parse_overrides([f"{key}{equals}{value}"])[0]
    except HydraException as error:
        if value.startswith(("[", "{", "'", '"')) or not re.fullmatch(r"[+~]*[\w.]+", key):
            raise InputError(
                f"Cannot read the setting '{key}': check its brackets and quotes."
            ) from error
        return [f"{key}={_quote(value)}"]
    if not override.is_sweep_override():
        return [f"{key}{equals}{value}"]
    if not multirun:
        raise InputError(
            f"'{argument}' gives several values. Add -m to run each, or write a list "
            f"as {key}=[{value}]."
        )
    if not override.is_discrete_sweep() or value.startswith("glob("):
        raise InputError(
            f"Cannot sweep over '{argument}': list the values, or use range(start,stop)."
        )
    return [f"{key}={each}" for each in override.sweep_string_iterator()]


def _compose(overrides: Sequence[str], search: list[str], saved: str | None) -> dict[str, Any]:
    name = "config" if saved is None else _register_saved(saved, overrides)
    with _explained(name, overrides, search):
        composed = compose(name, [*search, *overrides])
        tree = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    assert isinstance(tree, dict)
    return {str(key): value for key, value in tree.items()}


def _register_saved(path: str, overrides: Sequence[str]) -> str:
    """A saved configuration on top of the defaults, except for groups that are chosen anew."""
    file = existing(path)
    file = existing(file / "config.yaml") if file.is_dir() else file
    with reading(file, "a saved configuration"):
        tree = yaml.safe_load(file.read_text("utf-8").replace("${", r"\${"))
        groups = {group: tree[group]["name"] for group in GROUPS if group in tree}
    for group in groups.keys() & set(map(_key, overrides)):
        del tree[group]
    defaults = [
        "config",
        "_self_",
        *({f"override {group}": name} for group, name in groups.items()),
    ]
    # A repeat gets a folder of its own, and leaves the first run's results alone.
    ConfigStore.instance().store("saved", DictConfig(tree | {"defaults": defaults, "output": None}))
    return "saved"


@contextmanager
def _explained(name: str, overrides: Sequence[str], search: list[str]) -> Iterator[None]:
    """Turn Hydra's errors into one line that offers the nearest valid name."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(
            f"The setting {error.full_key} is required: add {error.full_key}=..."
        ) from error
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        raise unknown(group or "configuration", choice, error.options or []) from error
    except (
        HydraException,
        OmegaConfBaseException,
        yaml.YAMLError,
        UnicodeError,
        ValueError,
    ) as error:
        if (key := re.search(r"Could not override '([^']+)'", str(error))) is None:
            raise InputError(" ".join(str(error).split())[:400]) from error
        groups = [override for override in overrides if _key(override) in GROUPS]
        tree = OmegaConf.to_container(compose(name, [*search, *groups]))
        assert isinstance(tree, dict)
        raise _unknown_key(key[1], [*flatten(tree), *GROUPS]) from error  # type: ignore[arg-type]


def _unknown_key(key: str, known: list[str]) -> InputError:
    section = key.rpartition(".")[0]
    if beside := [each for each in known if section and each.startswith(f"{section}.")]:
        return unknown("setting", key, [each for each in beside if each != f"{section}.name"])
    nearest = [each for each in known if each.endswith(f".{key}")] or get_close_matches(
        key, known, 1
    )
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "See romkit --help."
    return InputError(f"Unknown setting '{key}'. {hint}")


def _validate(tree: dict[str, Any], folders: list[Path]) -> Config:
    try:
        return Config.model_validate(tree, context=folders)
    except ValidationError as error:
        fault = error.errors()[0]
        # Pydantic also names the branches of a union that it tried.
        parts = [
            str(part)
            for part in fault["loc"]
            if not re.search(r"\[|^constrained-|^(str|Box|Ball)$", str(part))
        ]
        if (
            len(parts) > 1
            and parts[0] in GROUPS
            and isinstance(tree.get(parts[0]), dict)
            and parts[1] == tree[parts[0]].get("name")
        ):
            del parts[1]
        key, message = ".".join(parts), fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            valid = [each for each in flatten(tree) if not f"{each}.".startswith(f"{key}.")]
            raise _unknown_key(key, valid) from None
        if fault["type"] == "union_tag_not_found":
            raise InputError(
                f"The {key} file must start from a kind, such as `defaults: [mesh]`."
            ) from None
        if fault["type"] == "missing" or isinstance(fault["input"], dict):
            raise InputError(f"{key}: {message}.".removeprefix(": ")) from None
        raise InputError(f"{key}={fault['input']}: {message[0].lower()}{message[1:]}.") from None
