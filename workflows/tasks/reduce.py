"""Build and save a reduced model, and measure it against n."""

import romkit
from romkit.linear.regression import require_parameters

from ..result import Curve, CurvePlot, Line, label
from ..session import Session


def check(session: Session) -> None:
    session.check_snapshots([session.config.basis.method])
    for snapshots in session.imported.values():
        require_parameters(snapshots)


def run(session: Session, checked: None = None) -> None:
    if session.affine is None:
        _regression(session)
    else:
        _galerkin(session, session.affine)


def _galerkin(session: Session, problem: "romkit.AffineProblem") -> None:
    result, method = session.result, session.config.basis.method
    if method == "weak_greedy":
        with session.timed("reduce"):
            model = session.weak_greedy.model
        result.values["train/solved"] = session.weak_greedy.solves
    else:
        basis = session.basis(method)
        with session.timed("reduce"):
            model = romkit.galerkin(problem, basis)
    result.models["model"] = model
    result.values |= {"galerkin/size": model.size, "galerkin/certified": int(model.certified)}
    kind = "bound" if model.certified else "indicator"
    title = f"Galerkin on {label(method)}, n = {model.size}"
    result.summary[title] = "saved; with no test set, its error is not measured"
    lines = result.lines(
        ("weak_greedy/bound", f"largest {kind} over the candidates", "candidates", "dotted")
    )
    panels = {"Galerkin model, worst case": lines}
    if session.test is not None or method != "weak_greedy":
        role, unseen = session.unseen
        with session.timed("reduce"):
            found = romkit.galerkin_errors(model, unseen, executor=session.executor)
        result.add_errors(f"galerkin/{role}", found.error)
        result.add_errors(f"galerkin/{kind}", found.bound)
        least, most = found.effectivities()
        result.curves |= {
            "galerkin/effectivity/min": Curve.of(least),
            "galerkin/effectivity/max": Curve.of(most),
        }
        result.summary[title] = (
            f"{role} error {found.error.worst[-1]:.2e} at worst; {kind} {found.bound.worst[-1]:.2e}"
        )
        if len(least):
            result.summary["effectivity"] = (
                f"{kind} / error lies between {least.min():.3g} and {most.max():.3g}"
            )
        words = "error bound" if model.certified else "residual (not a bound)"
        for case in ("worst", "average"):
            panels.setdefault(f"Galerkin model, {case} case", [])[:0] = result.lines(
                (f"galerkin/{role}/{case}", f"error, {role} set", "error", "solid"),
                (f"galerkin/{kind}/{case}", words, "bound", "dashed"),
            )
    caption = f"The reduced model's error, and its {kind}."
    if session.interpolation is not None:
        caption += " The bound is on the distance to the interpolated problem's solution."
        level = _interpolation(session, session.interpolation)
        lines.append(
            Line(
                "error of the interpolated coefficient",
                Curve([1, model.size], [level] * 2),
                None,
                "dotted",
            )
        )
    result.figures["galerkin"] = CurvePlot(caption, panels)


def _interpolation(session: Session, interpolation: "romkit.Interpolation") -> float:
    result = session.result
    for role, thetas in session.parameters.items():
        errors = interpolation.errors(thetas[: session.config.eim.samples])
        result.add_errors(f"eim/{role}", errors)
    result.values |= {"eim/size": len(errors.n), "eim/error": float(errors.worst[-1])}
    result.summary[f"interpolation, M = {len(errors.n)}"] = (
        f"the coefficient's {role} error is {errors.worst[-1]:.2e} at worst; the bound leaves it out"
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
    return float(errors.worst[-1])


def _regression(session: Session) -> None:
    result, executor, seed = session.result, session.executor, session.config.seed
    basis, train, test = session.basis(session.config.basis.method), session.train, session.test
    solved = session.equation
    with session.timed("reduce"):
        model = romkit.regress(
            basis,
            train,
            parameters=solved.parameters if solved else None,
            times=solved.times if solved else None,
            seed=seed,
            executor=executor,
        )
        curves = {"cv": model.cross_validation(train, seed=seed, executor=executor)}
        if test is not None:
            curves["test"] = model.errors(test, executor=executor)
    result.models["model"] = model
    words = {"cv": "cross-validated", "test": "test"}
    for name, curve in curves.items():
        result.add_errors(f"regression/{name}", curve)
        result.summary[f"regression, n = {len(basis)}, {words[name]}"] = (
            f"error {curve.worst[-1]:.2e} at worst, {curve.average[-1]:.2e} on average"
        )
    result.figures["regression"] = CurvePlot(
        "The error of predictions from the parameters alone. With no operators there is no bound.",
        {
            f"Regression, {case} case": result.lines(
                *((f"regression/{name}/{case}", words[name], name, "solid") for name in curves)
            )
            for case in ("worst", "average")
        },
    )
