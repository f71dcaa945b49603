"""From the command's arguments to Hydra's overrides."""

import re
from collections.abc import Sequence
from typing import get_args

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from romkit.errors import InputError
from romkit.storage.secrets import redact

from ..help import GROUPS
from .schema import TaskName

_TEXT_KEY = re.compile(  # paths and names, which are taken as typed
    r"workspace|output|model|input|tracking\.experiment|.*\.(root|uri|address|factory|field|fixed"
    r"|inner_product|coordinates|test_parameters|table|(\w+_)?(file|snapshots))"
)
_OPEN_KEY = re.compile(  # mappings whose entries the user names
    r"(store\.options"
    r"|problem\.(arguments|parameters|conductivity|source|dirichlet|flux|robin|outputs|weights|fields|capacity|initial|time))\b"
)


def expand(argument: str, multirun: bool) -> list[str]:
    """The overrides that an argument stands for: one, or several to sweep over."""
    key, equals, value = argument.partition("=")
    if not equals and not key.startswith("~"):
        if key in get_args(TaskName):
            raise InputError(f"'{key}' is not a setting. Did you mean task={key}?")
        raise InputError(
            f"'{key}' is not a setting, such as train.size=100. Put no spaces around =, and quote "
            "a path that has spaces or a *."
        )
    if key_of(key).partition(".")[0] == "hydra":
        raise InputError(f"romkit sets {key} itself. To choose a run's folder, give output=FOLDER.")
    if key.removesuffix(".name") in GROUPS:
        key = key.removesuffix(".name")
    if _OPEN_KEY.match(key):
        key = f"++{key_of(key)}"
    if equals and not value:
        raise InputError(f"{key_of(key)}= has no value. Is a shell variable unset?")
    if key_of(key) == "problem.field" and value.startswith("["):
        return [f"{key}={_as_typed(each)}" for each in _lists_in(value, multirun)]
    if _TEXT_KEY.fullmatch(key_of(key)) and value != "null" and not value.startswith(("'", '"')):
        return [f"{key}={quoted(part)}" for part in (value.split(",") if multirun else [value])]
    try:
        (override,) = OverridesParser.create().parse_overrides([f"{key}{equals}{value}"])
    except HydraException as error:
        if value.startswith(("[", "{", "'", '"')) or not re.fullmatch(r"[+~]*[\w.]+", key):
            raise InputError(
                f"Cannot read the setting '{key}': check its brackets and quotes."
            ) from error
        return [f"{key}={quoted(value)}"]
    if not override.is_sweep_override():
        return [f"{key}{equals}{value}"]
    if not multirun:
        raise InputError(
            f"'{argument}' gives several values. Add -m to run each, or write a list "
            f"as {key_of(key)}=[{value}]."
        )
    if not override.is_discrete_sweep() or value.startswith("glob("):
        raise InputError(
            f"Cannot sweep over '{argument}': list the values, or use range(start,stop)."
        )
    return [f"{key}={each}" for each in override.sweep_string_iterator()]


def _lists_in(value: str, multirun: bool) -> list[str]:
    return re.split(r"(?<=\]),(?=\[)", value) if multirun else [value]


def _as_typed(names: str) -> str:
    """A list of names in which none is taken for a number."""
    items = re.findall(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))""", names[1:].removesuffix("]"))
    return f"[{','.join(quoted(''.join(each).strip()) for each in items)}]"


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
