"""Piecewise PBDW (Cohen, Dahmen, Mula and Nichols, 2022): an affine background for each cell of Θ."""

import logging
from dataclasses import replace

import numpy as np

from romkit.inputs.arrays import Array, Indices, row_norms, some_rows
from romkit.inverse.background import Background
from romkit.inverse.estimator import Estimator
from romkit.inverse.manifold_distance import ManifoldDistance, ModelDistance
from romkit.learning.partition import Partition
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import split

log = logging.getLogger(__name__)

_SPARE = 4  # states that a cell needs beyond its modes
_TESTED = 300  # held-out states on which the cells are compared with one space
_UNOBSERVABLE = 1e100  # the error of a cell in which the sensors observe no mode


def piecewise(
    single: Estimator,
    box: ParameterSpace,
    thetas: Array,
    coordinates: Array,
    runs: Indices,
    size: int,
    cells: int,
    manifold: ManifoldDistance | ModelDistance | None,
) -> Estimator:
    """The estimator with up to `cells` backgrounds of `size` modes; or `single`, if that is better.

    Choosing the wrong cell is costly, and small cells fit their own states too well. Neither shows on
    the training states, so both estimators are also built without some runs, and tried on those.
    """
    chooser = replace(single, manifold=manifold)

    def local(rows: Indices) -> Estimator:
        members = _cells(single, box, thetas[rows], coordinates[rows], size, cells)
        backgrounds = [Background.principal(coordinates[rows[each]], size) for each in members]
        return _with_backgrounds(chooser, backgrounds)

    whole = local(np.arange(len(thetas)))
    if len(whole.cells) < cells:
        log.warning(
            f"These snapshots fill only {len(whole.cells)} of the {cells} cells: "
            "more snapshots would fill more."
        )
    if len(whole.cells) == 1:
        return single
    kept, held = split(runs)
    one_space = Background.principal(coordinates[kept], size)
    single_trial = _with_backgrounds(
        single, [one_space.cross_validated(coordinates[kept], runs[kept])]
    )
    held = held[np.argsort(row_norms(coordinates[held] - single.whole.offset))]
    held_out = coordinates[held[some_rows(len(held), _TESTED)]]
    if _error(local(kept), held_out) <= _error(single_trial, held_out):
        return whole
    log.warning("One affine space does better than the cells on held-out runs, so PBDW uses that.")
    return single


def _with_backgrounds(estimator: Estimator, backgrounds: list[Background]) -> Estimator:
    """The estimator on these, each with its best n and penalty."""
    return replace(estimator, cells=tuple(backgrounds)).with_noise(estimator.noise)


def _cells(
    estimator: Estimator,
    box: ParameterSpace,
    thetas: Array,
    coordinates: Array,
    size: int,
    cells: int,
) -> list[Indices]:
    """The rows in each cell of a partition that follows PBDW's expected error."""

    def cost(rows: Indices) -> float:
        background = Background.principal(coordinates[rows], size)
        errors = background.expected_errors(estimator.observation, estimator.noise, [0.0])
        return len(rows) * float(errors.min(initial=_UNOBSERVABLE)) ** 2

    return Partition.adapt(box, thetas, cost, cells=cells, least=size + _SPARE).members(thetas)


def _error(estimator: Estimator, coordinates: Array) -> float:
    """With noisy readings. A sensor's draws go by how much it sees, and not by its place in the list."""
    observation = estimator.observation
    exact = coordinates @ observation.T
    ranks = np.argsort(np.argsort(exact.std(axis=0) / row_norms(observation)))
    readings = exact + estimator.noise * np.random.default_rng(0).normal(size=exact.shape)[:, ranks]
    return float(np.linalg.norm(estimator.encode(readings) - coordinates))
