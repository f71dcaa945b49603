"""The nonlinear methods beside POD."""

import time
from dataclasses import replace

import numpy as np

import romkit
from romkit.archive import stored_bytes
from romkit.arrays import Array
from romkit.errors import InputError
from romkit.expressions import Expression
from romkit.linear.basis import ErrorCurve
from romkit.nonlinear.base import NonlinearModel, Training
from romkit.nonlinear.methods import METHODS, obstacle

from ..console import log, size_in_words
from ..result import Curve, CurvePlot, FieldPlot, label
from ..session import Session

_SHOWN = 3  # the latent dimension of the tutorial's pictures


def check(session: Session) -> None:
    session.check_snapshots()
    settings, problem = session.config.nonlinear, None if session.imported else session.problem
    if problem is not None:
        for formula in settings.registration.shift or ():
            Expression.of(formula, problem.parameters.names, "The shift")
        # Before any solve, blank snapshots show what the geometry rules out.
        blank = romkit.Snapshots.of(
            np.zeros((5, problem.dim)),
            problem.product,
            parameters=problem.parameters.sample(5),
            geometry=problem.geometry,
        )
    _applicable(session, Training(session.train if problem is None else blank))


def _applicable(session: Session, training: Training) -> list[str]:
    asked, methods = session.config.nonlinear.methods, []
    for method in dict.fromkeys(asked or METHODS):
        reason = obstacle(method, training)
        if reason and asked:
            raise InputError(f"The method {method} does not apply: {reason}.")
        if reason:
            log.warning(f"The method {method} is left out: {reason}.")
        else:
            methods.append(method)
    return methods


def run(session: Session, checked: None = None) -> None:
    result, settings, largest = (
        session.result,
        session.config.nonlinear,
        session.config.basis.size or 8,
    )
    sizes = sorted(set(settings.sizes or [*range(1, min(largest, 8) + 1), largest]))
    role, unseen = session.unseen
    problem = None if session.imported else session.problem
    training = Training(
        session.train,
        problem,
        modes=max(settings.modes, sizes[-1]),
        seed=session.config.seed,
        executor=session.executor,
    )
    methods = _applicable(session, training)
    with session.timed("pod"):
        basis = replace(training.basis, modes=training.basis.modes[: sizes[-1]])
        linear = basis.errors(unseen, executor=session.executor)
    result.add_errors(f"pod/{role}", linear)
    result.summary[f"POD, n = {len(basis)}"] = f"{role} error {linear.average[-1]:.2e} on average"
    shown = {}
    for method in methods:
        options = getattr(settings, method).model_dump() if hasattr(settings, method) else {}
        with session.timed(method):
            models = [
                model for n in sizes if (model := METHODS[method].fit(training, n, **options))
            ]
            if not models:
                log.warning(
                    f"The method {method} has no model with n in {sizes}: see the "
                    "documentation for its sizes."
                )
                continue
            _measure(session, method, models, role, unseen)
        shown[method] = min(models, key=lambda model: abs(model.latent - _SHOWN))
    if scores := {
        name: result.curves.get(
            f"{name}/predict/average", result.curves[f"{name}/{role}/average"]
        ).value[-1]
        for name in shown
    }:
        result.tags["best_method"] = result.main_model = min(scores, key=scores.__getitem__)
    panels = {
        title: result.lines(
            (f"pod/{role}/average", "POD, projection", None, "dashed"),
            *((f"{method}/{kind}/average", label(method), method, "solid") for method in shown),
        )
        for title, kind in [("Reconstruction", role), ("Prediction from θ", "predict")][
            : 1 + bool(training.box.dim)
        ]
    }
    result.figures["nonlinear"] = CurvePlot(
        "The average error of a state once encoded and decoded, and of its prediction "
        "from the parameters alone.",
        panels,
        xlabel="latent dimension n",
    )
    if session.config.export.figures:
        _pictures(session, training, shown, unseen)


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
        result.values[f"{method}/seconds_per_prediction"] = seconds = (
            time.perf_counter() - start
        ) / len(thetas)
        words += f"; from θ {curve.average[-1]:.2e}, in {1e3 * seconds:.2g} ms"
    result.summary[f"{method}, n = {sizes[-1]}"] = f"{words}; {size_in_words(stored.value[-1])}"
    result.models[method] = models[-1]


def _pictures(
    session: Session,
    training: Training,
    models: dict[str, NonlinearModel],
    unseen: "romkit.Snapshots",
) -> None:
    """One state as each method renders it: for the transport problem, the tutorial's step at 0.45."""
    step, geometry = session.config.problem.name == "transport", session.geometry
    theta = np.array([[0.45]]) if step else unseen.parameters[:1]
    state = session.problem.solve(theta) if step else unseen.take([0])

    def projected(basis: "romkit.Basis", n: int) -> Array:
        return basis.decode(basis.encode(state[0])[:n])

    renderings = {f"POD, n = {_SHOWN}": projected(training.basis, _SHOWN)}
    for method, model in models.items():
        known = theta if 0 < theta.size == model.parameters.dim else None
        renderings[f"{method}, n = {model.latent}"] = model.decode(model.encode(state, known))[0]
    flat = geometry is None or geometry.dim == 1
    session.result.figures["nonlinear_fields"] = FieldPlot(
        f"{'The step at θ = 0.45' if step else 'An unseen state'}, as each method reconstructs it.",
        geometry,
        {title: {"state": state[0], "reconstruction": each} for title, each in renderings.items()}
        if flat
        else {"state": state[0]} | renderings,
        columns=4 if len(renderings) > 5 else 3,
    )
    if step:
        greedy = romkit.greedy(session.train, 30, guide=training.basis, executor=session.executor)
        session.result.figures["linear_fields"] = FieldPlot(
            "The step at θ = 0.45, projected on the POD and greedy spaces. Both converge slowly.",
            geometry,
            {
                f"n = {n}": {
                    "state": state[0],
                    "POD": projected(training.basis, n),
                    "greedy": projected(greedy, n),
                }
                for n in (3, 15, 30)
            },
        )
