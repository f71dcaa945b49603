"""How fast the errors of linear spaces fall with n."""

import numpy as np

from romkit.linear.basis import Basis
from romkit.linear.curves import ErrorCurve
from romkit.linear.decay import Decay, fit_algebraic, fit_exponential
from romkit.linear.trends import better_law, transport_law
from romkit.snapshots.numbering import rows_in_store

from ..plots import Curve, CurvePlot, Line, label
from ..result import Result
from ..session import Session
from . import by_field
from .canvas import picture


def check(session: Session) -> None:
    session.check_snapshots(session.config.basis.methods)


def run(session: Session) -> None:
    result = session.result
    methods = sorted(
        set(session.config.basis.methods), key=lambda method: (method != "pod", method)
    )
    _ = session.sets.train
    for method in methods:
        _measure(session, session.bases[method])
    algebraic = session.config.problem.name == "transport"
    for case, words in [("worst", "The largest"), ("average", "The root mean square")]:
        lines = []
        for method in methods:
            lines += result.lines(
                (f"{method}/train/{case}", f"{label(method)}, training set", method, "solid"),
                (f"{method}/test/{case}", f"{label(method)}, test set", method, "dashed"),
            )
        result.figures[f"widths_{case}"] = CurvePlot(
            f"{words} distance from the snapshots to Vₙ.",
            {f"Width decay, {case} case": lines + _trend(session, lines[0].curve, case)},
            log_x=algebraic,
        )
    basis = session.bases[methods[0]]
    session.export("modes", basis, basis.modes[session.exported(basis.size)])
    picture(
        session,
        "modes",
        f"The first {label(basis.method)} modes.",
        {f"mode {index + 1}": mode for index, mode in enumerate(basis.modes[:6])},
    )


def _measure(session: Session, basis: Basis) -> None:
    result, method = session.result, basis.method
    with session.timed("errors"):
        # A basis knows its training errors, but not those of each field.
        is_known = basis.training is not None and not basis.product.by_field
        unmeasured = None if is_known else session.sets.train
        errors = train = basis.errors(unmeasured, executor=session.executor)
    result.add_errors(f"{method}/train", train)
    if session.sets.test is not None:
        with session.timed("errors"):
            errors = basis.errors(session.sets.test, executor=session.executor)
        result.add_errors(f"{method}/test", errors)
    if basis.singular_values is not None:
        result.curves["pod/sigma"] = Curve.of(basis.singular_values)
        # The tail sum (Σ_{i>n} σᵢ²)^½ is the average training error, by construction.
        result.curves["pod/width"] = result.curves["pod/train/average"]
    if basis.picks is not None:
        failures = session.sets.train.failures if method == "greedy" else ()
        result.curves[f"{method}/pick"] = Curve.of(rows_in_store(basis.picks, failures))
    role = "train" if session.sets.test is None else "test"
    result.summary[f"{label(method)}, n = {len(basis)}"] = (
        f"{role} error {errors.worst[-1]:.2e} at worst, {errors.average[-1]:.2e} on average"
        + by_field.relative(errors)
    )
    by_field.report(session, method, f"{label(method)}, n = {len(basis)}", errors)
    if method == "pod":
        by_field.note_hidden(session, errors)
    result.states[f"{method}_modes"] = basis.product, basis.modes
    if basis.mean is not None:
        result.states["mean"] = basis.product, basis.mean
    _fit_rates(result, method, train)


def _fit_rates(result: Result, method: str, train: ErrorCurve) -> None:
    fits = []
    for case, values in [("worst", train.worst), ("average", train.average)]:
        exponential, algebraic = fit_exponential(train.n, values), fit_algebraic(train.n, values)
        if exponential and algebraic:
            rates = {
                "exponential/C": exponential.constant,
                "exponential/c": exponential.rate,
                "exponential/alpha": exponential.alpha or 0.0,
                "algebraic/C": algebraic.constant,
                "algebraic/s": algebraic.rate,
            }
            result.values |= {f"{method}/fit/{case}/{name}": rate for name, rate in rates.items()}
            fits.append(_formula(better_law(exponential, algebraic)))
    if fits:
        result.summary[f"{label(method)}, decay"] = f"{fits[0]} at worst, {fits[-1]} on average"


def _formula(decay: Decay) -> str:
    if decay.alpha is None:
        return f"n^{-decay.rate:.2f}"
    return f"exp({-decay.rate:.2g} n^{decay.alpha:.2f})"


def _trend(session: Session, curve: Curve, case: str) -> list[Line]:
    """The decay that the theory predicts for this problem, with its constants fitted to `curve`."""
    name, n = session.config.problem.name, np.array(curve.n)
    if name == "transport":
        decay, formula = transport_law(n, curve.value), "C / √n"
    elif name == "thermal_block" and session.sets.geometry is not None:
        dim = session.sets.geometry.dim
        fitted = fit_exponential(n, curve.value, 1 / dim)
        if fitted is None:
            return []
        decay, formula = fitted, f"C exp(−c {'√' if dim == 2 else '∛'}n)"
    else:
        return []
    session.result.curves[f"theory/{case}"] = trend = Curve.of(decay(n))
    return [Line(f"theory's trend, {formula}", trend, None, "dotted")]
