"""The one way in to the nonlinear methods."""

from types import ModuleType
from typing import Any

from romkit.errors import InputError, unknown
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
"""Each has `obstacle(training)`, and `fit(training, n, **options)`, which gives None for an n it lacks."""


def obstacle(method: str, training: Training) -> str | None:
    """Why the method does not apply to these snapshots; None if it does."""
    if method not in METHODS:
        raise unknown("nonlinear method", method, METHODS)
    if len(training.snapshots) < 5:
        return "it needs at least five snapshots"
    reason: str | None = METHODS[method].obstacle(training)
    return reason


def fit_nonlinear(method: str, training: Training, n: int, /, **options: Any) -> NonlinearModel:
    """A model with n latent numbers. The options are those of the method's section of the settings."""
    if reason := obstacle(method, training):
        raise InputError(f"The method {method} does not apply: {reason}.")
    model: NonlinearModel | None = METHODS[method].fit(training, n, **options) if n > 0 else None
    if model is None:
        raise InputError(f"The method {method} has no model of these snapshots with n = {n}.")
    return model
