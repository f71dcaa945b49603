"""Every method as the bank runs it, and in `METHODS` the reason for each change that may alter it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from invariance.bank import Method, Numbers, plain_words
from invariance.cases import MODES, NOISE, notes_taken
from invariance.changes import Change
from invariance.families import KINDS, Chain

import romkit
from references import rms
from romkit.domain.geometry import Geometry
from romkit.parametric.expressions import Expression

_NEWTON = 1e-8  # what Newton's method may leave of a solution
_SKETCH = 1e-6  # a sketch gets the errors to round-off, and so its space to the root of that
_SEARCH = 1e-3  # and what a search for parameters or for a kernel's lengths may
_KERNEL = 1e6  # the root of the largest condition number that a kernel's nugget allows
_WORSE = 3  # a disturbed approximation may move by this many times its own largest error


def approximation(case, states, condition, accuracy=0.0):
    """States that stand for those of `case.test`."""
    plain = case.plain_states(states).reshape(case.truth.shape)
    return Numbers(plain, condition, accuracy, _WORSE * np.abs(plain - case.truth).max())


def estimate_of_error(case, values, condition):
    """Bounds or indicators, by their logarithms. Disturbed, they may change by a factor."""
    logs = np.log(values / case.spread)
    gain = case.spread / np.min(values)
    return Numbers(logs, gain * condition, leeway=np.log(_WORSE))


def flags(prediction):
    names = "in_range", "far_from_samples", "converged"
    return {name: np.asarray(getattr(prediction, name)).tolist() for name in names}


def full_solves(case):
    problem = case.problem
    states = problem.solve(case.test_thetas)
    accuracy = _NEWTON * (case.kind == "nonlinear")
    first = np.argmin(case.entries)  # an entry of the field whose mean is the output
    unit = np.broadcast_to(case.units, problem.dim)[first]
    return {
        "states": Numbers(case.plain_states(states), accuracy=accuracy),
        "output": Numbers(states @ problem.outputs[0] / unit - case.offsets[0], accuracy=accuracy),
        "is affine": isinstance(problem, romkit.AffineProblem),
        "notes on building": plain_words(case, (each.getMessage() for each in case.notes)),
    }


def structure(case):
    equation = case.problem.equation
    found, entries = equation.structure, case.entries[equation.free]
    return {
        "multipliers": None if found.multipliers is None else sorted(entries[found.multipliers]),
        "free levels": sorted(sorted(entries[each.entries]) for each in found.levels),
        "assumptions": plain_words(case, map(": ".join, case.problem.assumptions.items())),
    }


def bases(build, centre, case):
    train = romkit.weigh_fields(case.snapshots(case.run_order))
    basis = build(train, MODES, centre=centre)
    projected = basis.decode(basis.encode(case.test.take()))
    errors = basis.errors(case.test)
    # A centred basis is measured against the variation, so that an offset hides nothing.
    by_tolerance = build(train, tolerance=0.02, centre=centre)
    too_many = build(train.select(np.argsort(case.plain_rows(np.arange(len(train))))[:3]), 5)
    return {
        "projections": approximation(case, projected, case.mode_condition, _SKETCH),
        "errors": Numbers(errors.average / case.spread, case.mode_condition),
        "relative errors": Numbers(errors.relative.worst, case.mode_condition),
        "picks": None if basis.picks is None else case.plain_rows(basis.picks),
        "by tolerance": (by_tolerance.size, by_tolerance.stop),
        "beyond the rank": (too_many.size, too_many.stop),
    }


def reduced_model(case, model):
    found = model.evaluate(case.test_thetas)
    accuracy = _NEWTON * (case.kind == "nonlinear")
    estimates = found.bound if model.certified else found.indicator
    states = model.decode(found.coordinates).reshape(len(case.test), -1)
    error = rms(model.product.norms(states - case.test.take()))
    gain = case.spread / error
    return flags(found) | {
        "states": approximation(case, states, case.mode_condition, accuracy),
        "bounds": replace(estimate_of_error(case, estimates, case.mode_condition), leeway=None),
        "effectivity": Numbers(
            np.log(rms(estimates) / error), gain * case.mode_condition, leeway=np.log(_WORSE)
        ),
        "certified": model.certified,
        "size": model.size,
    }


def galerkin(case):
    model = romkit.galerkin(case.problem, case.basis, case.train)
    romkit.galerkin_errors(model, case.test)  # for its notes
    return reduced_model(case, model)


def weak_greedy(case):
    weights = "balanced" if case.kind == "mixed" else None
    found = romkit.weak_greedy(case.problem, case.train_thetas, MODES, weights=weights)
    results = reduced_model(case, found.model)
    # Other picks put the errors elsewhere in the box, so the worst of all the candidates counts.
    predicted = found.model.predict(case.train_thetas).reshape(len(case.train), -1)
    worst = np.abs(case.plain_states(predicted) - case.plain_states(case.train.take())).max()
    return results | {
        "states": replace(results["states"], leeway=_WORSE * worst),
        "picks": Numbers(case.plain_thetas(found.parameters)),
        "stop": found.basis.stop,
    }


def eim(case):
    """Only `inclusion` has a coefficient to interpolate, so it is given the case's parameters."""
    formula = "1 + {pb} * exp(-{pa} * ((x - 0.5 - {pc} / 4)**2 + (y - 0.43)**2))"
    unit, box = case.equation_unit, case.problem.parameters
    text = f"{unit!r} * ({formula.format(**case.symbols)})"
    problem = replace(
        romkit.inclusion(4, backend="skfem"),
        parameters=box,
        conductivity=Expression.of(text, (*box.names, "x", "y")),
        least=unit,
    )
    found = romkit.eim(problem, case.train_thetas, tolerance=1e-3)
    error = found.problem.interpolation_error / unit
    return {
        "cells": found.cells.tolist(),
        "errors": Numbers(found.errors(case.test_thetas).worst / unit, 1e3, leeway=0),
        "states": Numbers(found.problem.solve(case.test_thetas) * unit, 1e3, leeway=0),
        "interpolation error": Numbers(error, 1e3, leeway=_WORSE * error),
    }


