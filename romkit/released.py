"""What romkit must know of its earlier releases, to reuse the stores and bases that they left.

The fixtures in tests/fixtures/stores hold all this to what those releases wrote.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from romkit.equations.equation import Equation
from romkit.equations.rounding import uncertainties
from romkit.inputs.arrays import Array, Indices, Mask
from romkit.problems.affine import AffineProblem, EquationProblem
from romkit.problems.base import Problem
from romkit.solvers.verification import EquationAt, Verifier, are_solutions, fields_of

_OF_VARIATION = 1e-8  # the change of a field that is allowed, relative to all that it varies by
_SAME_VARIATION = 1e-6  # the same, for how far a solve of another store may be from this problem's
_SAME_SIZE = 1e-9  # and relative to the field's size, where it hardly varies
_PROBE = 1e3  # times that margin: the step of a difference quotient
_WAY_LEFT = np.arange(16, 0, -1) / 16  # the points on the line from Newton's start to a root

_EXPANDED = "the release multiplied out a formula whose terms can cancel"
ASSEMBLED_OTHERWISE = {
    "mesh": _EXPANDED,
    "residual": f"{_EXPANDED}, or integrated by another quadrature than Firedrake's",
}
"""The kinds of problem to which romkit 0.2 may have given other terms, and how."""


def is_from_a_release(attributes: Mapping[str, Any]) -> bool:
    """Whether a sweep of romkit 0.2 or earlier created the store with these attributes."""
    return "problem_fingerprint" in attributes and "steady" not in attributes


@dataclass(frozen=True)
class Doubt:
    """A way in which a release may have stored wrong solves.

    are_right: tells which solves to keep, from their parameters (k, p) and states (k, T, N).
    fault: what is wrong with one of the others.
    spoils_all: whether the fault is in every solve of a store or in none.
    """

    are_right: Callable[[Array, Array], Mask]
    fault: str
    spoils_all: bool = False


def doubt_about(problem: Problem) -> Doubt | None:
    """Why the solves that romkit 0.2 or earlier stored for this problem need a check, if they do."""
    if isinstance(problem, EquationProblem):
        equation, product = problem.equation, problem.product
        # Newton's method could return its start, and any one of several fields could be taken for
        # a pressure whose mean is free.
        if equation.integrals or not equation.structure.is_plain or len(product.fields) > 1:
            return Doubt(partial(_nearly_solve, problem), "does not satisfy its equation")
    if problem.runs_users_code and problem.steps > 1:
        return Doubt(
            _change_in_time,
            "repeats one state, as when a solver lists one array for every instant",
            spoils_all=True,
        )
    return None


def solve_it_too(problem: EquationProblem, thetas: Array, states: Array) -> Mask:
    """Which solves (k, T, N), that may be another problem's, are this one's.

    None is, unless most hold to round-off: on a fine mesh, a small edit of the problem hides in
    the wider margin that the others get.
    """
    fits = are_solutions(problem.equation, problem.product, thetas, states)
    if 2 * fits.sum() <= len(fits):
        return np.zeros_like(fits)
    fits[~fits] = _nearly_solve(problem, thetas[~fits], states[~fits])
    fields = fields_of(problem.equation, problem.product)
    with np.errstate(all="ignore"):  # what is not finite fails the comparisons
        for at in np.flatnonzero(fits):
            solve = problem.equation, fields, thetas[at], states[at]
            fits[at] = _is_balanced(*solve) and _follows_the_start(*solve)
    return fits


def _margin(values: Array) -> float:
    """By how much a field's values may differ from this problem's."""
    return float(_SAME_VARIATION * np.ptp(values) + _SAME_SIZE * np.abs(values).max())


def _is_balanced(equation: Equation, fields: list[Indices], theta: Array, states: Array) -> bool:
    """Whether a Galerkin correction of each field's level and amplitude leaves the states (T, N) be.

    In a good conductor, an edited source is below the round-off of each equation, but not of their sum.
    """
    at, free = EquationAt(equation, theta), equation.free
    multipliers = equation.structure.multipliers
    residuals = at.residuals(states)
    for field in fields:
        entries = np.intersect1d(field, free if multipliers is None else free[~multipliers])
        if not len(entries) or not (margin := _margin(states[:, field])):
            continue
        values = states[:, entries]
        modes = np.zeros((2, *states.shape))
        modes[0][:, entries] = 1.0
        modes[1][:, entries] = (values - values.mean()) / max(float(np.ptp(values)), margin)
        tests, step = modes[..., free].reshape(2, -1), _PROBE * margin
        slopes = [(at.residuals(states + step * each) - residuals).ravel() / step for each in modes]
        if not np.isfinite(slopes).all():
            continue  # the probe left the domain of a term
        amounts = np.linalg.lstsq(tests @ np.transpose(slopes), tests @ residuals.ravel())[0]
        if not np.abs(amounts @ tests).max() <= margin:
            return False
    return True


def _follows_the_start(
    equation: Equation, fields: list[Indices], theta: Array, states: Array
) -> bool:
    """Whether, on the line d from Newton's start to a steady state (1, N), the residual r stays tame.

    If d·r rises above its first value or changes sign, that start may lead to another root.
    """
    if equation.clock or not equation.integrals:
        return True
    at, free = EquationAt(equation, theta), equation.free
    line = np.zeros(states.shape)
    line[:, free] = (states - at.known)[:, free] - equation.initial.at(theta)
    if all(np.abs(line[:, each]).max() <= _margin(states[:, each]) for each in fields):
        return True
    along = np.array([np.vdot(line[:, free], at.residuals(states - s * line)) for s in _WAY_LEFT])
    return bool(((along / along[0] > 0) & (along / along[0] <= 1)).all())


def _nearly_solve(problem: EquationProblem, thetas: Array, trajectories: Array) -> Mask:
    """Newton's method of romkit 0.2 could stop a little short of round-off, with a right state.

    The margin follows a field's variation and not its size, so an offset does not widen it.
    """
    fields = fields_of(problem.equation, problem.product)
    verifier = Verifier(problem.equation, fields)

    def holds(theta: Array, states: Array) -> bool:
        round_off = uncertainties(states, np.zeros_like(states), fields)
        moving = [each for each in fields if round_off[:, each].any()]
        ratios = [np.ptp(states[:, each]) / round_off[:, each].max() for each in moving]
        slack = 1 + _OF_VARIATION * min(ratios, default=0.0)
        return bool(verifier.holds(theta, states, slack).all())

    return np.array([holds(*each) for each in zip(thetas, trajectories, strict=True)], dtype=bool)


def _change_in_time(thetas: Array, trajectories: Array) -> Mask:
    """The first of three or more states does not count: it may be the start, in its own array."""
    states = trajectories[:, 1:] if trajectories.shape[1] > 2 else trajectories
    return np.asarray((states != states[:, :1]).any(axis=(1, 2)))


def is_outdated(attributes: Mapping[str, Any], contents: Mapping[str, Any]) -> bool:
    """Whether a kept basis must be built again, although its fingerprint matches.

    Where no bound is proved, the weak greedy of romkit 0.2 left an indicator in other units than the
    error, no warning on a poor model, and solves that may not have converged.
    """
    if "written_by" in attributes or attributes["method"] != "weak_greedy":
        return False
    return not contents["model"].system.is_certified or contents["basis"].stop == "unstable"


def problem_of_a_weak_greedy(problem: EquationProblem) -> object:
    """All of the problem that its reduced model holds, in the order that kept bases are named by."""
    equation = problem.equation
    terms = [
        *(equation.size, equation.operator, equation.load, equation.lifting, equation.clock),
        *(equation.mass, equation.stored, equation.initial, equation.integrals),
        *((None, (), None) if equation.structure.is_plain else [equation.structure]),
    ]
    held: list[object] = [
        *(problem.name, problem.parameters, problem.product, problem.geometry, problem.times),
        *(problem.backend, problem.former_orders, terms, problem.outputs, problem.output_names),
    ]
    if isinstance(problem, AffineProblem):
        held += [problem.coercivity, problem.interpolation_error]
    return held


_SETTINGS = {
    "thermal_block": "name blocks resolution degree range",
    "heat": "name blocks resolution degree range duration steps",
    "smooth_modes": "name resolution modes",
    "inclusion": "name resolution width",
    "mesh": "name file parameters conductivity source dirichlet flux robin outputs degree "
    "coercivity capacity initial time",
    "matrices": "name parameters operator load mass initial time inner_product coordinates fields "
    "weights outputs coercivity",
    "python": "name factory arguments parameters files weights",
}


def settings_of_a_weak_greedy(section: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the command's `problem` section that kept bases are named by, in their order.

    A later setting needs no place here: it acts through the problem, which is in the name too.
    """

    def only(keys: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return {key: given[key] for key in keys.split()}

    kept = only(_SETTINGS.get(section["name"], "name"), section)
    if kept.get("time"):
        kept["time"] = only("end steps scheme table", kept["time"])
    if kept.get("robin"):
        kept["robin"] = {side: only("h ambient", each) for side, each in kept["robin"].items()}
    if section["name"] == "matrices":
        for role in ("operator", "load", "mass", "initial"):
            kept[role] = [only("file coefficient", term) for term in kept[role]]
    return kept
