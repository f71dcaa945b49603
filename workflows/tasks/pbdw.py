"""State estimation: PBDW's error, β and the bounds against n; and an estimator to keep."""

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square
from romkit.inverse.assessment import PbdwErrors, error_map, observe, pbdw_errors
from romkit.inverse.diagnostics import parameter_errors
from romkit.inverse.estimator import Estimator
from romkit.inverse.functionals import SensorModel
from romkit.inverse.noise import noise_levels
from romkit.inverse.optimal import RecoveryBenchmark, optimal_recovery
from romkit.inverse.pbdw import check_size, pbdw
from romkit.snapshots.by_slices import states_at
from romkit.snapshots.projection import Projection

from ..console import log
from ..plots import Curve, CurvePlot, Line, MapPlot
from ..result import Result
from ..session import Session
from . import by_field, pictures

_FITTED = 200  # the unseen states whose parameters are estimated


def check(session: Session) -> None:
    settings = session.config.pbdw
    session.check_snapshots([session.config.basis.method])
    check_size(settings.n, len(session.sensors))
    noise_levels(settings.noise, session.sensors.names)
    session.sensors.check(session.sets.product)
    if settings.variant == "piecewise":
        session.sets.require_parameters("train")


def run(session: Session) -> None:
    settings, result, sets = session.config.pbdw, session.result, session.sets
    basis, sensors, executor = session.bases.chosen, session.sensors, session.executor
    train, (role, unseen) = sets.train, sets.unseen
    result.summary["sensors"] = _sensors_in_words(session)
    if len(basis) > len(sensors):
        log.warning(f"PBDW needs n ≤ m, so its curves stop at n = m = {len(sensors)}.")
    with session.timed("pbdw"):
        options = settings.model_dump(exclude={"agreement"})
        estimator = pbdw(basis, sensors, train, **options, problem=sets.problem, executor=executor)
        projected = observe(estimator, unseen, executor)
        errors = pbdw_errors(estimator, projected, seed=session.config.seed)
        benchmark = optimal_recovery(estimator, train, settings.agreement, executor=executor)
        _errors(result, estimator, errors, role)
        by_field.report(session, "pbdw", f"PBDW, n = {estimator.n}", errors.error, estimator.n - 1)
        _recovery(result, benchmark, settings.agreement)
        _figures(result, errors, benchmark, settings.agreement, role)
        _map(session, estimator, projected)
        _parameters(session, estimator, projected, unseen.parameters)
    result.models["model"] = estimator
    if session.config.export.figures:
        state = states_at(unseen, [0], executor)[0]
        pictures.estimate(session, basis, estimator, state, role)
        pictures.representers(session, state)


def _sensors_in_words(session: Session) -> str:
    """Readings of another kind would give wrong estimates, so the run says which it takes."""
    given, count = session.config.sensors, len(session.sensors)
    if given.name == "matrix":
        return f"{count} rows of a matrix"
    if given.name == "point":
        return f"{count} values at points"
    width = SensorModel.of(session.sets.geometry, **given.shape).width
    if given.name == "average":
        return f"{count} averages within {width:.3g}"
    return f"{count} Gaussian integrals of width {width:.3g}; for probes, give sensors=point"


def _errors(result: Result, estimator: Estimator, errors: PbdwErrors, role: str) -> None:
    result.curves["pbdw/beta"] = Curve.of(errors.beta)
    plain = errors.plain if estimator.noise.any() else None
    curves = {role: errors.error, "plain": plain, "lower": errors.lower, "upper": errors.upper}
    for name, curve in curves.items():
        if curve is not None:
            result.add_errors(f"pbdw/{name}", curve)
    for case, values in [("worst", errors.error.worst), ("average", errors.error.average)]:
        result.values[f"pbdw/best_n/{case}"] = int(values.argmin()) + 1
        result.values[f"pbdw/best_error/{case}"] = float(values.min())
    average = float(root_mean_square(errors.chosen))
    result.values |= {
        "pbdw/chosen/n": estimator.n,
        "pbdw/chosen/penalty": estimator.penalty,
        "pbdw/chosen/worst": float(errors.chosen.max()),
        "pbdw/chosen/average": average,
        "pbdw/cells": len(estimator.cells),
    }

    best = int(errors.error.worst.argmin())
    result.summary[f"PBDW, m = {len(estimator.names)}"] = (
        f"best at n* = {best + 1}: {role} error {errors.error.worst[best]:.2e} at "
        f"worst; β = {errors.beta[best]:.2e}"
    )
    setting = f"n = {estimator.n}"
    if estimator.noise.any():
        setting += f", penalty {estimator.penalty:.2g}"
    if len(estimator.cells) > 1:
        setting += f", {len(estimator.cells)} cells"
    share = f" ({average / errors.error.scale:.1e} relative)" if errors.error.scale else ""
    result.summary["estimator"] = f"{setting}: {role} error {average:.2e} on average{share}"