def regression(case):
    model = romkit.regress(case.basis, case.train, problem=case.problem)
    found = model.evaluate(case.queries)
    states = model.decode(found.coordinates[:-1])
    return flags(found) | {
        "states": approximation(case, states, _KERNEL, _SEARCH * model.usual_miss / case.spread),
        "estimates": estimate_of_error(case, found.error_estimate[:-1], _KERNEL),
    }


def manifold(name, size, case, **options):
    model = romkit.fit_nonlinear(name, case.train, size, problem=case.problem, **options)
    states, thetas = case.test.take(), case.test.parameters
    rebuilt = model.decode(model.encode(states, thetas))
    return {
        "reconstructions": approximation(case, rebuilt, _KERNEL),
        "predictions": approximation(case, model.predict(thetas), _KERNEL),
        "in range": model.evaluate(thetas).in_range.tolist(),
    }


def sensors_at(case):
    """A Gaussian sensor is not normalized, so its reading has the unit of a volume too."""
    geometry, points, field = case.problem.geometry, case.sites[0][:2], case.sites[1][0]
    plain = case.truth[:, case.entries]
    results = {}
    for kind, width in [("point", None), ("gaussian", None), ("gaussian", 0.4), ("average", 0.37)]:
        width_here = width and width * case.length_unit
        sensors = romkit.Sensors.at(geometry, points, kind, width=width_here, field=field)
        volume = case.length_unit**geometry.dim if kind == "gaussian" else 1
        results[f"{kind} {width}"] = Numbers(sensors.read(plain) / volume)
    # Where no grid fits a regular mesh, equal distances tie. Among scattered points none do.
    scattered = np.random.default_rng(0).random((600, geometry.dim))
    cloud = Geometry.cloud(case.positions(scattered))
    for count, domain in [(2, geometry), (6, geometry), (5, cloud), (11, cloud), (13, cloud)]:
        own = field if domain is geometry else None
        positions = romkit.Sensors.at(domain, count, "point", field=own).positions
        results[f"a layout of {count}"] = Numbers(case.plain_positions(positions))
    return results


def placement(case):
    field = case.name.get("pressure")
    rows = np.argsort(case.sensor_order)[-2:]
    sensors = case.sensors
    fixed = romkit.Sensors(sensors.functionals[rows], ("one", "two"), sensors.positions[rows])
    width = 0.3 * case.length_unit
    requests = {
        "exchange": {"count": MODES},
        "beside fixed ones": {"count": MODES, "fixed": fixed},
        "spare": {"count": MODES + 2, "fixed": fixed, "spacing": 0.11 * case.length_unit},
        "collective": {"count": 3, "method": "collective"},
        "worst case": {"count": 3, "method": "worst_case"},
        "wide": {"count": 3, "kind": "gaussian", "width": width, "candidates": 12},
    }
    results = {}
    for name, request in requests.items():
        found = romkit.place_sensors(case.basis, field=field, **{"kind": "point"} | request)
        results[name] = Numbers(case.plain_positions(found.sensors.positions))
        results[f"β, {name}"] = Numbers(found.beta, case.mode_condition)
    return results


