"""Building a PBDW estimator: linear, affine about the mean, or piecewise affine."""

import logging
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices
from romkit.errors import InputError, unknown
from romkit.inverse.estimator import Estimator, noise_levels
from romkit.inverse.manifold import ManifoldDistance
from romkit.inverse.parameter_fit import ParameterFit
from romkit.inverse.recovery import Background
from romkit.inverse.sensors import Sensors
from romkit.linear.basis import Basis
from romkit.linear.galerkin import Reductor
from romkit.linear.regression import RegressionModel, require_parameters
from romkit.model import Model
from romkit.parallel import INLINE, Executor
from romkit.parameters import ParameterSpace
from romkit.partition import Partition
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem
from romkit.product import InnerProduct
from romkit.regression import RadialRegression
from romkit.snapshots.passes import project
from romkit.snapshots.sets import Snapshots

log = logging.getLogger(__name__)

Variant = Literal["linear", "affine", "piecewise"]
_SAMPLES = 1000  # training states kept for parameter estimation


def check_size(n: int | None, sensors: int) -> None:
    """Refuse an n that these many sensors cannot determine."""
    if n is not None and not 1 <= n <= sensors:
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
    variant: Variant = "linear",
    cells: int = 64,
    problem: Problem | None = None,
    executor: Executor = INLINE,
) -> Estimator:
    """The estimator whose n (unless given) and penalty have the least expected error on `train`.

    noise: the standard deviation of the readings; one level, or one for each sensor.
    cells: the most that the piecewise variant may use.
    problem: if it is affine, its equation selects among the cells and estimates parameters. Else
        the snapshots' own parameters serve.
    """
    check_size(n, len(sensors))
    if variant not in get_args(Variant):
        raise unknown("variant", variant, get_args(Variant))
    inner, levels = basis.product, noise_levels(noise, len(sensors))
    train = Snapshots.of(train, inner)
    frame = np.vstack(
        [basis.modes, inner.span(sensors.observation_space(inner), against=basis.modes)]
    )
    observation, coordinates = sensors.read(frame).T, project(train, frame, executor).coordinates
    affine = problem if isinstance(problem, AffineProblem) and problem.times is None else None
    box = None
    if problem is not None and problem.times is None:
        box = problem.parameters
    elif train.parameters.shape[1]:
        box = ParameterSpace.around(train.parameters, train.names)

    size = min(len(basis), len(sensors))
    whole = (
        Background.linear(coordinates, len(basis))
        if variant == "linear"
        else Background.affine(coordinates, size)
    )
    backgrounds, partition, manifold = [whole], None, None
    if variant == "piecewise":
        thetas = require_parameters(train).parameters
        assert box is not None

        def cost(rows: Indices) -> float:
            errors = Background.affine(coordinates[rows], size).expected_errors(
                observation, levels, [0.0]
            )
            return len(rows) * float(errors.min(initial=1e100)) ** 2

        partition = Partition.adapt(box, thetas, cost, cells=cells, least=size + 4)
        backgrounds = [
            Background.affine(coordinates[rows], size) for rows in partition.members(thetas)
        ]
        manifold = _manifold(affine, frame) if affine else None
        if len(partition) < cells:
            log.warning(
                f"These snapshots fill only {len(partition)} of the {cells} cells: "
                "raise train.size for more."
            )
    settings = tuple(each.best_setting(observation, levels, n) for each in backgrounds)
    best = max(count for count, _ in settings)
    if best < (n or 1):
        raise InputError(
            f"PBDW with n = {n or 1} is not defined: the background has {len(whole.modes)} modes, "
            f"and the sensors can tell only the first {best} apart (β is zero beyond)."
        )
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
        size=n,
        partition=partition,
        manifold=manifold,
        fit=_parameter_fit(
            box, affine, basis, sensors, train.parameters, coordinates @ observation.T
        ),
    )


def _manifold(problem: AffineProblem, frame: Array) -> ManifoldDistance:
    reductor = Reductor(problem, bounds=False)
    reductor.extend(frame)
    system = reductor.system()
    parts = np.tensordot(reductor.coordinates(frame), system.mode_parts, 1)
    return ManifoldDistance(
        problem.parameters, system.load_coefficients + system.coefficients, system.load_parts, parts
    )


def _parameter_fit(
    box: ParameterSpace | None,
    problem: AffineProblem | None,
    basis: Basis,
    sensors: Sensors,
    thetas: Array,
    readings: Array,
) -> ParameterFit | None:
    """Its forward model's "states" are readings: Galerkin's if there is an equation, else learned."""
    in_readings = InnerProduct.euclidean(len(sensors))
    forward: Model
    if box is None or not (box.high > box.low).any():
        return None
    if problem is not None:
        reductor = Reductor(problem, bounds=False, residuals=False)
        reductor.extend(basis.modes)
        model = reductor.model()
        forward = replace(
            model, modes=sensors.read(model.modes), product=in_readings, geometry=None
        )
        samples = box.sample(_SAMPLES)
        return ParameterFit(forward, samples, forward.predict(samples))
    if thetas.shape[1] != box.dim or len(thetas) < 3:
        return None
    some = np.sort(np.random.default_rng(0).permutation(len(thetas))[:_SAMPLES])
    forward = RegressionModel(
        parameters=box,
        product=in_readings,
        geometry=None,
        modes=np.eye(len(sensors)),
        regression=RadialRegression.fit(thetas[some], readings[some]),
    )
    return ParameterFit(forward, thetas[some], readings[some])
