"""The nonlinear methods beside POD."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

import romkit
from romkit.archive import stored_bytes
from romkit.errors import InputError
from romkit.linear.basis import ErrorCurve
from romkit.nonlinear.base import NonlinearModel, Training
from romkit.nonlinear.methods import METHODS, fit_sizes, obstacle
from romkit.snapshots.sweep import store_rows

from .. import pictures
from ..console import log, size_in_words
from ..result import Curve, CurvePlot, label
from ..session import Session


def check(session: Session) -> None:
    """Before any solve, blank snapshots show what the geometry and the options rule out."""
    session.check_snapshots()
    if (problem := session.equation) is None:
        snapshots = session.train
    else:
        thetas, names = store_rows(problem, problem.parameters.sample(5))
        blank = romkit.Snapshots.of(
            np.zeros((5, problem.dim)), problem.product, parameters=thetas[:5]
        )
        snapshots = replace(blank, names=names, geometry=problem.geometry)
    for method in session.config.nonlinear.methods or METHODS:
        if reason := obstacle(method, Training(snapshots, problem), **_options(session, method)):
            _refuse(session, InputError(f"The method {method} does not apply: {reason}."))


def _options(session: Session, method: str) -> dict[str, Any]:
    return dict(session.config.nonlinear.model_dump().get(method, {}))


def _refuse(session: Session, error: InputError) -> None:
    """A method that was asked for by name must apply; any other is left out."""
    if session.config.nonlinear.methods:
        raise error
    log.warning(f"{error} It is left out.")


def run(session: Session, checked: None = None) -> None:
    result = session.result
    settings = session.config.nonlinear
    largest = session.config.basis.size or 8
    sizes = sorted(set(settings.sizes or [*range(1, min(largest, 8) + 1), largest]))
    role, unseen = session.unseen
    training = Training(
        session.train,
        session.equation,
        modes=max(settings.modes, sizes[-1]),
        seed=session.config.seed,
        executor=session.executor,
    )
    with session.timed("pod"):
        basis = replace(training.basis, modes=training.basis.modes[: sizes[-1]])
        linear = basis.errors(unseen, executor=session.executor)
    result.add_errors(f"pod/{role}", linear)
    result.summary[f"POD, n = {len(basis)}"] = f"{role} error {linear.average[-1]:.2e} on average"
    shown = {}
    for method in dict.fromkeys(settings.methods or METHODS):
        with session.timed(method):
            try:
                models = fit_sizes(method, training, sizes, **_options(session, method))
            except InputError as error:
                _refuse(session, error)
                continue
            _measure(session, method, models, role, unseen)
        shown[method] = min(models, key=lambda model: abs(model.latent - pictures.SHOWN))
    kinds = {"Reconstruction": role}
    if any(f"{method}/predict/average" in result.curves for method in shown):
        kinds["Prediction from θ"] = "predict"
    if shown:
        kind = list(kinds.values())[-1]
        best = min(shown, key=lambda method: result.curves[f"{method}/{kind}/average"].value[-1])
        result.tags["best_method"] = result.main_model = best
    panels = {
        title: result.lines(
            (f"pod/{role}/average", "POD, projection", None, "dashed"),
            *((f"{method}/{kind}/average", label(method), method, "solid") for method in shown),
        )
        for title, kind in kinds.items()
    }
    result.figures["nonlinear"] = CurvePlot(
        "The average error of a state once encoded and decoded, and of its prediction "
        "from the parameters alone.",
        panels,
        xlabel="latent dimension n",
    )
    if session.config.export.figures:
        pictures.reconstructions(session, training, shown, unseen)


def _measure(
    session: Session,
    method: str,
    models: list[NonlinearModel],
    role: str,
    unseen: "romkit.Snapshots",
) -> None:
    result, sizes = session.result, [model.latent for model in models]
    rebuilt, predicted = zip(
        *(model.errors(unseen, executor=session.executor) for model in models), strict=True
    )
    curve = ErrorCurve.of(np.array(rebuilt).T, sizes)
    result.add_errors(f"{method}/{role}", curve)
    result.curves[f"{method}/bytes"] = stored = Curve.of(
        [stored_bytes(model) for model in models], sizes
    )
    result.values[f"{method}/stored_bytes"] = stored.value[-1]
    words = f"{role} error {curve.average[-1]:.2e}"
    if predicted[0] is not None:
        curve, thetas = ErrorCurve.of(np.array(predicted).T, sizes), unseen.parameters[:100]
        result.add_errors(f"{method}/predict", curve)
        models[-1].predict(thetas)  # the first call builds the regressions
        start = time.perf_counter()
        models[-1].predict(thetas)
        seconds = (time.perf_counter() - start) / len(thetas)
        result.values[f"{method}/seconds_per_prediction"] = seconds
        words += f"; from θ {curve.average[-1]:.2e}, in {1e3 * seconds:.2g} ms"
    result.summary[f"{method}, n = {sizes[-1]}"] = f"{words}; {size_in_words(stored.value[-1])}"
    result.models[method] = models[-1]
