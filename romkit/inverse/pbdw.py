"""Building a PBDW estimator: linear, affine about the mean, or piecewise affine."""

import logging
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, root_mean_square
from romkit.choices import PbdwVariant
from romkit.errors import InputError, require_choice, require_count, require_kind
from romkit.inverse.background import Background
from romkit.inverse.estimator import Estimator
from romkit.inverse.manifold import ManifoldDistance
from romkit.inverse.noise import noise_levels
from romkit.inverse.parameter_fit import ParameterFit
from romkit.inverse.sensors import Sensors
from romkit.learning.partition import Partition
from romkit.learning.radial import RadialRegression
from romkit.linear.basis import Basis, require_basis
from romkit.linear.reductor import Reductor
from romkit.linear.regression import RegressionModel
from romkit.names import TIMES
from romkit.orthonormal import span
from romkit.parallel import INLINE, Executor
from romkit.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem
from romkit.product import InnerProduct
from romkit.snapshots.projection import coordinates_in
from romkit.snapshots.sets import Snapshots, in_space

log = logging.getLogger(__name__)

_SAMPLES = 1000  # training states kept for parameter estimation


def check_size(n: int | None, sensors: int) -> None:
    """Refuse an n that these many sensors cannot determine."""
    if n is None:
        return
    require_count("PBDW's n", n)
    if n > sensors:
        raise InputError(
            f"PBDW needs 1 ≤ n ≤ m, but n = {n} and there are m = {sensors} sensors: with more "
            "modes than sensors, β is zero."
        )


def pbdw(
    basis: Basis,
    sensors: Sensors,
    train: ArrayLike | Snapshots,
    *,
    n: int | None = None,
    noise: ArrayLike = 0.0,
    variant: PbdwVariant = "linear",
    cells: int = 64,
    problem: Problem | None = None,
    executor: Executor = INLINE,
) -> Estimator:
    """The estimator whose n (unless given) and penalty have the least expected error on `train`.

    noise: the standard deviation of the readings; one level, or one for each sensor.
    variant: the background is the basis, an affine space about the mean, or one for each cell.
    cells: the most that the piecewise variant may use.
    problem: if it is affine, its equation selects among the cells and estimates parameters. Else
        the snapshots' own parameters serve.
    """
    require_kind("The sensors", sensors, Sensors, "make them with Sensors.at or Sensors.of")
    require_choice("variant", variant, get_args(PbdwVariant))
    require_count("The number of cells", cells)
    check_size(n, len(sensors))
    inner, levels = require_basis(basis).product, noise_levels(noise, sensors.names)
    train = in_space(train, inner)
    steady = problem if problem is not None and problem.times is None else None
    equation = steady if isinstance(steady, AffineProblem) else None
    box = steady.parameters if steady else ParameterSpace.around(train.parameters, train.names)
    thetas = train.solved_parameters(box.names) if train.names else train.parameters

    observed = span(inner, sensors.observation_space(inner), against=basis.modes)
    frame = np.vstack([basis.modes, observed])
    observation, coordinates = sensors.read(frame).T, coordinates_in(train, frame, executor)
    size = min(len(basis), len(sensors))
    if variant == "linear":
        whole = Background.linear(coordinates, len(basis))
    else:
        whole = Background.principal(coordinates, size)
    own_basis = basis.training is not None and len(basis.training.remainders) == len(train)
    if variant == "piecewise":
        train.require_parameters()
        backgrounds = _local_backgrounds(box, thetas, coordinates, observation, levels, size, cells)
    elif variant == "affine" or own_basis:
        backgrounds = [whole.cross_validated(coordinates, _solves(train))]
    else:
        backgrounds = [whole]

    settings = tuple(each.best_setting(observation, levels, n) for each in backgrounds)
    best = max(count for count, _ in settings)
    if best < (n or 1):
        raise InputError(
            f"PBDW with n = {n or 1} is not defined: the background has {len(whole.modes)} modes, "
            f"and the sensors can tell only the first {best} apart (β is zero beyond)."
        )
    readings = coordinates @ observation.T
    if equation is None:
        fit = _learned_fit(box, thetas, readings)
    else:
        fit = _galerkin_fit(equation, basis, sensors, readings)
    return Estimator(
        frame=frame,
        product=inner,
        geometry=train.geometry or basis.geometry or (problem.geometry if problem else None),
        names=sensors.names,
        observation=observation,
        noise=levels,
        whole=whole,
        cells=tuple(backgrounds),
        settings=settings,
        asked_n=n,
        manifold=_manifold(equation, frame) if equation and len(backgrounds) > 1 else None,
        fit=fit,
    )


