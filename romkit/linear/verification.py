"""A few full solves where a model with no bound is likely to be weakest."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, SolveError, require_count, require_kind
from romkit.inputs.arrays import Array
from romkit.linear.extremes import Extremes
from romkit.linear.galerkin_errors import compare
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.reliability import snapshots_of
from romkit.parallel import INLINE, Executor, require_executor
from romkit.printing import Brief
from romkit.problems.affine import EquationProblem, require_equation
from romkit.problems.base import Problem
from romkit.space.sets import Snapshots
from romkit.space.trajectories import Trajectories
from romkit.storage.location import Location
from romkit.sweeps.sweep import sweep

log = logging.getLogger(__name__)

_USUAL = 100  # random parameters that stand for training parameters which are not known


@dataclass(frozen=True, eq=False)
class Verification(Brief):
    """What `verify` found: a model's true errors at the extremes of its box.

    Attributes
    ----------
    model : GalerkinModel
        The model to keep. It has a `warning` if it proved far worse than its basis.
    parameters : ndarray (k, p)
        The extremes.
    reasons : tuple of str
        Why each was chosen.
    errors : ndarray (k,)
        ‖u − uₙ‖ at each; for a trajectory, its root mean square over the steps. It is infinite
        where the reduced solve failed, and NaN where the full one did.
    indicators : ndarray (k,)
        The model's indicator, or its bound, at each.
    field_errors : dict of str to float
        Where the states have several fields, the largest error of each, in its own unit.
    solved, reused : int
        How many full solutions were computed, and how many were found in a store.
    path : str or None
        That store.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> found = romkit.verify(romkit.galerkin(problem, romkit.pod(train, 5)), problem, 2)
    >>> found.reasons[0], bool((found.errors <= found.indicators).all())
    ('largest indicator', True)
    """

    model: GalerkinModel = field(repr=False)
    parameters: Array
    reasons: tuple[str, ...]
    errors: Array
    indicators: Array
    field_errors: dict[str, float]
    solved: int
    reused: int
    path: str | None


def verify(
    model: GalerkinModel,
    problem: Problem,
    solves: int = 4,
    *,
    trained: ArrayLike | None = None,
    root: str | os.PathLike[str] | Location | None = None,
    timeout: float | None = None,
    executor: Executor = INLINE,
) -> Verification:
    """Measure a Galerkin model against a few full solves, where it is likely to be weakest.

    A random test set seldom comes near the corners of a box. So reduced solves at corners and inner
    points find, in turn, where the indicator is largest; where a max, a min or a condition takes a
    branch that no training state takes; where the arguments of the nonlinear terms, and the reduced
    state, lie farthest beyond their trained ranges; and where the reduced operator is least stable.

    It logs a warning if the indicator is under a tenth of an error, if the model is far worse than
    its basis, or if a full solve fails.

    Parameters
    ----------
    model : GalerkinModel
        From `galerkin` or `weak_greedy`.
    problem : EquationProblem
        The problem that it stands for. For a model from `eim`, give the exact one.
    solves : int
        The most full solves to make.
    trained : array_like (K, p), optional
        The parameters of the solutions that the basis was made from; by default, a random sample.
        Those of a set of trajectories may keep their last column, the time.
    root : str or path, optional
        Where to store the full solutions, as `sweep` does, so that another call reuses them.
    timeout : float, optional
        The seconds that one solve may take. It needs a `root`.
    executor : Executor
        Where the full solves run.

    Returns
    -------
    Verification
        The errors, and the model with any warning that they give cause for.

    Raises
    ------
    InputError
        If the model is of another kind, or has other parameters, unknowns or instants than the
        problem.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.inclusion(6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5), train)
    >>> found = romkit.verify(model, problem, 2, trained=train.parameters)
    >>> model.certified, found.errors.shape, found.model.warning
    (False, (2,), None)
    """
    require_kind("The model", model, GalerkinModel, "make one with galerkin or weak_greedy")
    problem = require_equation(problem)
    _require_match(model, problem)
    require_count("The number of full solves", solves)
    require_executor(executor)
    if timeout is not None and root is None:
        raise InputError("A timeout needs a root, the folder to store the solutions in.")
    box = model.parameters
    trained = box.sample(_USUAL) if trained is None else box.rows(_without_time(trained, model))
    if not len(trained):
        raise InputError("There are no trained parameters: give some, or leave `trained` out.")

    silent = model.without_warning()
    thetas, reasons = Extremes(silent, problem.equation.integrals, trained).weakest(solves)
    states, reused, path = _solutions(problem, thetas, root, timeout, executor)
    errors, indicators = np.full((2, len(thetas)), np.nan)
    is_solved = np.zeros(len(thetas), dtype=bool)
    field_errors = {}
    if len(thetas):
        prediction = silent.evaluate(thetas)
        indicators[:] = prediction.bound if model.certified else prediction.indicator
    if states is not None:
        done = Trajectories.of(states, box.names, model.times).thetas
        is_solved = (thetas[:, None] == done).all(axis=2).any(axis=1)
        found = compare(silent, states, [model.size], "extreme parameters", executor)
        errors[is_solved] = found.error_table[:, -1]
        field_errors = {name: float(own.worst[-1]) for name, own in found.error.fields.items()}
        model = model.with_warning(found.warning)
    if not is_solved.all():
        log.warning(
            f"The full problem could not be solved at {np.count_nonzero(~is_solved)} of "
            f"{len(thetas)} extreme parameters, such as {box.describe(thetas[is_solved.argmin()], 4)}. "
            "The model is not verified there."
        )
    solved = int(is_solved.sum()) - reused
    return Verification(
        model, thetas, reasons, errors, indicators, field_errors, solved, reused, path
    )


def _without_time(trained: ArrayLike, model: GalerkinModel) -> ArrayLike:
    """The θ of each run, if these are the parameters of snapshots in time. Else they stay as given."""
    count = model.parameters.dim
    if model.times is None or not isinstance(trained, np.ndarray):
        return trained
    if trained.shape[1:] != (count + 1,) or not np.isin(trained[:, -1], model.times).all():
        return trained
    first = np.unique(trained[:, :count], axis=0, return_index=True)[1]
    return trained[np.sort(first), :count]


def _require_match(model: GalerkinModel, problem: Problem) -> None:
    own, other = (np.empty(0) if each is None else each for each in (model.times, problem.times))
    matches = {
        "parameters": model.parameters.names == problem.parameters.names,
        "unknowns": model.product.dim == problem.dim,
        "instants": len(own) == len(other) and np.allclose(own, other, atol=0),
    }
    for what, is_same in matches.items():
        if not is_same:
            raise InputError(f"The model has other {what} than the problem '{problem.name}'.")


def _solutions(
    problem: EquationProblem,
    thetas: Array,
    root: str | os.PathLike[str] | Location | None,
    timeout: float | None,
    executor: Executor,
) -> tuple[Snapshots | None, int, str | None]:
    """Those that can be solved for, if any; how many of them were stored already; and where."""
    if root is not None and len(thetas):
        try:
            done = sweep(
                problem, thetas, root, timeout=timeout, on_failure="skip", executor=executor
            )
        except SolveError:  # every one failed
            return None, 0, None
        return done, done.reused, done.path
    found = list(executor.map(partial(_solution, problem), list(thetas)))
    states = [each for each in found if each is not None]
    if not states:
        return None, 0, None
    solved = thetas[[each is not None for each in found]]
    return snapshots_of(problem, solved, np.array(states)), 0, None


def _solution(problem: Problem, theta: Array) -> Array | None:
    try:
        return problem.solve(theta)
    except SolveError:
        return None