def _recovery(result: Result, benchmark: RecoveryBenchmark, agreement: float) -> None:
    sigma, within = benchmark.sigma, f"within {100 * agreement:g}%"
    result.values |= {"recovery/pairs": benchmark.pairs, "recovery/tolerance": benchmark.tolerance}
    words = f"no two snapshots' observations agree {within}: no estimate of σ"
    if benchmark.pairs:
        result.values["recovery/sigma"] = sigma
        result.values |= {"recovery/delta/lower": sigma / 2, "recovery/delta/upper": sigma}
        words = f"σ ≈ {sigma:.2e} for observations {within} (a sample estimate)"
    result.summary["optimal recovery"] = words


def _figures(
    result: Result, errors: PbdwErrors, benchmark: RecoveryBenchmark, agreement: float, role: str
) -> None:
    penalty = ", with the penalty" if "pbdw/plain/worst" in result.curves else ""
    panels = {
        f"PBDW, {case} case": result.lines(
            (f"pbdw/{role}/{case}", f"error, {role} set{penalty}", "error", "solid"),
            (f"pbdw/upper/{case}", "upper bound", "upper", "dashed"),
            (f"pbdw/lower/{case}", "lower bound", "lower", "dashed"),
            (f"pbdw/plain/{case}", "error with no penalty", "plain", "solid"),
        )
        for case in ("worst", "average")
    }
    caption = "PBDW's error. A larger n approximates better, but is less stable."
    if benchmark.pairs:
        text = f"σ/2 and σ at {100 * agreement:g}% (sample estimate)"
        for level in (benchmark.sigma / 2, benchmark.sigma):
            panels["PBDW, worst case"].append(Line.level(text, level, len(errors.beta)))
        caption += (
            f" Were the observations known only to {100 * agreement:g}%, the best possible worst "
            "error δ would lie between the dotted lines, which are estimated from the training sample."
        )
    best = int(errors.error.worst.argmin()) + 1
    result.figures["pbdw_error"] = CurvePlot(caption, panels, marks={f"n* = {best}": best})
    result.figures["pbdw_beta"] = CurvePlot(
        "The stability factor: the cosine of the largest angle between Vₙ and the sensors' space.",
        {"Stability of PBDW": result.lines(("pbdw/beta", "β", "beta", "solid"))},
        ylabel="β(Vₙ, Wₘ)",
    )


def _map(session: Session, estimator: Estimator, projected: Projection) -> None:
    counts, errors = error_map(estimator, projected)
    rows, columns = np.nonzero(np.isfinite(errors))
    session.result.tables["pbdw_map"] = {
        "m": counts[rows],
        "n": columns + 1,
        "average": errors[rows, columns],
    }
    session.result.figures["pbdw_map"] = MapPlot(
        "The average error with the m most telling sensors, one background space and no penalty.",
        counts,
        errors,
    )


def _parameters(
    session: Session, estimator: Estimator, projected: Projection, thetas: Array
) -> None:
    if estimator.parameters is None or thetas.shape[1] != estimator.parameters.dim:
        return
    misses, determined = parameter_errors(
        estimator, projected.coordinates[:_FITTED], thetas[:_FITTED], session.config.seed
    )
    session.result.values |= {
        "parameters/worst": float(misses.max()),
        "parameters/average": float(root_mean_square(misses)),
        "parameters/determined": float(determined.mean()),
    }
    session.result.summary["θ from readings"] = (
        f"within {misses.max():.2g} of its range at worst; determined for "
        f"{determined.mean():.0%} of the states"
    )
