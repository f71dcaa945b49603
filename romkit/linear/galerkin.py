"""The Galerkin model of an affine problem, and the measurement of its errors and bounds."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import (
    ROUND_OFF,
    Array,
    as_rows,
    leading_true,
    root_mean_square,
    row_norms,
)
from romkit.errors import require_kind
from romkit.linear.basis import Basis
from romkit.linear.curves import ErrorCurve, measured
from romkit.linear.reduced import GalerkinModel
from romkit.linear.reductor import Reductor
from romkit.orthonormal import gram_schmidt
from romkit.parallel import INLINE, Executor
from romkit.problems.base import Problem
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.sets import Snapshots, in_space

log = logging.getLogger(__name__)


def galerkin(problem: Problem, basis: Basis | ArrayLike) -> GalerkinModel:
    """The reduced model of an affine problem on a basis, or on the span of any states (n, N).

    The mean of a centred basis becomes the first mode, so that the model has one more.
    """
    reductor = Reductor(problem)
    modes = basis.spanning if isinstance(basis, Basis) else basis
    reductor.extend(as_rows(modes, "The basis", problem.dim))
    return reductor.model()


@dataclass(frozen=True, eq=False)
class GalerkinErrors:
    """For trajectories, errors and bounds are root mean squares over the steps.

    error_table: the true error for each parameter (row) and each n (column).
    bound_table: its bound or, where the model has none, its indicator.
    floor: the level of round-off.
    error: the true errors against n.
    """

    error_table: Array
    bound_table: Array
    floor: float
    error: ErrorCurve

    @property
    def bound(self) -> ErrorCurve:
        """Their bounds against n."""
        return ErrorCurve.of(self.bound_table)

    def effectivities(self) -> tuple[Array, Array]:
        """The least and the largest bound / error for n = 1, 2, …, while errors exceed round-off."""
        real = self.error_table > self.floor
        ratios = self.bound_table / np.where(real, self.error_table, np.nan)
        ratios = ratios[:, : leading_true(real.any(axis=0))]
        return np.nanmin(ratios, axis=0), np.nanmax(ratios, axis=0)


def galerkin_errors(
    model: GalerkinModel, test: Snapshots, *, executor: Executor = INLINE
) -> GalerkinErrors:
    """Compare the model with full solutions that know their parameters, in one pass over them."""
    require_kind("The model", model, GalerkinModel, "make one with galerkin or weak_greedy")
    test = in_space(test, model.product).require_parameters()
    frame = gram_schmidt(model.product, model.modes)[0]
    seen = project_by_field(test, frame, executor)
    to_frame = model.product.inner(model.modes, frame)
    thetas = test.solved_parameters(model.parameters.names, model.times)
    errors, bounds = np.empty((2, len(thetas), model.size))
    predictions = []
    for n in range(1, model.size + 1):
        found = model.evaluate(thetas, n)
        predicted = found.coordinates.reshape(len(test), -1) @ to_frame[: len(model.lifting) + n]
        predictions += [predicted] if seen.views else []
        distances = np.hypot(row_norms(seen.coordinates - predicted), seen.remainders)
        errors[:, n - 1] = root_mean_square(distances.reshape(len(thetas), -1), axis=1)
        bounds[:, n - 1] = found.bound if model.certified else found.indicator
    floor = 10 * ROUND_OFF * float(seen.norms.max())
    broken = (errors > 1.001 * bounds + floor).any(axis=1)
    if model.certified and broken.any():
        log.warning(
            f"The error exceeds its bound at {model.parameters.describe(thetas[broken.argmax()])}: "
            "the coercivity is wrong there, or these snapshots solve another problem."
        )
    return GalerkinErrors(errors, bounds, floor, measured(errors, seen, predictions))
