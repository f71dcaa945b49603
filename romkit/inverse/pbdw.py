"""Building a PBDW estimator: linear, affine about the mean, or piecewise affine."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_choice, require_count, require_kind
from romkit.inputs.arrays import Array, row_norms
from romkit.inputs.choices import PbdwVariant
from romkit.inverse.background import Background
from romkit.inverse.estimator import Estimator
from romkit.inverse.forward import better_fit, forward_model, galerkin_fit
from romkit.inverse.manifold_distance import ManifoldDistance, ModelDistance
from romkit.inverse.noise import noise_levels
from romkit.inverse.piecewise import piecewise
from romkit.inverse.sensors import Sensors
from romkit.linear.basis import Basis, require_basis
from romkit.parallel import INLINE, Executor
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import numbered_by_content
from romkit.problems.affine import AffineProblem, EquationProblem, weighted_as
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
    """The Parametrized Background Data-Weak (PBDW) estimator of a state from sensor readings.

    The readings give ω = P_W u, the projection of u on the observation space W_m. Among the states
    that agree with them, the estimate is the nearest to the background space Vₙ:

        A(ω) = argmin {‖v − P_Vₙ v‖ : P_W v = ω}.

    With noise, the readings are fitted only as closely as a penalty ξ allows. The penalty, and n
    unless it is given, are those of the least expected error on `train`.

    Parameters
    ----------
    basis : Basis
        The nested background spaces. All errors are measured in its inner product.
    sensors : Sensors
        The m functionals that are read. They must be linearly independent.
    train : array_like (K, N) or Snapshots
        Typical states. If they carry parameters, the estimator can estimate θ too.
    n : int, optional
        The dimension of the background space, at most m.
    noise : float or array_like (m,)
        The standard deviation of the readings: one level, or one for each sensor.
    variant : {"linear", "affine", "piecewise"}
        "linear" takes the basis as the background, about its mean if it is centred. "affine" takes
        the mean of `train` and its principal components. "piecewise" takes such a space for each
        cell of the parameter box; if the cells do worse on held-out runs than one affine space,
        that space is used, with a note.
    cells : int
        The most cells that the piecewise variant may use.
    problem : Problem, optional
        If it has a steady equation, that selects among the cells, and its Galerkin model estimates
        parameters unless a regression on the snapshots' own is more accurate.
    executor : Executor
        Where the snapshots are read.

    Returns
    -------
    Estimator
        The map from readings to states and parameters.

    Raises
    ------
    InputError
        If n > m, if β(Vₙ, W_m) is zero, if the sensors are dependent, or if the piecewise variant
        is asked of snapshots without parameters.

    References
    ----------
    Mula and Somacal's tutorial, sections 3.2 and 3.3.
    Maday, Patera, Penn and Yano (2015). For the piecewise variant, Cohen, Dahmen, Mula and
    Nichols (2022).

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(30))
    >>> sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    >>> estimator = romkit.pbdw(romkit.pod(train, 4), sensors, train)
    >>> truth = problem.solve([2.0, 5.0, 3.0, 8.0])
    >>> estimate = estimator.estimate(sensors.read(truth))
    >>> bool(problem.product.norms(estimate - truth) < 0.2 * problem.product.norms(truth))
    True
    """
    require_kind("The sensors", sensors, Sensors, "make them with Sensors.at or Sensors.of")
    require_choice("variant", variant, get_args(PbdwVariant))
    require_count("The number of cells", cells)
    check_size(n, len(sensors))
    inner = require_basis(basis).product
    levels = noise_levels(noise, sensors.names)
    train = in_space(train, inner)
    if variant == "piecewise":
        train.require_parameters()

    # The parameters, and the reduced model that can estimate them.
    steady = problem if problem is not None and problem.times is None else None
    model = None
    if isinstance(steady, EquationProblem):
        model = forward_model(steady, basis, train, executor)
    box = steady.parameters if steady else ParameterSpace.around(train.parameters, train.names)
    thetas = train.solved_parameters(box.names) if train.names else train.parameters

    # From here on, all is in the coordinates of an orthonormal frame that holds Vₙ and W_m.
    given = train
    train = sliced_if_large(train, len(basis) + len(sensors), executor)
    train = sliced_like(train, basis.modes, executor)
    frame, width, origin = _frame(basis, sensors, train.slicing and slicing_of(train, executor))
    observation = sensors.read(frame).T
    coordinates = coordinates_in(train, frame, executor)
    if origin is not None:  # the mean's own direction turns with an offset, so no space may use it
        coordinates[:, width:] = origin[width:]
    stays_sliced = given.slicing or isinstance(basis.modes, Sliced) or frame.nbytes >= LARGE
    frame = run_by(frame) if stays_sliced else np.asarray(frame)

    # The background spaces, and the n and the penalty that do best on them.
    size = min(len(basis), len(sensors))
    if variant == "linear":
        whole = Background.linear(coordinates, len(basis), origin)
        if origin is None:
            _note_offset(coordinates)
    else:
        whole = Background.principal(coordinates, size)
    is_basis_of_train = basis.training is not None and len(basis.training.remainders) == len(train)
    distances = row_norms(coordinates - coordinates.mean(axis=0))
    runs = numbered_by_content(train.groups, distances[:, None])
    background = whole
    if variant != "linear" or is_basis_of_train:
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
            manifold = ManifoldDistance.of(weighted_as(steady, inner), np.asarray(frame))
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
    return replace(estimator, fit=better_fit(fit, box, thetas, readings, runs))


def _frame(
    basis: Basis, sensors: Sensors, slicing: Slicing | None
) -> tuple[Rows, int, Array | None]:
    """The modes, completed to hold W_m and then any mean.

    Also the number of vectors before the mean's own, and the coordinates of the mean.
    """
    inner = basis.product
    place = np.asarray if slicing is None else partial(on_slices, slicing=slicing)
    frame = place(basis.modes)
    frame = stacked([frame, span(inner, sensors.observation_space(inner, slicing), against=frame)])
    width = len(frame)
    if basis.mean is None:
        return frame, width, None
    mean = place(basis.mean)
    frame = stacked([frame, span(inner, mean[None], against=frame)])
    return frame, width, inner.inner(mean, frame)


def _note_offset(coordinates: Array) -> None:
    variation = np.linalg.norm(coordinates - coordinates.mean(axis=0))
    if 0 < variation < _MOSTLY_MEAN * np.linalg.norm(coordinates):
        log.warning(
            "The states are nearly their mean, and linear PBDW must estimate that too, from the "
            "readings. It errs less about the mean: set basis.centre=true, or pbdw.variant=affine."
        )
