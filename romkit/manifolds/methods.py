"""The one way in to the nonlinear methods."""

from collections.abc import Mapping, Sequence
from inspect import signature
from types import ModuleType
from typing import Any, Literal, get_args, get_origin

from numpy.typing import ArrayLike

from romkit.errors import InputError, first_few, require_choice, require_count
from romkit.inputs.choices import NonlinearMethod
from romkit.manifolds import compressive, neural, piecewise, quadratic, registration, wasserstein
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.training import Training
from romkit.space.sets import Snapshots

METHODS: dict[str, ModuleType] = {
    "piecewise": piecewise,
    "compressive": compressive,
    "quadratic": quadratic,
    "registration": registration,
    "wasserstein": wasserstein,
    "neural": neural,
}
"""Each has `why_unsuitable(training, **options)` and `fit(training, n, **options)`: None for an n it lacks."""


def require_applicable(method: str, training: Training, **options: Any) -> None:
    """Refuse a method that does not apply to these snapshots, with the reason."""
    require_choice("nonlinear method", method, METHODS)
    _check_options(method, options)
    reason = METHODS[method].why_unsuitable(training, **options)
    if len(training.snapshots) < 5:
        reason = "it needs at least five snapshots"
    if reason:
        raise InputError(f"The method {method} does not apply: {reason}.")


def fit_sizes(
    method: str, training: Training, sizes: Sequence[int], **options: Any
) -> list[NonlinearModel]:
    """A model for each of the sizes that the method has; InputError if that is none."""
    require_applicable(method, training, **options)
    # The largest goes first: the others take over the settings of its regression.
    fitted = {size: METHODS[method].fit(training, size, **options) for size in sorted(sizes)[::-1]}
    models = [fitted[size] for size in sizes if fitted[size] is not None]
    if not models:
        raise InputError(
            f"The method {method} has no model of these snapshots with n = {first_few(sizes)}."
        )
    return models


def fit_nonlinear(
    method: NonlinearMethod, train: ArrayLike | Snapshots | Training, size: int, **options: Any
) -> NonlinearModel:
    """A model with `size` latent numbers.

    train: the snapshots; or a Training of them, which shares work among several models.
    options: those of the method's section of the settings, such as `cells` for piecewise; and, with
        snapshots, those of Training.
    """
    require_count("The size of a model", size)
    if not isinstance(train, Training):
        shared = options.keys() & signature(Training).parameters.keys()
        train = Training(train, **{name: options.pop(name) for name in shared})
    return fit_sizes(method, train, [size], **options)[0]


def _check_options(method: str, options: Mapping[str, Any]) -> None:
    """The options are the keyword arguments of the method's `fit`."""
    arguments = signature(METHODS[method].fit, eval_str=True).parameters.values()
    known = {each.name: each.annotation for each in arguments if each.kind is each.KEYWORD_ONLY}
    for name, value in options.items():
        require_choice(f"option of {method}:", name, known)
        if get_origin(known[name]) is Literal:
            require_choice(name, value, get_args(known[name]))
