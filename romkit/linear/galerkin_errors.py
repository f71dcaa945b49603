"""The measurement of a Galerkin model's errors and bounds against full solutions."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from romkit.errors import require_kind
from romkit.inputs.arrays import (
    ROUND_OFF,
    Array,
    leading_true,
    row_norms,
)
from romkit.linear.curves import ErrorCurve, measured
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.reliability import shortfall, warning_of
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.snapshots.by_field import project_by_field
from romkit.space.orthonormal import gram_schmidt
from romkit.space.sets import Snapshots, in_space
from romkit.space.trajectories import Trajectories

log = logging.getLogger(__name__)

_MISLEADING = 10  # an error this many times its indicator gets a warning
_BOUND_SLACK = 1.001  # and so does an error this many times its bound
_FLOOR = 10 * ROUND_OFF  # relative to the largest norm: smaller errors count as round-off


@dataclass(frozen=True, eq=False)
class GalerkinErrors(Brief):
    """The true errors of a Galerkin model on a test set, and their bounds, for every n.

    For trajectories, a row is a run, in the order of `Snapshots.runs`. Its error and its bound are
    root mean squares over the instants that the set holds of it.

    Attributes
    ----------
    error_table : ndarray (K, n)
        The error in the V norm for each parameter (row) and each n (column); infinite where the
        reduced equation could not be solved.
    bound_table : ndarray (K, n)
        The bound on each error or, where the model has none, its indicator.
    error : ErrorCurve
        The worst and the average true error against n.
    warning : str or None
        In what way the model is far worse than its basis on this set, if it is. Give it to
        `GalerkinModel.with_warning`, so that it is saved with the model.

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
    warning: str | None = None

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

    It logs a warning if an error exceeds its bound, or is over ten times its indicator, or if
    the model is far worse than its basis.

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
    return compare(model, test, range(1, model.size + 1), "test parameters", executor)


def compare(
    model: GalerkinModel, test: Snapshots, sizes: Sequence[int], where: str, executor: Executor
) -> GalerkinErrors:
    """The errors at these n, which end with the model's size. Notes call the parameters `where`."""
    model = model.without_warning()
    held = Trajectories.of(in_space(test, model.product), model.parameters.names, model.times)
    frame = gram_schmidt(model.product, model.modes)[0]
    projection = project_by_field(held.snapshots, frame, executor)
    to_frame = model.product.inner(model.modes, frame)
    thetas = held.thetas
    errors, bounds = np.empty((2, len(thetas), len(sizes)))
    predictions = []
    for column, n in enumerate(sizes):
        prediction = model.evaluate(thetas, n)
        coordinates = prediction.coordinates
        predicted = held.at_snapshots(coordinates) @ to_frame[: coordinates.shape[-1]]
        if projection.views:  # only the curves of separate fields need them
            predictions.append(predicted)
        distances = np.hypot(row_norms(projection.coordinates - predicted), projection.remainders)
        errors[:, column] = held.by_run(distances)
        bounds[:, column] = prediction.bound if model.certified else prediction.indicator
    if failed := int(np.isnan(errors[:, -1]).sum()):
        log.warning(
            f"The reduced equation could not be solved at {failed} of these {len(thetas)} {where}."
        )
    errors[np.isnan(errors)] = np.inf
    floor = _FLOOR * float(projection.norms.max())
    # A bound is on the mean square over all steps, and all of that may fall on those that are held.
    allowed = bounds / np.sqrt(held.shares)[:, None]
    exceeds_bound = (errors > _BOUND_SLACK * allowed + floor).any(axis=1)
    if model.certified and exceeds_bound.any():
        log.warning(
            f"The error exceeds its bound at {model.parameters.describe(thetas[exceeds_bound.argmax()])}: "
            "the coercivity is wrong there, or these snapshots solve another problem."
        )
    too_low = (errors[:, -1] > _MISLEADING * allowed[:, -1] + floor) & np.isfinite(errors[:, -1])
    if too_low.any() and not model.certified:
        log.warning(
            f"The indicator is under a tenth of the error at {too_low.sum()} of these {len(thetas)} "
            f"{where}. Go by the measured errors."
        )
    warning = warning_of(shortfall(model, held, projection, where, predicted=coordinates))
    if warning:
        log.warning(warning)
    curve = measured(errors, projection, predictions, by_run=held.by_run)
    return GalerkinErrors(errors, allowed if model.certified else bounds, floor, curve, warning)