def estimates(case, estimator):
    exact = estimator.with_noise(0)
    errors = romkit.pbdw_errors(exact, case.test)
    condition = case.mode_condition / errors.beta.min()
    surprise = estimator.surprise(case.readings)
    return {
        "estimates": Numbers(case.plain_states(estimator.estimate(case.readings)[:-1]), condition),
        "exact": approximation(case, exact.estimate(case.sensors.read(case.test)), condition),
        "settings": (estimator.n, estimator.penalty, exact.n, len(estimator.cells)),
        "β": Numbers(errors.beta, condition),
        "errors": Numbers(errors.error.average / case.spread, condition),
        "relative errors": Numbers(errors.error.relative.average, condition),
        "surprise": Numbers(np.log(surprise), condition / NOISE),
        "is surprised": (surprise > 1).tolist(),
    }


def pbdw(case, centre=True, **options):
    """Parameters would only add their fit, which is a method of its own."""
    train = case.train
    basis = case.basis if centre else romkit.pod(train, MODES, oversampling=train.dim)
    states = romkit.Snapshots.of(train.take(), train.product, runs=train.runs)
    return estimates(case, romkit.pbdw(basis, case.sensors, states, noise=case.noise, **options))


def piecewise_pbdw(has_equation, case):
    options = {
        "variant": "piecewise",
        "cells": 3,
        "problem": case.problem if has_equation else None,
    }
    return estimates(
        case, romkit.pbdw(case.basis, case.sensors, case.train, noise=case.noise, **options)
    )


def pbdw_errors(case):
    estimator = romkit.pbdw(case.basis, case.sensors, case.train.take(), n=MODES, noise=case.noise)
    errors = romkit.pbdw_errors(estimator, case.test)
    condition = case.mode_condition / errors.beta.min()
    by_sensors = np.nan_to_num(romkit.error_map(estimator, case.test)[1][MODES:])
    benchmark = romkit.optimal_recovery(estimator, case.train, 0.5)
    return {
        "errors": estimate_of_error(case, errors.error.average, condition),
        "upper bounds": estimate_of_error(case, errors.upper.average, condition),
        "error map": Numbers(by_sensors / case.spread, condition, leeway=0),
        "σ": Numbers(benchmark.sigma / case.spread, accuracy=_SEARCH, leeway=0),
        "pairs": benchmark.pairs,
    }


def parameter_fit(has_equation, case):
    problem = case.problem if has_equation else None
    estimator = romkit.pbdw(case.basis, case.sensors, case.train, noise=case.noise, problem=problem)
    found = estimator.estimate_parameters(case.readings)
    unit = case.plain_box.to_unit(case.plain_thetas(found.parameters))
    # Two estimates that are each within a tenth of a range are within two tenths of each other.
    leeway = np.where(found.determined[:-1, None], 0.2, np.inf)
    return {
        "parameters": Numbers(unit[:-1], _KERNEL, _SEARCH, leeway),
        "determined": Numbers(found.determined, 0),
        "explained": found.explained.tolist(),
    }


# Why a change makes another method.
_BY_ROWS = dict.fromkeys(
    [Change.EQUATION_ORDER, Change.ROW_UNITS],
    "A projection tests row i with entry i of a mode, so the rows' order and weights are part of it.",
)
_OFF_DIAGONAL = {
    Change.EQUATION_ORDER: "Zero blocks are sought on the diagonal, which this scatters."
}
_HIDDEN_LEVEL = {Change.EQUATION_ORDER: "With no zero block, the system is refused as singular."}
_THROUGH_ZERO = dict.fromkeys(
    [Change.SOLUTION_OFFSET, Change.HELD_ZERO_OFFSET],
    "It approximates the state itself, by a space through zero, so it has to hold the offset too.",
)
_DENSITY = dict.fromkeys(
    _THROUGH_ZERO, "It transports the state as a mass, and an offset adds mass."
)
_LARGER_SPACE = {
    Change.HELD_ZERO_OFFSET: "V gains the boundary's nodes, so the sensors get other representers."
}

# Why a change moves a result within the method's own error.
_LOGS = {Change.PARAMETER_OFFSETS: "A logarithmic scale is tried for each positive parameter."}
_SAMPLED = {Change.PARAMETER_ORDER: "It draws parameters at random, one column after another."}
_NOISE_DRAWN = {Change.SENSOR_ORDER: "It draws the noise at random, one sensor after another."}
_ANY_RULE = dict.fromkeys(
    Change, "Any quadrature within the tolerance is right, and rounding steers the greedy to one."
)
_RANDOM_FIT = dict.fromkeys(
    Change, "The fit is a random draw, which rounding or a mode's sign turns into another."
)

_COERCIVE = "steady", "transient"
_PROJECTED = _BY_ROWS | _THROUGH_ZERO


def _has_a_free_level(case):
    return bool(case.problem.equation.structure.levels)


