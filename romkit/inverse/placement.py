"""Choosing where sensors go, and how stable that choice makes PBDW."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import get_args

import numpy as np

from romkit.errors import InputError, require_choice, require_count, require_kind
from romkit.inputs.arrays import Array, Mask, first_least
from romkit.inputs.choices import PlacementMethod, SensorKind
from romkit.inverse.background import Background, second_moments
from romkit.inverse.candidates import Candidates, Nodes, Positions, Region, candidates_at, clear_of
from romkit.inverse.exchange import exchange
from romkit.inverse.functionals import SensorModel
from romkit.inverse.pursuit import pursue
from romkit.inverse.recovery import inf_sup
from romkit.inverse.sensors import INDEPENDENCE, Sensors
from romkit.linear.basis import Basis, require_basis
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.space.orthonormal import gram_schmidt, span
from romkit.space.product import InnerProduct

_MOST_PURSUED = 5000  # candidates for which a solve each, as the pursuits need, is affordable
_MARGIN = 100  # a pick must be so much more independent than PBDW asks


@dataclass(frozen=True, eq=False)
class Placement(Brief):
    """The sensors that `place_sensors` chose, and how stable they make PBDW.

    Entry m − 1 of the curves `beta` and `random` is for the first m sensors. The curves take solves,
    so without workers they are computed only when they are asked for.

    Attributes
    ----------
    sensors : Sensors
        Any fixed ones, and then those that were chosen, the most telling first.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.bump(16)
    >>> basis = romkit.pod(problem.snapshots(problem.parameters.sample(60)), 6)
    >>> placement = romkit.place_sensors(basis, 6, kind="point", trials=5)
    >>> placement.beta.shape, bool(placement.beta[-1] > placement.random[-1])
    ((6,), True)
    """

    sensors: Sensors
    _betas: Callable[[], Array] = field(repr=False)
    _random_betas: Callable[[], Array] = field(repr=False)

    @cached_property
    def beta(self) -> Array:
        """β(V_k, W_m) for k = min(m, n), which is β(Vₙ, W_m) from m = n on."""
        return self._betas()

    @cached_property
    def random(self) -> Array:
        """The median of `beta` over random choices among the candidates."""
        return self._random_betas()


def place_sensors(
    basis: Basis,
    count: int,
    candidates: Positions = None,
    kind: SensorKind = "gaussian",
    *,
    width: float | None = None,
    component: int = 0,
    method: PlacementMethod = "auto",
    fixed: Sensors | None = None,
    spacing: float = 0.0,
    trials: int = 30,
    seed: int = 0,
    executor: Executor = INLINE,
    forbidden: Sequence[Region] = (),
    field: str | None = None,
) -> Placement:
    """Choose the positions of sensors from which the states of a basis are recovered well.

    The recovery is that of `pbdw`, the Parametrized Background Data-Weak method (PBDW).

    Parameters
    ----------
    basis : Basis
        The modes to observe. It must have a geometry.
    count : int
        The number of sensors, the fixed ones included.
    candidates : array_like (k, d), int or "nodes", optional
        The positions to choose from, about that many on a lattice, or every node. By default every
        node for point sensors, and 1,600 on a lattice for the others.
    kind, width, component, field
        What each new sensor reads, as for `Sensors.at`.
    method : {"auto", "exchange", "collective", "worst_case"}
        "exchange" is pivoted QR, improved by exchanges that lower the error on the training states.
        The last two are matching pursuits, of all of Vₙ at once or of its worst observed direction.
        "auto" takes "exchange"; with more sensors than modes and at most 5,000 candidates, whichever
        of the three gives PBDW the least error on the training states.
    fixed : Sensors, optional
        Sensors that stay. They come first.
    spacing : float
        The least distance from a new sensor to any other.
    trials, seed : int
        How many random placements to compare with, and what fixes them.
    executor : Executor
        Where the candidates' functionals and the random placements are computed.
    forbidden : sequence
        Regions where no new sensor may stand: boxes {"low": …, "high": …}, balls {"centre": …,
        "radius": …}, or functions that say which rows of positions (k, d) are forbidden.

    Returns
    -------
    Placement
        The sensors, with their β beside that of random placements.

    Raises
    ------
    InputError
        If the candidates that are allowed do not give so many independent sensors.

    References
    ----------
    Mula and Somacal's tutorial, section 3.5, for β. Drmač and Gugercin (2016) for pivoted QR,
    Fedorov (1972) for exchanges, and Binev, Cohen, Mula and Nichols (2018) for the pursuits.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.bump(16)
    >>> basis = romkit.pod(problem.snapshots(problem.parameters.sample(60)), 6)
    >>> left = {"low": [0, 0], "high": [0.4, 1]}
    >>> sensors = romkit.place_sensors(basis, 6, kind="point", forbidden=[left]).sensors
    >>> len(sensors), bool(sensors.positions[:, 0].min() > 0.4)
    (6, True)
    """
    require_choice("method", method, get_args(PlacementMethod))
    require_count("The number of sensors", count)
    if not spacing >= 0:
        raise InputError(f"The spacing must be zero or positive, not {spacing}.")
    if fixed is not None:
        require_kind("The fixed sensors", fixed, Sensors, "make them with Sensors.at")
    basis = require_basis(basis).with_rows(np.asarray)
    model = SensorModel.of(basis.geometry, kind, width, component, field)
    offered = candidates_at(model, candidates, forbidden, executor)
    if fixed is None:
        fixed = Sensors(np.empty((0, basis.product.dim)), (), np.empty((0, model.geometry.dim)))
    allowed = free_candidates(count, offered.points, fixed, spacing)

    wanted = count - len(fixed)
    fixed_space = np.asarray(fixed.observation_space(basis.product))
    layouts = [
        _independent_picks(basis, offered, allowed, fixed, wanted, spacing)
        if each == "exchange"
        else pursue(basis, offered, allowed, fixed_space, wanted, spacing, each == "worst_case")
        for each in _methods(method, basis, count, len(offered.points))
    ]
    picks = max(layouts, key=len)
    complete = [each for each in layouts if len(each) == wanted]
    if len(complete) > 1:
        errors = [_training_error(basis, fixed_space, offered.functionals(own)) for own in complete]
        picks = complete[first_least(errors)]  # two methods often find one layout, in two orders
    if len(picks) < wanted:
        raise InputError(
            f"Only {len(fixed) + len(picks)} of the {count} sensors could be placed: no candidate is "
            "left that reads anything new of these modes, and keeps any spacing that was asked for."
        )
    new = offered.functionals(picks)
    if wanted and not (new @ basis.modes.T).any():
        raise InputError(
            f"The component {component} is zero in every mode: sensors would see nothing."
        )
    is_described = len(fixed.fields) == len(fixed)
    sensors = Sensors(
        np.vstack([fixed.functionals, new]) if len(fixed) else new,
        fixed.names + _fresh_names(wanted, fixed.names),
        None if fixed.positions is None else np.vstack([fixed.positions, offered.points[picks]]),
        fixed.fields + (model.geometry.name,) * wanted if is_described else (),
        fixed.components + (component,) * wanted if is_described else (),
    )

    betas = partial(_betas, basis.product, np.asarray(basis.modes), fixed_space)
    at_random = partial(_random_betas, betas, model, offered.points, allowed, wanted, trials, seed)
    if executor is INLINE:
        return Placement(sensors, partial(betas, new), partial(at_random, INLINE))
    curve = at_random(executor)  # now, while the workers last
    return Placement(sensors, partial(betas, new), curve.copy)


def _methods(method: PlacementMethod, basis: Basis, count: int, candidates: int) -> list[str]:
    """Exchanges aim at as many modes as sensors. With spare sensors, a pursuit is sometimes better."""
    if method != "auto":
        return [method]
    tries_all = count > len(basis) and candidates <= _MOST_PURSUED and basis.training is not None
    return ["exchange", "collective", "worst_case"] if tries_all else ["exchange"]


def _training_error(basis: Basis, fixed_space: Array, functionals: Array) -> float:
    """PBDW's average error at its best n, with these sensors beside those represented by `fixed_space`."""
    inner = basis.product
    training = basis.training
    assert training is not None
    observed = np.vstack(
        [fixed_space, gram_schmidt(inner, inner.riesz(functionals), fixed_space)[0]]
    )
    frame = np.vstack([training.basis, span(inner, observed, against=training.basis)])
    padding = (0, 0), (0, len(frame) - len(training.basis))
    background = Background.linear(
        np.pad(second_moments(training.coordinates), padding), len(basis)
    )
    errors = background.expected_errors(
        inner.inner(observed, frame), np.zeros(len(observed)), [0.0]
    )
    return float(errors.min())


