"""Whether a Galerkin model is far worse than its basis, as a projection that is unstable can be.

Each field is measured against its own variation over the solutions, so no unit, weight or offset
changes the verdict.
"""

import logging
from dataclasses import replace

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square, row_norms, some_rows
from romkit.linear.galerkin_model import GalerkinModel
from romkit.parametric.timeline import Timeline
from romkit.problems.base import Problem
from romkit.snapshots.by_field import FieldView, ProjectionByField
from romkit.space.sets import Snapshots
from romkit.space.trajectories import Trajectories

log = logging.getLogger(__name__)

_FAR = 20  # a model is far worse than its basis if it errs by this many times as much
_TRIED_RUNS = 150  # bounds the reduced solves of one comparison
_TRIED_TRAJECTORIES = 15
_OTHERS = 15  # reduced solutions that stand for the variation, beside a single full one
_NEGLIGIBLE = 1e-5  # of a field's variation: a smaller error is no cause for alarm
_ROUND_OFF = 1e-11  # of a field's norm: a smaller error or variation is rounding
_MOST_INHERITED = 1e-2  # of a field's variation: the most error that other fields can excuse


def judged(
    model: GalerkinModel, held: Trajectories, projection: ProjectionByField, spared: int
) -> GalerkinModel:
    """The model, with a warning if it is far worse than its basis on the runs that it was built from."""
    warning = warning_of(shortfall(model, held, projection, "training parameters", spared=spared))
    if warning:
        log.warning(warning)
    return model.with_warning(warning)


def shortfall(
    model: GalerkinModel,
    held: Trajectories,
    projection: ProjectionByField,
    where: str,
    *,
    predicted: Array | None = None,
    spared: int = 0,
) -> str | None:
    """In what way the model is far worse than its basis at these solutions; None if it is not.

    projection: of the solutions `held`, on an orthonormal frame that spans the model's modes.
    where: what to call these parameters.
    predicted: the model's coordinates there. If they are not known, some are solved for.
    spared: how many of its last modes the basis is measured without, as it fits its own states.
    """
    thetas, steps = held.thetas, held.length
    runs = np.arange(len(thetas))
    if predicted is None:
        runs = some_rows(len(thetas), max(_TRIED_RUNS // steps, _TRIED_TRAJECTORIES))
        predicted = model.evaluate(thetas[runs]).coordinates
    predicted = predicted.reshape(len(runs), steps, -1)
    if failed := int((~np.isfinite(predicted).all(axis=(1, 2))).sum()):
        return f"its equation cannot be solved at {failed} of {len(runs)} {where}"

    modes = model.product.inner(model.modes, projection.basis)
    whole = FieldView(projection.coordinates, projection.remainders, np.eye(modes.shape[1]))
    views = projection.views or {"": whole}
    sizes = np.array([root_mean_square(_norms(view)) for view in views.values()])
    if len(projection.coordinates) > 1:
        scales = np.array([_variation(view) for view in views.values()])
    else:  # one state varies only against others, of which the model may get a few very wrong
        others = np.nan_to_num(model.evaluate(model.parameters.sample(_OTHERS)).coordinates)
        others = others.reshape(_OTHERS, steps, -1)[:, -1] @ modes
        scales = np.array([np.median(view.distances(others)) for view in views.values()])
    scales = np.where(scales > _ROUND_OFF * sizes, scales, sizes)
    scales[scales == 0] = np.inf  # a field that is zero has nothing to be measured against
    rows = np.flatnonzero(np.isin(held.runs, runs))
    predicted = predicted[np.searchsorted(runs, held.runs[rows]), held.steps[rows]]
    tried = [FieldView(v.coordinates[rows], v.remainders[rows], v.frame) for v in views.values()]

    def relative_errors(approximations: Array) -> Array:
        errors = [root_mean_square(view.distances(approximations)) for view in tried]
        return np.asarray(np.array(errors) / scales)

    own = relative_errors(predicted @ modes)
    best = relative_errors(_best_fit(tried, scales, modes[: len(modes) - spared]))
    # Even a stable projection passes the error of one field on to the others.
    inherited = min(_FAR * best.max(), _MOST_INHERITED)
    floor = np.maximum(max(inherited, _NEGLIGIBLE), _ROUND_OFF * sizes / scales)
    is_worse = own > np.maximum(_FAR * best, floor)
    if not is_worse.any():
        return None
    worst = int(np.where(is_worse, own, 0).argmax())
    name = list(views)[worst]
    return (
        f"at {where} it errs by {own[worst]:.1e} of the variation of "
        f"{f'the field {name}' if name else 'the solutions'}, and its basis by {best[worst]:.1e}"
    )


def warning_of(shortfall: str | None) -> str | None:
    """All that a model with this shortfall has to say."""
    return shortfall and (
        f"This model is far worse than its basis, and may be unstable: {shortfall}. If the state "
        "has several fields, name and weigh them. Else try another n, or a regression."
    )


def snapshots_of(problem: Problem, thetas: Array, solutions: Array) -> Snapshots:
    """Solutions that are at hand, as `Problem.snapshots` would give them."""
    rows, names = problem.snapshot_parameters(thetas)
    states = solutions.reshape(-1, problem.dim)
    snapshots = Snapshots.of(states, problem.product, parameters=rows, names=names)
    return replace(snapshots, timeline=Timeline.of_solves(len(thetas), problem.times))


def _norms(view: FieldView) -> Array:
    return np.hypot(row_norms(view.coordinates), view.remainders)


def _variation(view: FieldView) -> float:
    """About the root mean square of the distances from the mean."""
    deviations = row_norms(view.coordinates - view.coordinates.mean(axis=0))
    return float(root_mean_square(np.hypot(deviations, view.remainders)))


def _best_fit(views: list[FieldView], scales: Array, modes: Array) -> Array:
    """The combinations of the modes that are nearest, with each field in units of its scale."""
    pairs = list(zip(views, scales, strict=True))
    matrix = np.hstack([modes @ view.frame / scale for view, scale in pairs])
    targets = np.hstack([view.coordinates / scale for view, scale in pairs])
    lengths = row_norms(matrix)[:, None]
    lengths[lengths == 0] = 1.0
    return np.asarray(np.linalg.lstsq((matrix / lengths).T, targets.T)[0].T @ (modes / lengths))
