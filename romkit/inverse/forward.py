"""The forward models of parameter estimation: from θ to readings, with the errors that they make."""

from dataclasses import replace

import numpy as np

from romkit.inputs.arrays import Array, Indices, root_mean_square, some_rows
from romkit.inverse.parameter_fit import ParameterFit
from romkit.inverse.sensors import Sensors
from romkit.learning.regression import learn
from romkit.linear.basis import Basis
from romkit.linear.galerkin import project_on
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.hyper_reduction import reductor_for
from romkit.linear.regression import RegressionModel
from romkit.model import Model
from romkit.parallel import Executor
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import distinct_rows, validation_folds, varying_columns
from romkit.problems.affine import EquationProblem, weighted_as
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots

_SAMPLES = 1000  # parameters kept to start from, and to learn from
_PLENTY = 4  # solves for each mode, from which their own errors are near those of new ones
_GOOD_ENOUGH = 1e-4  # of the readings' spread: with a smaller error, no regression is tried
_CONSTANT = 1e-12  # of a sensor's readings: less variation than this is round-off
_GALERKIN_OVER_BEST = 3  # about how much larger a Galerkin error is than the projection's


def better_fit(
    galerkin: ParameterFit | None,
    box: ParameterSpace,
    thetas: Array,
    readings: Array,
    runs: Indices,
) -> ParameterFit | None:
    """The Galerkin fit, or a learned one if that errs less, as it can where the basis is small."""
    spreads = readings.std(axis=0)

    def error(fit: ParameterFit) -> float:
        assert fit.errors is not None
        return float(root_mean_square(fit.errors[:, spreads > 0] / spreads[spreads > 0]))

    if galerkin is not None and (not spreads.any() or error(galerkin) < _GOOD_ENOUGH):
        return galerkin
    learned = _learned_fit(box, thetas, readings, runs)
    fits = [fit for fit in (galerkin, learned) if fit is not None]
    return min(fits, key=error) if len(fits) > 1 else next(iter(fits), None)


def forward_model(
    problem: EquationProblem, basis: Basis, train: Snapshots, executor: Executor
) -> GalerkinModel | None:
    """The problem's reduced model with no bound, unless it needs parameters that are unknown."""
    has_parameters = train.parameters.shape[1] == problem.parameters.dim
    problem = weighted_as(problem, basis.product)
    reductor = reductor_for(problem, bounds=False, residuals=_is_scarce(basis, train.parameters))
    if reductor.learns and not has_parameters:
        return None
    project_on(reductor, basis, replace(train, product=problem.product), executor)
    return reductor.model()


def _is_scarce(basis: Basis, thetas: Array) -> bool:
    """Whether the solves are so few that the basis fits them much better than new states."""
    return _solves(thetas) < _PLENTY * basis.size


def _solves(thetas: Array) -> int:
    """The number of distinct parameters; of states, if the parameters are unknown."""
    return int(distinct_rows(thetas).max()) + 1 if thetas.shape[1] else len(thetas)


def galerkin_fit(
    model: GalerkinModel,
    basis: Basis,
    sensors: Sensors,
    thetas: Array,
    readings: Array,
    coordinates: Array,
) -> ParameterFit | None:
    """With a Galerkin model whose "states" are readings.

    thetas, readings, coordinates: those of the training states. The first may have no columns.
    """
    box = model.parameters
    if not box.varies.any():
        return None
    has_parameters = thetas.shape[1] == box.dim
    solves = _solves(thetas)
    is_scarce = _is_scarce(basis, thetas)
    in_readings = InnerProduct.euclidean(len(sensors))
    forward = replace(model, modes=sensors.read(model.modes), product=in_readings, geometry=None)
    samples = box.for_search().sample(_SAMPLES)
    some = some_rows(len(readings), _SAMPLES)

    # A basis fits its own few states too well. So a part of it is measured on them, and the
    # residuals say how much better the whole does on new ones.
    n = min(forward.size, max(solves // 2, 1))
    if has_parameters:
        errors = forward.decode(forward.evaluate(thetas[some], n).coordinates) - readings[some]
    else:
        n = n if n < forward.size else basis.size
        mean = np.zeros(basis.product.dim) if basis.mean is None else basis.mean
        leading = coordinates[some, : basis.size] - basis.product.inner(mean, basis.modes)
        projected = sensors.read(mean) + leading[:, :n] @ sensors.read(basis.modes[:n])
        errors = _GALERKIN_OVER_BEST * (projected - readings[some])
    if is_scarce:
        new = box.as_sampled(thetas).sample(_SAMPLES) if has_parameters else box.sample(_SAMPLES)
        measured = _residual(forward, thetas if has_parameters else new, min(n, forward.size))
        errors *= _residual(forward, new, forward.size) / (measured or 1.0)
    predicted = forward.decode(forward.evaluate(samples).coordinates)
    is_solved = np.isfinite(predicted).all(axis=1)
    return _fit(forward, samples[is_solved], predicted[is_solved], errors)


def _learned_fit(
    box: ParameterSpace, thetas: Array, readings: Array, runs: Indices
) -> ParameterFit | None:
    """With a regression from the training parameters to their readings."""
    if thetas.shape[1] != box.dim or len(thetas) < 3 or not varying_columns(thetas).any():
        return None
    some = some_rows(len(thetas), _SAMPLES)
    thetas, readings = thetas[some], readings[some]
    # Each sensor counts by its variation, which no unit or offset changes.
    sizes, spreads = root_mean_square(readings, axis=0), readings.std(axis=0)
    units = np.where(spreads > _CONSTANT * sizes, spreads, sizes)
    units[units == 0] = 1.0
    folds = validation_folds(thetas, box.names, runs=runs[some])
    regression, misses = learn(thetas, readings / units, folds, box.is_log)
    forward = RegressionModel(
        parameters=box,
        product=InnerProduct.euclidean(len(units)),
        geometry=None,
        modes=np.diag(units),
        regression=regression,
        usual_miss=1.0,  # so that its error estimates are relative to the usual error
    )
    return _fit(forward, thetas, readings, misses * units)


def _fit(forward: Model, samples: Array, readings: Array, errors: Array) -> ParameterFit:
    errors = errors[np.isfinite(errors).all(axis=1)]
    accuracy = float(root_mean_square(errors, axis=1).max())
    return ParameterFit(forward, samples, readings, accuracy, errors)


def _residual(model: GalerkinModel, thetas: Array, n: int) -> float:
    residuals = model.system.solve(thetas, n)[1]
    return float(root_mean_square(residuals[np.isfinite(residuals)]))