def _independent_picks(
    basis: Basis, offered: Candidates, allowed: Mask, fixed: Sensors, count: int, spacing: float
) -> list[int]:
    """The picks of `exchange`, redone without any that reads a combination of the others.

    Wide sensors on a coarse mesh can be dependent in that way.
    """
    allowed = allowed.copy()
    staying = np.asarray(fixed.functionals)
    while True:
        picks = exchange(basis, offered, allowed, staying, count, spacing)
        if isinstance(offered, Nodes) and not len(fixed):
            return picks
        plain = InnerProduct.euclidean(basis.product.dim)
        known = gram_schmidt(plain, staying)[0]
        kept = gram_schmidt(plain, offered.functionals(picks), known, _MARGIN * INDEPENDENCE)[1]
        if len(kept) == len(picks):
            return picks
        allowed[np.delete(picks, kept)] = False


def _fresh_names(count: int, taken: Sequence[str]) -> tuple[str, ...]:
    names = (f"s{number}" for number in range(1, count + len(taken) + 1))
    return tuple(name for name in names if name not in taken)[:count]


def free_candidates(count: int, points: Array, fixed: Sensors | None, spacing: float) -> Mask:
    """Which candidates are clear of the fixed sensors. Too few to make up `count` are refused."""
    staying = len(fixed) if fixed else 0
    taken = fixed.positions if fixed else None
    is_free = clear_of(points, taken, spacing)
    if not staying <= count <= staying + is_free.sum():
        raise InputError(
            f"A total of {count} cannot be had from {staying} fixed sensors and "
            f"{is_free.sum()} allowed candidates."
        )
    return is_free


def _betas(inner: InnerProduct, modes: Array, fixed_space: Array, functionals: Array) -> Array:
    """β as these sensors join those with the orthonormal representers `fixed_space`."""
    new, kept = gram_schmidt(inner, inner.riesz(functionals), fixed_space, INDEPENDENCE)
    cross = np.zeros((len(functionals), len(modes)))
    cross[kept] = inner.inner(new, modes)
    cross = np.vstack([inner.inner(fixed_space, modes), cross])
    return np.array([inf_sup(cross[:m, :m]) for m in range(1, len(cross) + 1)])


def _random_betas(
    betas: Callable[[Array], Array],
    model: SensorModel,
    points: Array,
    allowed: Mask,
    count: int,
    trials: int,
    seed: int,
    executor: Executor,
) -> Array:
    random = np.random.default_rng([seed, 4])
    draws = [random.choice(points[allowed], count, replace=False) for _ in range(trials)]
    curves = list(executor.map(partial(_betas_at, betas, model), draws))
    return np.asarray(np.median(curves, axis=0)) if curves else np.empty(0)


def _betas_at(betas: Callable[[Array], Array], model: SensorModel, points: Array) -> Array:
    return betas(model.functionals(points))
