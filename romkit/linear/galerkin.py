"""The Galerkin model of a problem, and the measurement of its errors and bounds."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_kind
from romkit.inputs.arrays import (
    ROUND_OFF,
    Array,
    as_rows,
    leading_true,
    root_mean_square,
    row_norms,
)
from romkit.linear.basis import Basis
from romkit.linear.calibration import Solutions
from romkit.linear.curves import ErrorCurve, measured
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.hyper_reduction import reductor_for
from romkit.linear.reductor import Reductor
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.problems.affine import require_equation, weighted_as
from romkit.problems.base import Problem
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import project
from romkit.space.orthonormal import gram_schmidt, span
from romkit.space.sets import Snapshots, in_space

log = logging.getLogger(__name__)

_MISLEADING = 10  # an error this many times its indicator gets a warning
_BOUND_SLACK = 1.001  # and so does an error this many times its bound
_FLOOR = 10 * ROUND_OFF  # relative to the largest norm: smaller errors count as round-off


def galerkin(
    problem: Problem,
    basis: Basis | ArrayLike,
    train: Snapshots | None = None,
    *,
    executor: Executor = INLINE,
) -> GalerkinModel:
    """The Galerkin reduced model: a problem's equation, projected on a basis.

    Affine terms are projected exactly. The others are hyper-reduced, to a tolerance that follows the
    error of the basis. A saddle point gets a space for each field, with supremizers.

    Parameters
    ----------
    problem : EquationProblem
        Steady or in time, linear or not.
    basis : Basis or array_like (n, N)
        Its modes, or any states that span the space. The mean of a centred basis becomes the first
        mode, so that the model has one more. The model takes over a Basis's weights of the fields.
    train : Snapshots, optional
        Solutions with their parameters. A problem that is not affine needs them. A saddle point or a
        trajectory with no bound scales its indicator by them, and warns if it is unstable.
    executor : Executor
        Where they are read, and where their integrands are formed.

    Returns
    -------
    GalerkinModel
        It holds only arrays and formulas, and the cost of a query does not depend on N.

    Raises
    ------
    InputError
        If the problem has no equation, or needs `train` and is not given it.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(40))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 12))
    >>> model.certified, bool(model.evaluate([2, 3, 1, 1]).bound[0] < 1e-3)
    (True, True)
    """
    if isinstance(basis, Basis):
        problem = weighted_as(require_equation(problem), basis.product)
    reductor = reductor_for(problem)
    project_on(reductor, basis, train, executor)
    return reductor.model()


def project_on(
    reductor: Reductor, basis: Basis | ArrayLike, train: Snapshots | None, executor: Executor
) -> None:
    """Give a reductor its space and, if it learns, the snapshots' coordinates in that."""
    problem = reductor.problem
    equation = reductor.equation
    space = reductor.space
    modes = basis.spanning if isinstance(basis, Basis) else basis
    reductor.extend(as_rows(modes, "The basis", problem.dim))
    is_offered = (
        isinstance(train, Snapshots) and train.parameters.shape[1] >= problem.parameters.dim
    )
    if not (reductor.learns or (reductor.calibrates and is_offered and len(space.modes))):
        return
    if train is None:
        raise InputError(
            f"The problem '{problem.name}' is not affine, so its hyper-reduction needs solutions to "
            "train on: galerkin(problem, basis, train)."
        )
    if not len(space.modes):
        raise InputError("The basis holds nothing but the boundary values.")
    train = in_space(train, problem.product).require_parameters()
    thetas = problem.parameters.rows(
        train.solved_parameters(problem.parameters.names, problem.times)
    )
    # The lifts are orthogonal to the modes, so they change only the remainders.
    modes = equation.embedded(space.modes)
    lifts = np.array(equation.lifts.terms).reshape(-1, problem.dim)
    projection = project(
        train, np.vstack([modes, span(problem.product, lifts, against=modes)]), executor
    )
    coordinates = projection.coordinates[:, : len(modes)].reshape(len(thetas), problem.steps, -1)
    remainder = float(root_mean_square(projection.remainders))
    solutions = Solutions(thetas, coordinates, remainder, tuple(space.counts))
    reductor.learn(solutions, executor)
    solutions.warn_if_poor(reductor.system())