def _solves(train: Snapshots) -> Indices:
    """The number of each state's trajectory, if there are several; else of the state."""
    if train.names and train.names[-1] in TIMES:
        trajectories, numbers = np.unique(train.parameters[:, :-1], axis=0, return_inverse=True)
        if len(trajectories) > 2:
            return numbers
    return np.arange(len(train))


def _local_backgrounds(
    box: ParameterSpace,
    thetas: Array,
    coordinates: Array,
    observation: Array,
    noise: Array,
    size: int,
    cells: int,
) -> list[Background]:
    """An affine space for each cell of a partition that follows PBDW's expected error."""

    def cost(rows: Indices) -> float:
        background = Background.principal(coordinates[rows], size)
        errors = background.expected_errors(observation, noise, [0.0])
        return len(rows) * float(errors.min(initial=1e100)) ** 2

    partition = Partition.adapt(box, thetas, cost, cells=cells, least=size + 4)
    if len(partition) < cells:
        log.warning(
            f"These snapshots fill only {len(partition)} of the {cells} cells: "
            "raise train.size for more."
        )
    return [Background.principal(coordinates[rows], size) for rows in partition.members(thetas)]


def _manifold(problem: AffineProblem, frame: Array) -> ManifoldDistance:
    reductor = Reductor(problem, bounds=False)
    reductor.extend(frame)
    system = reductor.system()
    parts = np.tensordot(reductor.coordinates(frame), system.mode_parts, 1)
    coefficients = system.load_coefficients + system.coefficients
    return ManifoldDistance(problem.parameters, coefficients, system.load_parts, parts)


def _galerkin_fit(
    problem: AffineProblem, basis: Basis, sensors: Sensors, readings: Array
) -> ParameterFit | None:
    """With a Galerkin model whose "states" are readings."""
    if not problem.parameters.varies.any():
        return None
    reductor = Reductor(problem, bounds=False, residuals=False)
    reductor.extend(basis.modes)
    model, in_readings = reductor.model(), InnerProduct.euclidean(len(sensors))
    forward = replace(model, modes=sensors.read(model.modes), product=in_readings, geometry=None)
    samples = problem.parameters.sample(_SAMPLES)
    fit = ParameterFit(forward, samples, forward.predict(samples))
    return replace(fit, accuracy=float(fit(readings[:50], np.zeros(len(sensors))).misfit.max()))


def _learned_fit(box: ParameterSpace, thetas: Array, readings: Array) -> ParameterFit | None:
    """With a regression from the training parameters to their readings."""
    if not box.varies.any() or thetas.shape[1] != box.dim or len(thetas) < 3:
        return None
    some = np.sort(np.random.default_rng(0).permutation(len(thetas))[:_SAMPLES])
    forward = RegressionModel(
        parameters=box,
        product=InnerProduct.euclidean(readings.shape[1]),
        geometry=None,
        modes=np.eye(readings.shape[1]),
        regression=RadialRegression.fit(thetas[some], readings[some]),
    )
    misfits = root_mean_square(forward.regression.cross_validate() - readings[some], axis=1)
    return ParameterFit(forward, thetas[some], readings[some], float(np.quantile(misfits, 0.9)))
