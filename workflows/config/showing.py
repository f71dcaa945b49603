"""The options that print and run nothing: --cfg, --info, and the shell's completion."""

import io
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from typing import Any

import yaml
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from romkit.errors import InputError
from romkit.storage.secrets import HIDDEN, redact

from ..console import root_logger_restored
from .composition import Request, unresolved
from .overrides import overrides_in, without_secrets
from .settings import flatten, public_settings, redacted
from .sources import Sources


def show_settings(request: Request, part: str, package: str | None, resolve: bool) -> None:
    """Print those of each job, or Hydra's own, or all. A job's are always resolved and checked."""
    pages = []
    for job, composed in request.composed:
        tree = {} if part == "job" else {"hydra": hydra_settings(composed, resolve)}
        if part != "hydra":
            tree |= public_settings(job.config)
        for key in package.split(".") if package not in (None, "_global_") else ():
            if not isinstance(tree, dict) or key not in tree:
                raise InputError(f"--package {package}: there is no such section of --cfg {part}.")
            tree = tree[key]
        pages.append(
            yaml.safe_dump(tree, sort_keys=False, allow_unicode=True).removesuffix("...\n")
        )
    print("---\n".join(pages), end="")


def show_info(request: Request, topic: str) -> None:
    """Print what Hydra knows of the plugins, the search path and the defaults of the first job."""
    job, composed = request.composed[0]
    overrides = [*overrides_in(composed.hydra, "hydra"), *overrides_in(composed.hydra, "task")]
    sources = request.sources
    text = _printed(lambda: sources.hydra.show_info(topic, sources.name, overrides))
    print(_without_secrets(text, composed, public_settings(job.config)), end="")


def complete(sources: Sources, arguments: Sequence[str]) -> None:
    """Print the script that installs tab completion, or answer a query of that script."""
    try:
        sources.hydra.shell_completion(sources.name, list(arguments))
    except ValueError as error:
        raise InputError(
            "--shell-completion takes install=SHELL or uninstall=SHELL, for bash, zsh or fish."
        ) from error


def hydra_settings(composed: DictConfig, resolve: bool = False) -> Any:
    """Hydra's own section as a tree, without its help and without secrets."""
    tree = _resolved(composed.hydra) if resolve else unresolved(composed.hydra)
    del tree["help"], tree["hydra_help"]
    tree["overrides"]["task"] = list(without_secrets(tree["overrides"]["task"]))
    tree["job"]["override_dirname"] = ",".join(sorted(tree["overrides"]["task"]))
    return redacted(tree)


def _resolved(section: DictConfig) -> dict[Any, Any]:
    """As far as it can be: a single run has no number for the folder of a sweep's job."""
    tree: dict[Any, Any] = unresolved(section)
    for key in tree:
        with suppress(OmegaConfBaseException):
            value = section[key]
            if isinstance(value, DictConfig):
                tree[key] = _resolved(value)
            elif isinstance(value, str | int | float):
                tree[key] = value
    return tree


def _printed(show: Callable[[], None]) -> str:
    """Hydra prints through the root logger, which it sets up for that."""
    with root_logger_restored(), redirect_stdout(io.StringIO()) as text:
        show()
    return text.getvalue()


def _without_secrets(text: str, composed: DictConfig, public: Any) -> str:
    """Hide each value of the settings that `--cfg job` would not show."""
    shown = flatten(public)
    for key, value in flatten(unresolved(composed)).items():
        if key.startswith("store.options.") or HIDDEN in str(shown.get(key)):
            text = text.replace(f": {value}\n", f": {HIDDEN}\n")
    return redact(text)
