"""Settings as they are shown, saved and logged: with absolute paths, and with no secrets."""

from collections.abc import Mapping
from typing import Any

import yaml

from romkit.storage.secrets import HIDDEN, is_secret, redact

from .schema import Config


def public_settings(config: Config) -> Any:
    """As a tree."""
    return redacted(config.model_dump(mode="json"))


def to_yaml(config: Config) -> str:
    """As the text that `--config` reads back."""
    return str(yaml.safe_dump(public_settings(config), sort_keys=False, allow_unicode=True))


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """A tree as {dotted key: value}. A mapping whose keys could not be typed so stays one value."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and value and all(str(each).isidentifier() for each in value):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def redacted(tree: Any, keys: tuple[str, ...] = ()) -> Any:
    """Without secrets. A region may be called `key`; an argument or a variable so called is one."""
    match tree:
        case dict():
            return {name: redacted(value, (*keys, name)) for name, value in tree.items()}
        case list():
            return list(map(redacted, tree))
        case str():
            is_hidden = {"arguments", "env_set"} & set(keys) and is_secret(keys[-1])
            return HIDDEN if is_hidden else redact(tree)
    return tree
