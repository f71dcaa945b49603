"""From the command's arguments to Hydra's overrides."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal, get_args

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from romkit.errors import InputError
from romkit.storage.secrets import redact

from ..help import GROUPS
from .schema import TaskName

PARAMS = "hydra.sweeper.params"

_TEXT_KEY = re.compile(  # paths and names, which are taken as typed
    r"workspace|output|model|input|tracking\.experiment|.*\.(root|uri|address|factory|field|fixed"
    r"|inner_product|coordinates|test_parameters|table|(\w+_)?(file|snapshots))"
    r"|hydra\.(run\.dir|sweep\.dir|sweep\.subdir|sweeper\.storage|launcher\.submitit_folder)"
)
_OPEN_KEY = re.compile(  # mappings whose entries the user names
    r"(store\.options|hydra\.job\.env_set"
    r"|problem\.(arguments|parameters|conductivity|source|dirichlet|flux|robin|outputs|weights|fields|capacity|initial|time))\b"
)


def as_override(argument: str, multirun: bool) -> str:
    """An argument in Hydra's grammar: with the quotes and the + that a user need not type."""
    key, equals, value = argument.partition("=")
    if not equals:
        _require_deletion(key)
        return key
    name = key_of(key)
    if not value:
        raise InputError(f"{name}= has no value. Is a shell variable unset?")
    if key == "+experiment":  # Hydra wants the + only where the group has no default
        key = name
    if key.removesuffix(".name") in GROUPS:
        key = key.removesuffix(".name")
    if _OPEN_KEY.match(key):
        key = f"++{name}"
    if _TEXT_KEY.fullmatch(name) and value != "null" and not value.startswith(("'", '"')):
        parts = _alternatives(value) if multirun and not is_hydras(name) else [value]
        is_list = [name == "problem.field" and part.startswith("[") for part in parts]
        texts = [(_as_typed if flag else quoted)(x) for x, flag in zip(parts, is_list, strict=True)]
        return f"{key}={','.join(texts)}"
    try:
        is_several = is_swept(f"{key}={value}")
    except HydraException as error:
        if value.startswith(("[", "{", "'", '"')) or not re.fullmatch(r"[+~]*[\w./]+", key):
            raise InputError(
                f"Cannot read the setting '{key}': check its brackets and quotes."
            ) from error
        return f"{key}={quoted(value)}"
    if is_several and not multirun:
        raise InputError(
            f"'{redact(argument)}' gives several values. Add -m to run each, or write a list "
            f"as {name}=[{value}]."
        )
    return f"{key}={value}"


@cache  # the parser is slow, and a sweep asks the same of every job
def is_swept(override: str) -> bool:
    """Whether it gives several values, or a range to search."""
    return bool(OverridesParser.create().parse_override(override).is_sweep_override())


def is_hydras(override: str) -> bool:
    """Whether it configures Hydra itself, and not the job."""
    return key_of(override).startswith(("hydra.", "hydra/"))


def overrides_in(hydra: Any, kind: Literal["task", "hydra"]) -> list[str]:
    """Those that Hydra's section lists. Reading them one by one would resolve each ${...}."""
    return list(OmegaConf.to_container(hydra.overrides[kind], resolve=False) or ())


def swept_by(override: str) -> list[str]:
    """The arguments that an override of hydra.sweeper.params stands for."""
    value = OverridesParser.create().parse_override(override).value()
    if key := key_of(override).removeprefix(PARAMS).removeprefix("."):
        return [f"{key}={value if isinstance(value, str) else override.partition('=')[2]}"]
    if not isinstance(value, dict) or not all(isinstance(each, str) for each in value.values()):
        raise InputError(f"{PARAMS} maps keys to quoted values, as in {{basis.size:'5,10'}}.")
    return [f"{key}={values}" for key, values in value.items()]


def key_of(override: str) -> str:
    """The setting that it changes."""
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """As one string of Hydra's grammar, where backslashes count only before a quote."""
    doubled = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    return "'" + doubled.replace("'", "\\'") + "'"


def without_secrets(overrides: Sequence[str]) -> tuple[str, ...]:
    """What may be shown and logged of them."""
    return tuple(redact(each) for each in overrides if not key_of(each).startswith("store.options"))


def _require_deletion(word: str) -> None:
    """Only ~key stands without a value."""
    if word in get_args(TaskName):
        raise InputError(f"'{word}' is not a setting. Did you mean task={word}?")
    if not word.startswith("~"):
        raise InputError(
            f"'{word}' is not a setting, such as train.size=100. Put no spaces around =, and quote "
            "a path that has spaces or a *."
        )


def _alternatives(value: str) -> list[str]:
    """Those of a,b or of choice(a,b). A comma within brackets parts none."""
    if choice := re.fullmatch(r"choice\((.*)\)", value):
        value = choice[1]
    return re.split(r",(?![^\[]*\])", value)


def _as_typed(names: str) -> str:
    """A list of names in which none is taken for a number."""
    items = re.findall(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))""", names[1:].removesuffix("]"))
    return f"[{','.join(quoted(''.join(each).strip()) for each in items)}]"
