"""Hydra's and Pydantic's errors, as one line that offers the remedy or the nearest valid name."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import ValidationError

from romkit.errors import InputError, nearest, unknown

from ..help import GROUPS, choices_of
from .schema import Config
from .settings import flatten

_UNION_BRANCH = re.compile(r".*\[.*|constrained-.*|str|Box|Ball")
_SHAPES = {"list_type": ", as in [a,b]", "dict_type": ", as in {name: value}"}
_EXTRAS = {
    "hydra/sweeper=optuna": "optuna-sweeper",
    "hydra/launcher=submitit_slurm": "submitit-launcher",
    "hydra/launcher=submitit_local": "submitit-launcher",
}
_FOREIGN = HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError


@contextmanager
def explaining_hydra(
    defaults: Callable[[], DictConfig], folders: Sequence[Path] = ()
) -> Iterator[None]:
    """`defaults` gives the settings that there are, and `folders` hold the user's own files."""
    try:
        yield
    except MissingConfigException as error:
        raise _unknown_choice(error) from error
    except KeyError as error:
        if isinstance(error, OmegaConfBaseException):
            raise InputError(str(error).partition("\n")[0]) from error
        raise InputError(
            f"hydra.job.env_copy names {error}, and no such variable is set."
        ) from error
    except UnicodeDecodeError as error:
        files = (file for folder in folders for file in folder.glob("**/*.yaml"))
        culprit = next((file for file in files if error.object in file.read_bytes()), "A YAML file")
        raise InputError(f"{culprit} is not UTF-8 text: save it as that.") from error
    except UserWarning as error:
        path = str(error).partition("path=")[2].removesuffix(" is not available.")
        raise InputError(
            f"hydra.searchpath names {path}, which is no folder or package."
        ) from error
    except _FOREIGN as error:
        if absent := re.search(r"Could not override '([^']+)'", str(error)):
            tree: Any = OmegaConf.to_container(defaults())
            if not absent[1].startswith("hydra"):
                del tree["hydra"]
            raise _unknown_key(absent[1], flatten(tree)) from error
        # Hydra's own message may only say which override it was merging.
        cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else ""
        words = f"{error} {str(cause).partition(chr(10))[0]}".split()
        raise InputError(" ".join(words)[:400]) from error


def checked(tree: Mapping[str, Any], folders: Sequence[Path]) -> Config:
    """The settings, or the first thing wrong with them. A misspelt key comes before the one it lacks."""
    flat, faults = flatten(tree), []
    try:
        config = Config.model_validate(tree, context=folders)
    except ValidationError as error:
        faults = error.errors()
    for fault in faults:
        if fault["type"] == "extra_forbidden":
            key = _key(fault["loc"], tree)
            others = {
                name: each for name, each in flat.items() if not f"{name}.".startswith(f"{key}.")
            }
            raise _unknown_key(key, others)
    for key, value in flat.items():
        if value == MISSING:
            raise InputError(f"The setting {key} is required: add {key}=...")
    if faults:
        raise _invalid(faults[0], _key(faults[0]["loc"], tree))
    return config


def _invalid(fault: Mapping[str, Any], key: str) -> InputError:
    message = fault["msg"].removeprefix("Value error, ")
    if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
        return cause
    if fault["type"] == "union_tag_not_found":
        return InputError(f"The {key} file must start from a kind, such as `defaults: [mesh]`.")
    if fault["type"] == "missing" or isinstance(fault["input"], dict):
        return InputError(f"{key}: {message}.".removeprefix(": "))
    shape = _SHAPES.get(fault["type"], "")
    return InputError(f"{key}={fault['input']}: {message[0].lower()}{message[1:]}{shape}.")


def _key(place: tuple[int | str, ...], tree: Mapping[str, Any]) -> str:
    """As the user types it: Pydantic also names the branches of the unions that it tried."""
    parts = [str(part) for part in place if not _UNION_BRANCH.fullmatch(str(part))]
    group = tree.get(parts[0]) if len(parts) > 1 and parts[0] in GROUPS else None
    if isinstance(group, dict) and parts[1] == group.get("name"):
        del parts[1]
    return ".".join(parts)


def _unknown_key(key: str, known: Mapping[str, Any]) -> InputError:
    section = key.rpartition(".")[0]
    if section.startswith("nonlinear.") and not any(each.startswith(section) for each in known):
        return InputError(
            f"Unknown setting '{key}'. Add a method's own option with a +, as +{key}=..."
        )
    beside = [each for each in known if section and each.startswith(f"{section}.")]
    if beside:
        choice = known.get(f"{section}.name")
        what = f"setting of {section}={choice}:" if choice else "setting"
        return unknown(what, key, [each for each in beside if each != f"{section}.name"])
    nested = [each for each in known if each.endswith(f".{key}")]
    hint = f" Did you mean '{nested[0]}'?" if nested else nearest(key, [*known, *GROUPS])
    return InputError(f"Unknown setting '{key}'.{hint or ' See romkit --help.'}")


def _unknown_choice(error: MissingConfigException) -> InputError:
    group, _, choice = (error.missing_cfg_file or "").rpartition("/")
    if not group:
        return InputError(f"There is no {choice}.yaml. Name its folder with --config-dir.")
    if extra := _EXTRAS.get(f"{group}={choice}"):
        return InputError(f"{group}={choice} needs a plugin: pip install hydra-{extra}.")
    built_in = list(choices_of(group)) if group in GROUPS else []
    refusal = unknown(group, choice, error.options or built_in)
    if group != "problem":
        return refusal
    return InputError(
        f"{refusal} Your own is DIR/problem/NAME.yaml: --config-dir DIR problem=NAME."
    )
