"""Hydra's and Pydantic's errors, as one line that offers the remedy or the nearest valid name."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import ValidationError

from romkit.errors import InputError, nearest, unknown

from ..help import GROUPS
from .settings import flatten

_UNION_BRANCH = re.compile(r".*\[.*|constrained-.*|str|Box|Ball")
_FOREIGN = HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError


@contextmanager
def explaining_hydra(
    defaults: Callable[[], Mapping[Any, Any]], folders: Sequence[Path]
) -> Iterator[None]:
    """`defaults` gives the settings that there are, and `folders` hold the user's own files."""
    try:
        yield
    except MissingMandatoryValue as error:
        key = error.full_key
        raise InputError(f"The setting {key} is required: add {key}=...") from error
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        raise unknown(group or "configuration", choice, error.options or []) from error
    except UnicodeDecodeError as error:
        files = (file for folder in folders for file in folder.glob("**/*.yaml"))
        culprit = next((file for file in files if error.object in file.read_bytes()), "A YAML file")
        raise InputError(f"{culprit} is not UTF-8 text: save it as that.") from error
    except _FOREIGN as error:
        if absent := re.search(r"Could not override '([^']+)'", str(error)):
            raise _unknown_key(absent[1], [*flatten(defaults()), *GROUPS]) from error
        raise InputError(" ".join(str(error).split())[:400]) from error


def invalid(error: ValidationError, tree: Mapping[str, Any]) -> InputError:
    """The first thing that is wrong with these settings."""
    fault = error.errors()[0]
    key, message = _key(fault["loc"], tree), fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        others = [each for each in flatten(tree) if not f"{each}.".startswith(f"{key}.")]
        return _unknown_key(key, others)
    if fault["type"] == "union_tag_not_found":
        return InputError(f"The {key} file must start from a kind, such as `defaults: [mesh]`.")
    if fault["type"] == "missing" or isinstance(fault["input"], dict):
        return InputError(f"{key}: {message}.".removeprefix(": "))
    return InputError(f"{key}={fault['input']}: {message[0].lower()}{message[1:]}.")


def _key(place: tuple[int | str, ...], tree: Mapping[str, Any]) -> str:
    """As the user types it: Pydantic also names the branches of the unions that it tried."""
    parts = [str(part) for part in place if not _UNION_BRANCH.fullmatch(str(part))]
    group = tree.get(parts[0]) if len(parts) > 1 and parts[0] in GROUPS else None
    if isinstance(group, dict) and parts[1] == group.get("name"):
        del parts[1]
    return ".".join(parts)


def _unknown_key(key: str, known: list[str]) -> InputError:
    section = key.rpartition(".")[0]
    if beside := [each for each in known if section and each.startswith(f"{section}.")]:
        return unknown("setting", key, [each for each in beside if each != f"{section}.name"])
    nested = [each for each in known if each.endswith(f".{key}")]
    hint = f" Did you mean '{nested[0]}'?" if nested else nearest(key, known)
    return InputError(f"Unknown setting '{key}'.{hint or ' See romkit --help.'}")
