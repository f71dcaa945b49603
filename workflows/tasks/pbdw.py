"""State estimation: PBDW's error, β and the bounds against n."""

from romkit.inverse.pbdw import check_size, pbdw, pbdw_errors

from ..console import log
from ..result import Curve, CurvePlot, FieldPlot
from ..session import Session


def check(session: Session) -> None:
    session.check_snapshots([session.config.basis.method])
    check_size(session.config.pbdw.n, len(session.sensors))
    session.sensors.observation_space(session.product)


def run(session: Session, checked: None = None) -> None:
    result, sensors, executor = session.result, session.sensors, session.executor
    basis = session.basis(session.config.basis.method)
    role, unseen = session.unseen
    if len(basis) > len(sensors):
        log.warning(f"PBDW needs n ≤ m, so its curves stop at n = m = {len(sensors)}.")
    with session.timed("pbdw"):
        estimator = pbdw(basis, sensors, session.train, n=session.config.pbdw.n, executor=executor)
        errors = pbdw_errors(estimator, unseen, executor=executor)
    result.curves["pbdw/beta"] = Curve.of(errors.beta)
    for name, curve in [(role, errors.error), ("lower", errors.lower), ("upper", errors.upper)]:
        result.add_errors(f"pbdw/{name}", curve)
    for case, values in [("worst", errors.error.worst), ("average", errors.error.average)]:
        result.values[f"pbdw/best_n/{case}"] = int(values.argmin()) + 1
        result.values[f"pbdw/best_error/{case}"] = float(values.min())
    best = int(errors.error.worst.argmin())
    result.summary[f"PBDW, m = {len(sensors)}"] = (
        f"best at n* = {best + 1}: {role} error {errors.error.worst[best]:.2e} at "
        f"worst; β = {errors.beta[best]:.2e}"
    )
    result.figures["pbdw_error"] = CurvePlot(
        "PBDW's error between its bounds. A larger n approximates better but is less stable.",
        {
            f"PBDW, {case} case": result.lines(
                (f"pbdw/{role}/{case}", f"error, {role} set", "error", "solid"),
                (f"pbdw/upper/{case}", "upper bound", "upper", "dashed"),
                (f"pbdw/lower/{case}", "lower bound", "lower", "dashed"),
            )
            for case in ("worst", "average")
        },
        mark=(best + 1, "n*"),
    )
    result.figures["pbdw_beta"] = CurvePlot(
        "The stability factor: the cosine of the largest angle between Vₙ and the sensors' space.",
        {"Stability of PBDW": result.lines(("pbdw/beta", "β", "beta", "solid"))},
        ylabel="β(Vₙ, Wₘ)",
    )
    state, n = unseen.take([0])[0], estimator.n
    projection, estimate = (
        basis.decode(basis.encode(state)[:n]),
        estimator.estimate(sensors.read(state)),
    )
    result.figures["pbdw_fields"] = FieldPlot(
        f"A {role} state, its projection on Vₙ, and its estimate from the sensors (dots), at n = {n}.",
        session.geometry,
        {
            "state u": state,
            "projection on Vₙ": projection,
            "PBDW estimate": estimate,
            "u − projection": state - projection,
            "u − estimate": state - estimate,
        },
        sensors.positions,
    )
