"""Building a PBDW estimator: linear, affine about the mean, or piecewise affine."""

import logging
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_choice, require_count, require_kind
from romkit.inputs.arrays import Array
from romkit.inputs.choices import PbdwVariant
from romkit.inverse.background import Background
from romkit.inverse.estimator import Estimator
from romkit.inverse.forward import better_fit, forward_model, galerkin_fit
from romkit.inverse.manifold import ManifoldDistance, ModelDistance
from romkit.inverse.noise import noise_levels
from romkit.inverse.piecewise import piecewise
from romkit.inverse.sensors import Sensors
from romkit.linear.basis import Basis, require_basis
from romkit.parallel import INLINE, Executor
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import run_numbers
from romkit.problems.affine import AffineProblem, EquationProblem
from romkit.problems.base import Problem
from romkit.slices.sliced import LARGE, Rows, Sliced, on_slices, run_by, stacked
from romkit.slices.slicing import Slicing
from romkit.snapshots.by_slices import sliced_if_large, sliced_like, slicing_of
from romkit.snapshots.projection import coordinates_in
from romkit.space.orthonormal import span
from romkit.space.sets import Snapshots, in_space

log = logging.getLogger(__name__)

_MOSTLY_MEAN = 0.02  # the variation's share of the norm, below which an offset is worth a note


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
    variant: the background is the basis (about its mean, if it is centred), an affine space about
        the mean, or one for each cell. Where the cells validate worse than the one affine space, that
        is used, with a note.
    cells: the most that the piecewise variant may use.
    problem: if it has a steady equation, that selects among the cells, and its Galerkin model estimates
        parameters unless a regression on the snapshots' own is more accurate.
    """
    require_kind("The sensors", sensors, Sensors, "make them with Sensors.at or Sensors.of")
    require_choice("variant", variant, get_args(PbdwVariant))
    require_count("The number of cells", cells)
    check_size(n, len(sensors))
    inner, levels = require_basis(basis).product, noise_levels(noise, sensors.names)
    train = in_space(train, inner)
    if variant == "piecewise":
        train.require_parameters()
    steady = problem if problem is not None and problem.times is None else None
    model = None
    if isinstance(steady, EquationProblem):
        model = forward_model(steady, basis, train, executor)
    box = steady.parameters if steady else ParameterSpace.around(train.parameters, train.names)
    thetas = train.solved_parameters(box.names) if train.names else train.parameters

    given = train
    train = sliced_if_large(train, len(basis) + len(sensors), executor)
    train = sliced_like(train, basis.modes, executor)
    frame, origin = _frame(basis, sensors, train.slicing and slicing_of(train, executor))
    observation, coordinates = sensors.read(frame).T, coordinates_in(train, frame, executor)
    stays = given.slicing or isinstance(basis.modes, Sliced) or frame.nbytes >= LARGE
    frame = run_by(frame) if stays else np.asarray(frame)
    size = min(len(basis), len(sensors))
    if variant == "linear":
        whole = Background.linear(coordinates, len(basis), origin)
        if origin is None:
            _note_offset(coordinates)
    else:
        whole = Background.principal(coordinates, size)
    own_basis = basis.training is not None and len(basis.training.remainders) == len(train)
    runs = run_numbers(train.parameters, train.names)
    background = whole
    if variant != "linear" or own_basis:
        background = whole.cross_validated(coordinates, runs)
    estimator = Estimator(
        frame=frame,
        product=inner,
        geometry=train.geometry or basis.geometry or (problem.geometry if problem else None),
        names=sensors.names,
        observation=observation,
        noise=levels,
        whole=whole,
        cells=(background,),
        settings=(background.best_setting(observation, levels, n),),
        asked_n=n,
        origin=origin,
    )
    if variant == "piecewise":
        manifold: ManifoldDistance | ModelDistance | None = None
        if isinstance(steady, AffineProblem):
            manifold = ManifoldDistance.of(steady, np.asarray(frame))
        elif model is not None:
            manifold = ModelDistance.of(
                replace(model, product=inner), np.asarray(frame), observation
            )
        estimator = piecewise(estimator, box, thetas, coordinates, runs, size, cells, manifold)
    if estimator.n < (n or 1):
        raise InputError(
            f"PBDW with n = {n or 1} is not defined: the background has {len(whole.modes)} modes, "
            f"and the sensors can tell only the first {estimator.n} apart (β is zero beyond)."
        )

    readings = coordinates @ observation.T
    fit = galerkin_fit(model, basis, sensors, thetas, readings, coordinates) if model else None
    return replace(estimator, fit=better_fit(fit, box, thetas, readings))


def _frame(basis: Basis, sensors: Sensors, slicing: Slicing | None) -> tuple[Rows, Array | None]:
    """The modes, completed to hold the mean and W_m; and the coordinates of the mean, if any."""
    inner = basis.product
    place = np.asarray if slicing is None else partial(on_slices, slicing=slicing)
    frame, mean = place(basis.modes), None if basis.mean is None else place(basis.mean)
    if mean is not None:
        frame = stacked([frame, span(inner, mean[None], against=frame)])
    frame = stacked([frame, span(inner, sensors.observation_space(inner, slicing), against=frame)])
    return frame, None if mean is None else inner.inner(mean, frame)


def _note_offset(coordinates: Array) -> None:
    variation = np.linalg.norm(coordinates - coordinates.mean(axis=0))
    if 0 < variation < _MOSTLY_MEAN * np.linalg.norm(coordinates):
        log.warning(
            "The states are nearly their mean, and linear PBDW must estimate that too, from the "
            "readings. It errs less about the mean: set basis.centre=true, or pbdw.variant=affine."
        )
