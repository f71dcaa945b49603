"""The nonlinear methods beside POD."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.manifolds.base import NonlinearModel, nonlinear_errors
from romkit.manifolds.curves import curve_of
from romkit.manifolds.methods import METHODS, fit_sizes, require_applicable
from romkit.manifolds.training import Training
from romkit.space.sets import Snapshots
from romkit.storage.archive import stored_bytes

from ..console import log, size_in_words
from ..plots import Curve, CurvePlot, label
from ..result import Result
from ..session import Session
from . import pictures

_SIZES = 8  # latent dimensions from 1 to this are compared, unless told otherwise


def check(session: Session) -> None:
    """Before any solve, blank snapshots show what the geometry and the options rule out."""
    session.check_snapshots()
    if (problem := session.sets.problem) is None:
        training = Training(session.sets.train)
    else:
        thetas, names = problem.snapshot_parameters(problem.parameters.sample(5))
        blank = Snapshots.of(
            np.zeros((5, problem.dim)), problem.product, parameters=thetas[:5], names=names
        )
        training = Training(Snapshots.of(blank, geometry=problem.geometry), problem=problem)
    for method in session.config.nonlinear.methods or METHODS:
        with _optional(session):
            require_applicable(method, training, **_options(session, method))


def run(session: Session) -> None:
    result, settings, sets = session.result, session.config.nonlinear, session.sets
    largest = session.config.basis.size or _SIZES
    sizes = sorted(set(settings.sizes or [*range(1, min(largest, _SIZES) + 1), largest]))
    train, (role, unseen) = sets.train, sets.unseen
    training = Training(
        train,
        problem=sets.problem,
        modes=max(settings.modes, sizes[-1]),
        seed=session.config.seed,
        executor=session.executor,
    )
    with session.timed("pod"):
        linear = training.basis.truncated(sizes[-1]).errors(unseen, executor=session.executor)
    result.add_errors(f"pod/{role}", linear)
    result.summary[f"POD, n = {linear.n[-1]}"] = f"{role} error {linear.average[-1]:.2e} on average"

    shown = {}
    for method in dict.fromkeys(settings.methods or METHODS):
        with session.timed(method), _optional(session):
            models = fit_sizes(method, training, sizes, **_options(session, method))
            _measure(session, method, models)
            shown[method] = min(models, key=lambda model: abs(model.size - pictures.SHOWN))
    _compare(result, list(shown), role)
    if session.config.export.figures:
        pictures.reconstructions(session, training, shown, unseen)


def _options(session: Session, method: str) -> dict[str, Any]:
    return dict(session.config.nonlinear.model_dump().get(method, {}))


@contextmanager
def _optional(session: Session) -> Iterator[None]:
    """A method that was asked for by name must apply; any other is left out."""
    try:
        yield
    except InputError as error:
        if session.config.nonlinear.methods:
            raise
        log.warning(f"{error} It is left out.")


def _measure(session: Session, method: str, models: list[NonlinearModel]) -> None:
    (role, unseen), result = session.sets.unseen, session.result
    sizes, stored = [model.size for model in models], list(map(stored_bytes, models))
    errors = [nonlinear_errors(model, unseen, executor=session.executor) for model in models]
    curve = curve_of(errors, "reconstruction", sizes)
    result.add_errors(f"{method}/{role}", curve)
    result.curves[f"{method}/bytes"] = Curve.of(stored, sizes)
    result.values[f"{method}/stored_bytes"] = stored[-1]
    words = f"{role} error {curve.average[-1]:.2e}"
    if errors[0].prediction is not None:
        curve = curve_of(errors, "prediction", sizes)
        result.add_errors(f"{method}/predict", curve)
        seconds = _seconds_per_prediction(models[-1], unseen.parameters[:100])
        result.values[f"{method}/seconds_per_prediction"] = seconds
        words += f"; from θ {curve.average[-1]:.2e}, in {1e3 * seconds:.2g} ms"
    result.summary[f"{method}, n = {sizes[-1]}"] = f"{words}; {size_in_words(stored[-1])}"
    result.models[method] = models[-1]


def _seconds_per_prediction(model: NonlinearModel, thetas: Array) -> float:
    model.predict(thetas)  # the first call builds the regressions
    start = time.perf_counter()
    model.predict(thetas)
    return (time.perf_counter() - start) / len(thetas)


def _compare(result: Result, methods: list[str], role: str) -> None:
    """Draw the methods beside POD, and make the best of them the run's model."""
    predicts = any(f"{method}/predict/average" in result.curves for method in methods)
    kinds = {"Reconstruction": role} | ({"Prediction from θ": "predict"} if predicts else {})

    def last_error(method: str) -> float:
        return result.curves[f"{method}/{'predict' if predicts else role}/average"].value[-1]

    if methods:
        result.tags["best_method"] = result.main_model = min(methods, key=last_error)
    panels = {
        title: result.lines(
            (f"pod/{role}/average", "POD, projection", None, "dashed"),
            *((f"{method}/{kind}/average", label(method), method, "solid") for method in methods),
        )
        for title, kind in kinds.items()
    }
    result.figures["nonlinear"] = CurvePlot(
        "The average error of a state once encoded and decoded, and of its prediction "
        "from the parameters alone.",
        panels,
        xlabel="latent dimension n",
    )
