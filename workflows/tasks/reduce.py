"""Build and save a reduced model, and measure it against n."""

from typing import TYPE_CHECKING

import numpy as np

import romkit

from ..console import counted, log
from ..plots import Curve, CurvePlot, Line, label
from ..session import Session
from . import by_field

if TYPE_CHECKING:
    from romkit import EquationProblem, GalerkinModel, Interpolation, RegressionModel

_PROBES = 1000  # random parameters, to find the share of the box that the samples cover
_MOSTLY = 0.9


def check(session: Session) -> None:
    session.check_snapshots([session.config.basis.method])
    session.sets.require_parameters("train", "test")


def run(session: Session) -> None:
    if session.bases.equation is None:
        _regression(session)
    else:
        _galerkin(session, session.bases.equation)


def _galerkin(session: Session, problem: "EquationProblem") -> None:
    result, basis = session.result, session.bases.chosen
    with session.timed("reduce"):
        if basis.method == "weak_greedy":
            model = session.bases.weak_greedy.model
            verb = "reused" if result.values["weak_greedy/reused"] else "solved"
            result.values[f"train/{verb}"] = session.bases.weak_greedy.solves
        else:
            model = romkit.galerkin(problem, basis, session.sets.train, executor=session.executor)
    result.values |= {"galerkin/size": model.size, "galerkin/certified": int(model.certified)}

    if points := sum(len(each.weights) for each in problem.equation.integrals):
        kept = getattr(model.system, "points", 0)
        result.values |= {"galerkin/points": kept, "galerkin/all_points": points}
        result.summary["hyper-reduction"] = f"{kept:,} of {points:,} quadrature points"
    kind = "bound" if model.certified else "indicator"
    title = f"Galerkin on {label(basis.method)}, n = {model.size}"
    panels: dict[str, list[Line]] = {"Galerkin model, worst case": []}
    if session.sets.test is None and basis.method == "weak_greedy":
        result.summary[title] = "saved; with no test set, its error is not measured"
    else:
        model, panels = _measure(session, model, kind, title)
    if not model.certified and session.config.extremes:
        model = _verify(session, model)
    result.models["model"] = model
    result.values["galerkin/unreliable"] = int(model.warning is not None)
    if model.warning:
        result.warn_first(model.warning)
    worst, text = panels["Galerkin model, worst case"], f"largest {kind} over the candidates"
    worst += result.lines(("weak_greedy/bound", text, "candidates", "dotted"))
    if 0 < (extreme := result.values.get("extremes/error", 0)) < np.inf:
        point = Curve([model.size], [extreme])
        worst.append(Line("error at the extremes", point, "extremes", "solid"))
    caption = f"The reduced model's error, and its {kind}."
    if session.bases.interpolation is not None:
        caption += " The interpolation's error is only sampled, so there is no bound."
        level = _interpolation(session, session.bases.interpolation)
        worst.append(Line.level("error of the interpolated coefficient", level, model.size))
    result.figures["galerkin"] = CurvePlot(caption, panels)


def _measure(
    session: Session, model: "GalerkinModel", kind: str, title: str
) -> tuple["GalerkinModel", dict[str, list[Line]]]:
    """Record the errors and their bounds. Return the model with any warning, and their panels."""
    (role, unseen), result = session.sets.unseen, session.result
    with session.timed("reduce"):
        found = romkit.galerkin_errors(model, unseen, executor=session.executor)
    result.add_errors(f"galerkin/{role}", found.error)
    result.values["galerkin/unconverged"] = int(np.isinf(found.error_table[:, -1]).sum())
    result.add_errors(f"galerkin/{kind}", found.bound)
    least, most = found.effectivities()
    result.curves["galerkin/effectivity/min"] = Curve.of(least)
    result.curves["galerkin/effectivity/max"] = Curve.of(most)
    error, bound = found.error.worst[-1], found.bound.worst[-1]
    result.summary[title] = f"{role} error {error:.2e} at worst; {kind} {bound:.2e}"
    by_field.report(session, "galerkin", f"Galerkin, n = {model.size}", found.error)
    if len(least):
        spread = f"between {least.min():.3g} and {most.max():.3g}"
        result.summary["effectivity"] = f"{kind} / error lies {spread}"
    words = "error bound" if model.certified else "indicator (not a bound)"
    return model.with_warning(found.warning), {
        f"Galerkin model, {case} case": result.lines(
            (f"galerkin/{role}/{case}", f"error, {role} set", "error", "solid"),
            (f"galerkin/{kind}/{case}", words, "bound", "dashed"),
        )
        for case in ("worst", "average")
    }