@cache
def _has_a_bound(case):
    with notes_taken():
        return romkit.galerkin(case.problem, case.basis).certified


def _has_no_bound(case):
    return not _has_a_bound(case)


def _manifold(name, size, altered_by=(), disturbed_by=_LOGS, kinds=KINDS, **options):
    run = partial(manifold, name, size, **options)
    return Method(run, dict(altered_by), disturbed_by, kinds, seeds=1)


def _on_a_line(name, size, altered_by, **options):
    method = _manifold(name, size, altered_by, kinds=_COERCIVE, **options)
    return replace(method, applies=lambda case: isinstance(case, Chain))


def _bounded(run):
    return Method(run, _PROJECTED, kinds=_COERCIVE, applies=_has_a_bound)


def _indicated(run):
    return Method(run, _PROJECTED, _SAMPLED | _LOGS, (*_COERCIVE, "mixed"), _has_no_bound)


def _hyper_reduced(run, seeds):
    return Method(run, _PROJECTED, _ANY_RULE, ("nonlinear",), seeds=seeds)


METHODS = {
    "full solves": Method(full_solves, applies=lambda case: not _has_a_free_level(case)),
    "full solves with a free level": Method(
        full_solves, _HIDDEN_LEVEL, kinds=("mixed",), applies=_has_a_free_level
    ),
    "structure": Method(structure, _OFF_DIAGONAL),
    "POD": Method(partial(bases, romkit.pod, False), _THROUGH_ZERO),
    "centred POD": Method(partial(bases, romkit.pod, True)),
    "greedy": Method(partial(bases, romkit.greedy, False), _THROUGH_ZERO),
    "centred greedy": Method(partial(bases, romkit.greedy, True)),
    "Galerkin with a bound": _bounded(galerkin),
    "Galerkin with an indicator": _indicated(galerkin),
    "hyper-reduction": _hyper_reduced(galerkin, seeds=4),
    "weak greedy with a bound": _bounded(weak_greedy),
    "weak greedy with an indicator": _indicated(weak_greedy),
    "hyper-reduced greedy": _hyper_reduced(weak_greedy, seeds=1),
    "EIM": Method(eim, disturbed_by=_SAMPLED, kinds=("steady",)),
    "regression": Method(regression, disturbed_by=_LOGS, seeds=2),
    "piecewise manifold": _manifold("piecewise", 2, _BY_ROWS, cells=3),
    "quadratic manifold": _manifold("quadratic", 2),
    "compressive kernel": _manifold("compressive", 2, _THROUGH_ZERO),
    "compressive polynomial": _manifold("compressive", 2, _THROUGH_ZERO, learner="polynomial"),
    "compressive tree": _manifold(
        "compressive", 2, _THROUGH_ZERO, _RANDOM_FIT, ("mixed",), learner="tree"
    ),
    "compressive network": _manifold(
        "compressive", 2, _THROUGH_ZERO, _RANDOM_FIT, ("mixed",), learner="network"
    ),
    "registration by a shift": _on_a_line("registration", 3, _THROUGH_ZERO),
    "monotone registration": _on_a_line("registration", 4, _THROUGH_ZERO, map="monotone"),
    "Wasserstein PCA": _on_a_line("wasserstein", 3, _DENSITY),
    "Wasserstein barycentre": _on_a_line("wasserstein", 3, _DENSITY, variant="barycentre"),
    "neural": _on_a_line("neural", 3, _THROUGH_ZERO),
    "sensors": Method(sensors_at),
    "placement": Method(placement, _LARGER_SPACE),
    "linear PBDW": Method(partial(pbdw, centre=False), _THROUGH_ZERO, seeds=3),
    "centred PBDW": Method(pbdw, _LARGER_SPACE),
    "affine PBDW": Method(partial(pbdw, variant="affine"), _LARGER_SPACE, seeds=3),
    "piecewise PBDW": Method(partial(piecewise_pbdw, False), _LARGER_SPACE, seeds=1),
    "piecewise PBDW by residuals": Method(
        partial(piecewise_pbdw, True), _BY_ROWS | _LARGER_SPACE, kinds=("steady", "mixed"), seeds=1
    ),
    "PBDW's errors": Method(pbdw_errors, _LARGER_SPACE, _NOISE_DRAWN, seeds=2),
    "learned parameter fit": Method(partial(parameter_fit, False), disturbed_by=_LOGS, seeds=1),
    "Galerkin parameter fit": Method(
        partial(parameter_fit, True), _PROJECTED, _SAMPLED | _LOGS, ("steady", "mixed"), seeds=1
    ),
    "hyper-reduced parameter fit": _hyper_reduced(partial(parameter_fit, True), seeds=1),
}
