"""The one way in to the nonlinear methods."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

from romkit.errors import InputError, first_few, unknown
from romkit.nonlinear import compressive, neural, piecewise, quadratic, registration, wasserstein
from romkit.nonlinear.base import NonlinearModel, Training

METHODS: dict[str, ModuleType] = {
    "piecewise": piecewise,
    "compressive": compressive,
    "quadratic": quadratic,
    "registration": registration,
    "wasserstein": wasserstein,
    "neural": neural,
}
"""Each has `obstacle(training, **options)` and `fit(training, n, **options)`: None for an n it lacks."""


def obstacle(method: str, training: Training, /, **options: Any) -> str | None:
    """Why the method does not apply to these snapshots; None if it does."""
    if method not in METHODS:
        raise unknown("nonlinear method", method, METHODS)
    if len(training.snapshots) < 5:
        return "it needs at least five snapshots"
    reason: str | None = METHODS[method].obstacle(training, **options)
    return reason


def fit_sizes(
    method: str, training: Training, sizes: Sequence[int], /, **options: Any
) -> list[NonlinearModel]:
    """A model for each of the sizes that the method has; InputError if that is none."""
    if reason := obstacle(method, training, **options):
        raise InputError(f"The method {method} does not apply: {reason}.")
    models = [
        model for n in sizes if n > 0 and (model := METHODS[method].fit(training, n, **options))
    ]
    if not models:
        raise InputError(
            f"The method {method} has no model of these snapshots with n = {first_few(sizes)}."
        )
    return models


def fit_nonlinear(method: str, training: Training, n: int, /, **options: Any) -> NonlinearModel:
    """A model with n latent numbers. The options are those of the method's section of the settings."""
    return fit_sizes(method, training, [n], **options)[0]