@dataclass(frozen=True, eq=False)
class GalerkinErrors(Brief):
    """The true errors of a Galerkin model on a test set, and their bounds, for every n.

    For trajectories, errors and bounds are root mean squares over the steps.

    Attributes
    ----------
    error_table : ndarray (K, n)
        The error in the V norm for each parameter (row) and each n (column); infinite where the
        reduced equation could not be solved.
    bound_table : ndarray (K, n)
        The bound on each error or, where the model has none, its indicator.
    error : ErrorCurve
        The worst and the average true error against n.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5))
    >>> test = problem.snapshots(problem.parameters.sample(8, seed=1))
    >>> errors = romkit.galerkin_errors(model, test)
    >>> least, largest = errors.effectivities()
    >>> bool((least >= 1).all())
    True
    """

    error_table: Array
    bound_table: Array
    floor: float = field(repr=False)  # the level of round-off
    error: ErrorCurve

    @property
    def bound(self) -> ErrorCurve:
        """The `ErrorCurve` of the bounds, or of the indicators, against n."""
        return ErrorCurve.of(self.bound_table)

    def effectivities(self) -> tuple[Array, Array]:
        """The range of the effectivity, bound / error, over the test set.

        Returns
        -------
        least, largest : ndarray
            For n = 1, 2, …, for as long as some error is finite and exceeds round-off.
        """
        is_measurable = (self.error_table > self.floor) & np.isfinite(self.error_table)
        ratios = self.bound_table / np.where(is_measurable, self.error_table, np.nan)
        ratios = ratios[:, : leading_true(is_measurable.any(axis=0))]
        return np.nanmin(ratios, axis=0), np.nanmax(ratios, axis=0)


def galerkin_errors(
    model: GalerkinModel, test: Snapshots, *, executor: Executor = INLINE
) -> GalerkinErrors:
    """Measure a Galerkin model against full solutions, for every n, in one pass over them.

    It logs a warning if an error exceeds its bound, or is over ten times its indicator.

    Parameters
    ----------
    model : GalerkinModel
        From `galerkin` or `weak_greedy`.
    test : Snapshots
        Full solutions, with their parameters.
    executor : Executor
        Where the snapshots are read.

    Returns
    -------
    GalerkinErrors
        The errors ‖u(θ) − uₙ(θ)‖, and their bounds or indicators.

    Raises
    ------
    InputError
        If the model is of another kind, or the snapshots have no parameters.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5))
    >>> test = problem.snapshots(problem.parameters.sample(8, seed=1))
    >>> errors = romkit.galerkin_errors(model, test)
    >>> errors.error_table.shape, bool((errors.error_table <= errors.bound_table).all())
    ((8, 5), True)
    """
    require_kind("The model", model, GalerkinModel, "make one with galerkin or weak_greedy")
    test = in_space(test, model.product).require_parameters()
    frame = gram_schmidt(model.product, model.modes)[0]
    projection = project_by_field(test, frame, executor)
    to_frame = model.product.inner(model.modes, frame)
    thetas = test.solved_parameters(model.parameters.names, model.times)
    errors, bounds = np.empty((2, len(thetas), model.size))
    predictions = []
    for n in range(1, model.size + 1):
        prediction = model.evaluate(thetas, n)
        predicted = (
            prediction.coordinates.reshape(len(test), -1)
            @ to_frame[: prediction.coordinates.shape[-1]]
        )
        if projection.views:  # only the curves of separate fields need them
            predictions.append(predicted)
        distances = np.hypot(row_norms(projection.coordinates - predicted), projection.remainders)
        errors[:, n - 1] = root_mean_square(distances.reshape(len(thetas), -1), axis=1)
        bounds[:, n - 1] = prediction.bound if model.certified else prediction.indicator
    if failed := int(np.isnan(errors[:, -1]).sum()):
        log.warning(
            f"The reduced equation could not be solved at {failed} of these {len(thetas)} parameters."
        )
    errors[np.isnan(errors)] = np.inf
    floor = _FLOOR * float(projection.norms.max())
    exceeds_bound = (errors > _BOUND_SLACK * bounds + floor).any(axis=1)
    if model.certified and exceeds_bound.any():
        log.warning(
            f"The error exceeds its bound at {model.parameters.describe(thetas[exceeds_bound.argmax()])}: "
            "the coercivity is wrong there, or these snapshots solve another problem."
        )
    too_low = (errors[:, -1] > _MISLEADING * bounds[:, -1] + floor) & np.isfinite(errors[:, -1])
    if too_low.any() and not model.certified:
        log.warning(
            f"The indicator is under a tenth of the error at {too_low.sum()} of these {len(thetas)} "
            "parameters. Go by the measured errors."
        )
    return GalerkinErrors(errors, bounds, floor, measured(errors, projection, predictions))
