"""State estimation: PBDW's error, β and the bounds against n; and an estimator to keep."""

import numpy as np

import romkit
from romkit.arrays import Array, root_mean_square
from romkit.inverse.assessment import observe
from romkit.inverse.estimator import noise_levels
from romkit.inverse.pbdw import check_size
from romkit.linear.regression import require_parameters
from romkit.snapshots.passes import Projection

from .. import pictures
from ..console import log
from ..result import Curve, CurvePlot, Line, MapPlot
from ..session import Session


def check(session: Session) -> None:
    settings = session.config.pbdw
    session.check_snapshots([session.config.basis.method])
    check_size(settings.n, len(session.sensors))
    noise_levels(settings.noise, len(session.sensors))
    session.sensors.observation_space(session.product)
    if settings.variant == "piecewise" and session.imported:
        require_parameters(session.train)


def run(session: Session, checked: None = None) -> None:
    settings, sensors, executor = session.config.pbdw, session.sensors, session.executor
    basis = session.basis(session.config.basis.method)
    role, unseen = session.unseen
    if len(basis) > len(sensors):
        log.warning(f"PBDW needs n ≤ m, so its curves stop at n = m = {len(sensors)}.")
    with session.timed("pbdw"):
        estimator = romkit.pbdw(
            basis,
            sensors,
            session.train,
            **settings.model_dump(exclude={"agreement"}),
            problem=session.equation,
            executor=executor,
        )
        seen = observe(estimator, unseen, executor)
        benchmark = romkit.optimal_recovery(
            estimator, session.train, settings.agreement, executor=executor
        )
        _errors(
            session,
            estimator,
            romkit.pbdw_errors(estimator, seen, seed=session.config.seed),
            benchmark,
            role,
        )
        _map(session, estimator, seen)
        _parameters(session, estimator, seen, unseen.parameters)
    session.result.models["model"] = estimator
    state = unseen.take([0])[0]
    pictures.estimate(session, basis, estimator, state, role)
    if session.config.export.figures:
        pictures.representers(session, state)


def _errors(
    session: Session,
    estimator: "romkit.Estimator",
    errors: "romkit.PbdwErrors",
    benchmark: "romkit.RecoveryBenchmark",
    role: str,
) -> None:
    result, noisy = session.result, estimator.noise.any()
    result.curves["pbdw/beta"] = Curve.of(errors.beta)
    curves = {
        role: errors.error,
        "plain": errors.plain if noisy else None,
        "lower": errors.lower,
        "upper": errors.upper,
    }
    for name, curve in curves.items():
        if curve is not None:
            result.add_errors(f"pbdw/{name}", curve)
    for case, values in [("worst", errors.error.worst), ("average", errors.error.average)]:
        result.values[f"pbdw/best_n/{case}"] = int(values.argmin()) + 1
        result.values[f"pbdw/best_error/{case}"] = float(values.min())
    result.values |= {
        "pbdw/chosen/n": estimator.n,
        "pbdw/chosen/penalty": max(penalty for _, penalty in estimator.settings),
        "pbdw/chosen/worst": float(errors.chosen.max()),
        "pbdw/chosen/average": float(root_mean_square(errors.chosen)),
        "pbdw/cells": len(estimator.cells),
        "recovery/pairs": benchmark.pairs,
        "recovery/tolerance": benchmark.tolerance,
    }
    best = int(errors.error.worst.argmin())
    result.summary[f"PBDW, m = {len(estimator.names)}"] = (
        f"best at n* = {best + 1}: {role} error {errors.error.worst[best]:.2e} at "
        f"worst; β = {errors.beta[best]:.2e}"
    )
    setting = f"n = {estimator.n}" + f", penalty {result.values['pbdw/chosen/penalty']:.2g}" * bool(
        noisy
    )
    setting += f", {len(estimator.cells)} cells" * (len(estimator.cells) > 1)
    result.summary["estimator"] = (
        f"{setting}: {role} error {result.values['pbdw/chosen/average']:.2e} on average"
    )

    panels = {
        f"PBDW, {case} case": result.lines(
            (
                f"pbdw/{role}/{case}",
                f"error, {role} set" + ", with the penalty" * bool(noisy),
                "error",
                "solid",
            ),
            (f"pbdw/upper/{case}", "upper bound", "upper", "dashed"),
            (f"pbdw/lower/{case}", "lower bound", "lower", "dashed"),
            (f"pbdw/plain/{case}", "error with no penalty", "plain", "solid"),
        )
        for case in ("worst", "average")
    }
    caption = "PBDW's error. A larger n approximates better, but is less stable."
    agreement = f"{100 * session.config.pbdw.agreement:g}%"
    if benchmark.pairs:
        sigma = benchmark.sigma
        result.values |= {
            "recovery/sigma": sigma,
            "recovery/delta/lower": sigma / 2,
            "recovery/delta/upper": sigma,
        }
        result.summary["optimal recovery"] = (
            f"σ ≈ {sigma:.2e} for observations within {agreement} (a sample estimate)"
        )
        for level in (sigma / 2, sigma):
            text = f"σ/2 and σ at {agreement} (sample estimate)"
            panels["PBDW, worst case"].append(
                Line(text, Curve([1, len(errors.beta)], [level] * 2), None, "dotted")
            )
        caption += (
            f" Were the observations known only to {agreement}, the best possible "
            "worst error δ would lie between the "
            "dotted lines, which are estimated from the training sample."
        )
    else:
        result.summary["optimal recovery"] = (
            f"no two snapshots' observations agree within {agreement}: no estimate of σ"
        )
    result.figures["pbdw_error"] = CurvePlot(caption, panels, mark=(best + 1, "n*"))
    result.figures["pbdw_beta"] = CurvePlot(
        "The stability factor: the cosine of the largest angle between Vₙ and the sensors' space.",
        {"Stability of PBDW": result.lines(("pbdw/beta", "β", "beta", "solid"))},
        ylabel="β(Vₙ, Wₘ)",
    )


def _map(session: Session, estimator: "romkit.Estimator", seen: Projection) -> None:
    counts, errors = romkit.error_map(estimator, seen)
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
    session: Session, estimator: "romkit.Estimator", seen: Projection, thetas: Array
) -> None:
    if estimator.fit is None or thetas.shape[1] != estimator.fit.forward.parameters.dim:
        return
    readings = seen.coordinates[:200] @ estimator.observation.T
    readings += estimator.noise * np.random.default_rng(session.config.seed).normal(
        size=readings.shape
    )
    found, box = estimator.estimate_parameters(readings), estimator.fit.forward.parameters
    misses = np.abs(box.to_unit(found.parameters) - box.to_unit(thetas[:200])).max(axis=1)
    session.result.values |= {
        "parameters/worst": float(misses.max()),
        "parameters/average": float(root_mean_square(misses)),
        "parameters/determined": float(found.determined.mean()),
    }
    session.result.summary["θ from readings"] = (
        f"within {misses.max():.2g} of its range at worst; determined for "
        f"{found.determined.mean():.0%} of the states"
    )
