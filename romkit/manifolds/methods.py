"""The one way in to the nonlinear methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import signature
from numbers import Integral, Real
from types import ModuleType
from typing import Any, Literal, get_args, get_origin

from numpy.typing import ArrayLike

from romkit.errors import InputError, first_few, require_choice, require_count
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
"""Each module has two functions.

`why_unsuitable(training, **options)` gives the reason why the method does not apply, or None.
`fit(training, n, **options)` gives a model with n latent numbers, or None if it has no such model.
"""

_NUMBERS: dict[Any, Any] = {float: Real, int: Integral}  # what an option so annotated accepts
_FEWEST_SNAPSHOTS = 5  # so that some can be held out


def require_applicable(method: str, training: Training, **options: Any) -> None:
    """Refuse a method that does not apply to these snapshots, with the reason."""
    require_choice("nonlinear method", method, METHODS)
    _check_options(method, options)
    reason = METHODS[method].why_unsuitable(training, **options)
    if len(training.snapshots) < _FEWEST_SNAPSHOTS:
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
    method: str, train: ArrayLike | Snapshots | Training, size: int, **options: Any
) -> NonlinearModel:
    """Fit a curved manifold to snapshots for which linear spaces need too many modes.

    A linear space approximates a moving front or a shock badly. These models describe a state by a
    few latent numbers, from which a nonlinear decoder rebuilds it.

    Parameters
    ----------
    method : str
        "piecewise", "compressive", "quadratic", "registration", "wasserstein" or "neural".
    train : array_like (K, N), Snapshots or Training
        The snapshots. A `Training` of them shares its work among several models.
    size : int
        The number of latent numbers, n.
    **options
        Those of the method's section of the settings, such as `cells` for "piecewise". With
        snapshots, also those of `Training`.

    Returns
    -------
    NonlinearModel
        It encodes and decodes states and, if the snapshots have parameters, predicts from θ.

    Raises
    ------
    InputError
        If the method does not apply to these snapshots, or has no model of this size.

    References
    ----------
    Mula and Somacal's tutorial, section "Nonlinear Strategies".

    Examples
    --------
    A parabola is no line, but it is a quadratic manifold of one dimension.

    >>> import numpy as np, romkit
    >>> t = np.linspace(-1, 1, 41)
    >>> states = np.column_stack([t, t**2])
    >>> model = romkit.fit_nonlinear("quadratic", states, 1)
    >>> model.decode(model.encode([0.5, 0.25])).round(3)
    array([0.5 , 0.25])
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
        elif known[name] in _NUMBERS and not isinstance(value, _NUMBERS[known[name]]):
            raise InputError(
                f"The option {name} of {method} takes {known[name].__name__}, not {value!r}."
            )
