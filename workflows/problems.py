"""From a `problem` section to the library's problem."""

from math import lcm

from romkit.errors import InputError
from romkit.problems.base import Problem

from . import config


def build_problem(settings: config.Config) -> Problem:
    """Assemble the problem. Only the modules that it needs are imported."""
    import romkit

    backend, product = settings.backend.name, settings.product
    match settings.problem:
        case config.ThermalBlock(blocks=blocks) as given:
            step = lcm(*blocks)
            resolution = given.resolution or -(-(48 if len(blocks) == 2 else 12) // step) * step
            return romkit.thermal_block(
                blocks,
                resolution,
                degree=given.degree,
                range=given.range,
                product=product or "h1",
                backend=backend,
            )
        case config.Transport() as given:
            _only_l2(settings)
            return romkit.transport(given.resolution)


def _only_l2(settings: config.Config) -> None:
    if settings.product not in (None, "l2"):
        raise InputError(
            f"problem={settings.problem.name} has only the product l2: its states are not in H¹."
        )
