"""Greedy sensor placement by matching pursuit (Binev, Cohen, Mula and Nichols, 2018).

Each step adds the candidate whose representer, less its projection on the W so far, best matches what
W misses of Vₙ. Those matches are readings of a few vectors, so no candidate's representer is kept:
each is solved for once, on the workers, for its norm alone.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Mask, batches, row_norms
from romkit.errors import InputError, unknown
from romkit.inverse.functionals import Kind, SensorModel
from romkit.inverse.recovery import inf_sup
from romkit.inverse.sensors import INDEPENDENCE, Sensors
from romkit.linear.basis import Basis
from romkit.parallel import INLINE, Executor
from romkit.product import InnerProduct

Method = Literal["collective", "worst_case"]
_KEPT_BYTES = 2**29  # functionals of the candidates are kept up to this size, and else made again


@dataclass(frozen=True, eq=False)
class Placement:
    """The sensors in the order chosen. Entry m − 1 of a curve is for the first m of them.

    beta: β(V_k, W_m) for k = min(m, n), which is β(Vₙ, W_m) from m = n on.
    random: the median of the same over random choices among the candidates.
    """

    sensors: Sensors
    beta: Array
    random: Array


def place_sensors(
    basis: Basis,
    count: int,
    candidates: ArrayLike,
    kind: Kind = "gaussian",
    *,
    width: float | None = None,
    component: int = 0,
    method: Method = "collective",
    fixed: Sensors | None = None,
    spacing: float = 0.0,
    trials: int = 30,
    seed: int = 0,
    executor: Executor = INLINE,
) -> Placement:
    """Choose `count` sensors in all, the `fixed` ones first, to make β large for the whole basis.

    candidates: positions (k, d); leave out those in forbidden regions.
    method: match all of Vₙ at once, or its worst observed direction.
    spacing: the least distance from a new sensor to any other.
    """
    if method not in get_args(Method):
        raise unknown("method", method, get_args(Method))
    model = SensorModel.of(basis.geometry, kind, width, component)
    inner = basis.product
    modes = basis.modes
    points = np.reshape(candidates, (-1, model.geometry.dim)).astype(float)
    taken = (
        np.empty((0, points.shape[1]))
        if fixed is None or fixed.positions is None
        else fixed.positions
    )
    check_room(count, points, taken, spacing)
    observed = start = np.empty((0, inner.dim)) if fixed is None else fixed.observation_space(inner)
    dictionary = _Dictionary(model, points, inner, executor)
    squares, on_modes = dictionary.squares, dictionary.read(modes)
    on_observed = dictionary.read(observed)
    allowed = _clear_of(points, taken, spacing) & (squares > 0)
    usable, picks = np.flatnonzero(allowed), list[int]()
    while len(observed) < count:
        cross = inner.inner(observed, modes)
        matches = on_modes - on_observed @ cross  # ⟨ω, vᵢ − P_W vᵢ⟩
        if method == "worst_case":
            leading = min(len(observed) + 1, len(modes))
            matches = matches[:, :leading] @ np.linalg.svd(cross[:, :leading])[2][-1:].T
        left = squares - row_norms(on_observed) ** 2
        allowed &= left > 1e-11 * squares
        if not allowed.any():
            raise InputError(
                f"Only {len(observed)} of the {count} sensors could be placed: no candidate is left "
                "that keeps the spacing and tells anything new."
            )
        pick = int(
            np.argmax(np.where(allowed, row_norms(matches) ** 2 / np.where(allowed, left, 1), -1))
        )
        new = inner.gram_schmidt(
            inner.riesz(model.functionals(points[[pick]])), observed, INDEPENDENCE
        )[0]
        allowed[pick] = False
        if len(new):
            picks.append(pick)
            observed = np.vstack([observed, new])
            on_observed = np.hstack([on_observed, dictionary.read(new)])
            allowed &= _clear_of(points, points[[pick]], spacing)

    given = () if fixed is None else fixed.names
    names = [
        *given,
        *[name for number in range(1, 2 * count) if (name := f"s{number}") not in given][
            : len(picks)
        ],
    ]
    functionals = np.vstack(
        [*([] if fixed is None else [fixed.functionals]), model.functionals(points[picks])]
    )
    random = np.random.default_rng([seed, 4])
    draws = [points[random.choice(usable, len(picks), replace=False)] for _ in range(trials)]
    curves = list(executor.map(partial(_random_betas, model, inner, modes, start), draws))
    sensors = Sensors(functionals, tuple(names), np.vstack([taken, points[picks]]))
    return Placement(
        sensors,
        _betas(inner.inner(observed, modes)),
        np.median(curves, axis=0) if curves else np.empty(0),
    )


def check_room(count: int, candidates: Array, fixed: Array, spacing: float) -> None:
    """Refuse a count that the fixed sensors exceed, or that the candidates cannot reach."""
    free = int(_clear_of(candidates, fixed, spacing).sum())
    if not len(fixed) <= count <= len(fixed) + free:
        raise InputError(
            f"{count} sensors in all cannot be had from {len(fixed)} fixed ones and "
            f"{free} allowed candidates."
        )


def _clear_of(points: Array, others: Array, spacing: float) -> Mask:
    distances = row_norms(points[:, None] - others)
    return np.asarray(((distances >= spacing) & (distances > 0)).all(axis=1))


def _betas(cross: Array) -> Array:
    return np.array([inf_sup(cross[:m, :m]) for m in range(1, len(cross) + 1)])


def _random_betas(
    model: SensorModel, inner: InnerProduct, modes: Array, start: Array, points: Array
) -> Array:
    new, kept = inner.gram_schmidt(inner.riesz(model.functionals(points)), start, INDEPENDENCE)
    cross = np.zeros((len(points), len(modes)))
    cross[kept] = inner.inner(new, modes)
    return _betas(np.vstack([inner.inner(start, modes), cross]))


class _Dictionary:
    """The candidates, a batch at a time: the squared norms of their representers, and their readings."""

    def __init__(
        self, model: SensorModel, points: Array, inner: InnerProduct, executor: Executor
    ) -> None:
        self._model, self._executor = model, executor
        self._batches = [
            points[rows] for rows in batches(len(points), min(2**21 // inner.dim, 200))
        ]
        keep = 8 * len(points) * inner.dim <= _KEPT_BYTES
        found = list(executor.map(partial(_measure, model, inner, keep), self._batches))
        self.squares = np.concatenate([squares for squares, _ in found])
        self._kept = [functionals for _, functionals in found] if keep else None

    def read(self, states: Array) -> Array:
        if self._kept is not None or not len(states):
            parts = [each @ states.T for each in self._kept or []] or [
                np.empty((len(self.squares), 0))
            ]
            return np.vstack(parts)
        return np.vstack(
            list(self._executor.map(partial(_read, self._model, states), self._batches))
        )


def _measure(
    model: SensorModel, inner: InnerProduct, keep: bool, points: Array
) -> tuple[Array, Array]:
    functionals = model.functionals(points)
    return np.einsum("ij,ij->i", functionals, inner.riesz(functionals)), functionals[
        : len(points) * keep
    ]


def _read(model: SensorModel, states: Array, points: Array) -> Array:
    return model.functionals(points) @ states.T