def _verify(session: Session, model: "GalerkinModel") -> "GalerkinModel":
    """Record the errors at the extremes, and return the model with any warning."""
    result, config, problem = session.result, session.config, session.sets.problem
    assert problem is not None
    is_greedy = config.basis.method == "weak_greedy"
    trained = (
        session.bases.weak_greedy.parameters if is_greedy else session.sets.parameters["train"]
    )
    session.workers.require_access(session.store_root)
    log.info(
        f"Verifying the model by up to {counted(config.extremes, 'full solve')}: see extremes."
    )
    with session.timed("extremes"):
        found = romkit.verify(
            model,
            problem,
            config.extremes,
            trained=trained,
            root=session.store_root,
            timeout=config.train.timeout,
            executor=session.executor,
        )
    is_measured = ~np.isnan(found.errors)
    counts = {"solved": found.solved, "reused": found.reused, "missing": int((~is_measured).sum())}
    result.values |= {f"extremes/{name}": count for name, count in counts.items()}
    result.summary["extremes"] = ", ".join(
        f"{count} {name}" for name, count in counts.items() if count or name != "missing"
    )
    if found.path:
        result.stores["extremes"] = found.path
    columns = {"reason": found.reasons, "error": found.errors, "indicator": found.indicators}
    names = [f"{name} (input)" if name in columns else name for name in model.parameters.names]
    result.tables["extremes"] = dict(zip(names, found.parameters.T, strict=True)) | columns
    if is_measured.any():
        worst = int(np.nanargmax(found.errors))
        error, indicator = float(found.errors[worst]), float(found.indicators[worst])
        result.values |= {"extremes/error": error, "extremes/indicator": indicator}
        result.summary["error at the extremes"] = (
            f"{error:.2e} at worst, at {model.parameters.describe(found.parameters[worst], 4)}; "
            f"indicator {indicator:.2e} there"
        )
    for name, error in found.field_errors.items():
        result.values[f"extremes/fields/{name}/error"] = error
        result.summary[f"error at the extremes, {name}"] = f"{error:.2e} at worst"
    return found.model


def _interpolation(session: Session, interpolation: "Interpolation") -> float:
    result = session.result
    for role, thetas in session.sets.parameters.items():
        errors = interpolation.errors(thetas[: session.config.eim.samples])
        result.add_errors(f"eim/{role}", errors)
    error, size = interpolation.problem.interpolation_error or 0.0, len(interpolation.cells)
    result.values |= {"eim/size": size, "eim/error": error}
    result.summary[f"interpolation, M = {size}"] = (
        f"the coefficient's error is about {error:.2e} at worst in a sample"
    )
    lines = result.lines(
        ("eim/train/worst", "training set", "eim", "solid"),
        ("eim/test/worst", "test set", "eim", "dashed"),
    )
    result.figures["eim"] = CurvePlot(
        "The largest error of the interpolated coefficient.",
        {"Empirical interpolation": lines},
        ylabel="error in the maximum norm",
        xlabel="terms M",
    )
    return error


def _regression(session: Session) -> None:
    result, executor, seed = session.result, session.executor, session.config.seed
    problem = session.sets.problem
    basis, train, test = session.bases.chosen, session.sets.train, session.sets.test
    with session.timed("reduce"):
        model = romkit.regress(basis, train, problem=problem, seed=seed, executor=executor)
        curves = {"cv": model.cross_validation(train, seed=seed, executor=executor)}
        if test is not None:
            curves["test"] = model.errors(test, executor=executor)
    result.models["model"] = model
    result.tags["regression.learner"] = result.summary["learner"] = model.learner
    _coverage(session, model)
    words = {"cv": "cross-validated", "test": "test"}
    for name, curve in curves.items():
        result.add_errors(f"regression/{name}", curve)
        result.summary[f"regression, n = {len(basis)}, {words[name]}"] = (
            f"error {curve.worst[-1]:.2e} at worst, {curve.average[-1]:.2e} on average"
            + by_field.relative(curve)
        )
    by_field.report(session, "regression", f"regression, n = {len(basis)}", [*curves.values()][-1])
    result.figures["regression"] = CurvePlot(
        "The error of predictions from the parameters alone. With no operators there is no bound.",
        {
            f"Regression, {case} case": result.lines(
                *((f"regression/{name}/{case}", words[name], name, "solid") for name in curves)
            )
            for case in ("worst", "average")
        },
    )


def _coverage(session: Session, model: "RegressionModel") -> None:
    """Say how much of the box the reported errors hold for."""
    is_far = model.evaluate(model.parameters.sample(_PROBES)).far_from_samples
    assert is_far is not None
    session.result.values["regression/covered"] = covered = 1 - float(is_far.mean())
    if covered < _MOSTLY:
        log.warning(
            f"The samples cover only {covered:.0%} of the parameter box. Elsewhere the reported errors "
            "do not hold, and task=predict flags the rows as far_from_samples."
        )
