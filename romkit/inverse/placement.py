"""Greedy sensor placement by matching pursuit (Binev, Cohen, Mula and Nichols, 2018).

Each step adds the candidate whose representer, less its projection on the W so far, best matches what
W misses of Vₙ. Those matches are readings of a few vectors, so no candidate's representer is kept:
each is solved for once, on the workers, for its norm alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Mask, row_norms
from romkit.choices import PlacementMethod, SensorKind
from romkit.errors import InputError, require_choice, require_count
from romkit.inverse.dictionary import Dictionary
from romkit.inverse.functionals import SensorModel
from romkit.inverse.layouts import as_positions, lattice
from romkit.inverse.recovery import inf_sup
from romkit.inverse.sensors import INDEPENDENCE, Sensors
from romkit.linear.basis import Basis, require_basis
from romkit.orthonormal import gram_schmidt
from romkit.parallel import INLINE, Executor
from romkit.product import InnerProduct


@dataclass(frozen=True, eq=False)
class Placement:
    """The `sensors` in the order chosen. Entry m − 1 of a curve is for the first m of them.

    beta: β(V_k, W_m) for k = min(m, n), which is β(Vₙ, W_m) from m = n on.
    random: the median of the same over random choices among the candidates.
    """

    sensors: Sensors
    beta: Array
    random: Array


def place_sensors(
    basis: Basis,
    count: int,
    candidates: ArrayLike | int = 1600,
    kind: SensorKind = "gaussian",
    *,
    width: float | None = None,
    component: int = 0,
    method: PlacementMethod = "collective",
    fixed: Sensors | None = None,
    spacing: float = 0.0,
    trials: int = 30,
    seed: int = 0,
    executor: Executor = INLINE,
) -> Placement:
    """Choose `count` sensors in all, the `fixed` ones first, to make β large for the whole basis.

    candidates: positions (k, d), with none in forbidden regions; or about this many on a lattice.
    kind, width, component: as for `Sensors.at`.
    method: match all of Vₙ at once, or its worst observed direction.
    spacing: the least distance from a new sensor to any other.
    trials: the random placements to compare with.
    """
    require_choice("method", method, get_args(PlacementMethod))
    require_count("The number of sensors", count)
    model = SensorModel.of(require_basis(basis).geometry, kind, width, component)
    inner, dim = basis.product, model.geometry.dim
    if np.ndim(candidates) == 0:
        candidates = lattice(model.geometry, cast(int, candidates))
    points = as_positions(candidates, dim, "The candidates")
    if fixed is None:
        fixed = Sensors(np.empty((0, inner.dim)), (), np.empty((0, dim)))
    check_room(count, points, fixed, spacing)

    start, dictionary = fixed.observation_space(inner), Dictionary(model, points, inner, executor)
    usable = _clear_of(points, fixed.positions, spacing) & (dictionary.squares > 0)
    picks, observed = _pursue(basis, dictionary, start, usable, count, method, spacing)
    sensors = Sensors(
        np.vstack([fixed.functionals, model.functionals(points[picks])]),
        fixed.names + _fresh_names(len(picks), fixed.names),
        None if fixed.positions is None else np.vstack([fixed.positions, points[picks]]),
    )

    random = np.random.default_rng([seed, 4])
    draws = [random.choice(points[usable], len(picks), replace=False) for _ in range(trials)]
    curves = list(executor.map(partial(_random_betas, model, inner, basis.modes, start), draws))
    at_random = np.median(curves, axis=0) if curves else np.empty(0)
    return Placement(sensors, _betas(inner.inner(observed, basis.modes)), at_random)


def _pursue(
    basis: Basis,
    dictionary: Dictionary,
    observed: Array,
    usable: Mask,
    count: int,
    method: PlacementMethod,
    spacing: float,
) -> tuple[list[int], Array]:
    """The picks that bring the orthonormal rows `observed` up to `count`, and those rows."""
    inner, points, allowed = basis.product, dictionary.points, usable.copy()
    on_modes, on_observed = dictionary.read(basis.modes), dictionary.read(observed)
    picks = []
    while len(observed) < count:
        cross = inner.inner(observed, basis.modes)
        matches = on_modes - on_observed @ cross  # ⟨ω, vᵢ − P_W vᵢ⟩
        if method == "worst_case":
            leading = min(len(observed) + 1, len(basis))
            matches = matches[:, :leading] @ np.linalg.svd(cross[:, :leading])[2][-1:].T
        left = dictionary.squares - row_norms(on_observed) ** 2  # ‖ω − P_W ω‖²
        allowed &= left > 1e-11 * dictionary.squares
        if not allowed.any():
            raise InputError(
                f"Only {len(observed)} of the {count} sensors could be placed: no candidate is left "
                "that keeps the spacing and tells anything new."
            )
        scores = row_norms(matches[allowed]) ** 2 / left[allowed]
        pick = int(np.flatnonzero(allowed)[scores.argmax()])
        allowed[pick] = False

        representer = inner.riesz(dictionary.model.functionals(points[[pick]]))
        new = gram_schmidt(inner, representer, observed, INDEPENDENCE)[0]
        if len(new):
            picks.append(pick)
            observed = np.vstack([observed, new])
            on_observed = np.hstack([on_observed, dictionary.read(new)])
            allowed &= _clear_of(points, points[[pick]], spacing)
    return picks, observed


def _fresh_names(count: int, taken: Sequence[str]) -> tuple[str, ...]:
    names = (f"s{number}" for number in range(1, count + len(taken) + 1))
    return tuple(name for name in names if name not in taken)[:count]


def check_room(count: int, candidates: Array, fixed: Sensors | None, spacing: float) -> None:
    """Refuse a count that the fixed sensors exceed, or that the candidates cannot reach."""
    staying, taken = (len(fixed), fixed.positions) if fixed else (0, None)
    free = int(_clear_of(candidates, taken, spacing).sum())
    if not staying <= count <= staying + free:
        raise InputError(
            f"{count} sensors in all cannot be had from {staying} fixed ones and "
            f"{free} allowed candidates."
        )


def _clear_of(points: Array, others: Array | None, spacing: float) -> Mask:
    if others is None:
        return np.ones(len(points), dtype=bool)
    distances = row_norms(points[:, None] - others)
    return np.asarray(((distances >= spacing) & (distances > 0)).all(axis=1))


def _betas(cross: Array) -> Array:
    return np.array([inf_sup(cross[:m, :m]) for m in range(1, len(cross) + 1)])


def _random_betas(
    model: SensorModel, inner: InnerProduct, modes: Array, start: Array, points: Array
) -> Array:
    new, kept = gram_schmidt(inner, inner.riesz(model.functionals(points)), start, INDEPENDENCE)
    cross = np.zeros((len(points), len(modes)))
    cross[kept] = inner.inner(new, modes)
    return _betas(np.vstack([inner.inner(start, modes), cross]))
