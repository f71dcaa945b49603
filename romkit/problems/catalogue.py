"""The built-in problems. The command takes a problem's settings from its function's arguments."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from romkit.problems.base import Problem

BUILT_IN = {
    "bump": "transport",
    "burgers": "transport",
    "heat": "thermal_block",
    "inclusion": "inclusion",
    "smooth_modes": "smooth_modes",
    "thermal_block": "thermal_block",
    "transport": "transport",
}
"""The name of each function, and its module in this package."""


def built_in(name: str) -> Callable[..., "Problem"]:
    function: Callable[..., Problem] = getattr(
        import_module(f"{__package__}.{BUILT_IN[name]}"), name
    )
    return function
