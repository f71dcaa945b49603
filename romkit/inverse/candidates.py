"""The candidates of a sensor placement: where they stand, and what they read."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_choice
from romkit.inputs.arrays import Array, Indices, Mask, as_real, batches, row_norms
from romkit.inverse.functionals import SensorModel
from romkit.inverse.layouts import as_positions, lattice
from romkit.parallel import Executor, require_executor
from romkit.space.product import InnerProduct

Positions: TypeAlias = ArrayLike | int | Literal["nodes"] | None
Region: TypeAlias = Mapping[str, Any] | Callable[[Array], ArrayLike]

_LATTICE = 1600  # candidates for sensors that have a width, unless told otherwise
_KEPT_BYTES = 2**29  # their functionals are kept up to this size, and else formed again
_BATCH_VALUES = 2**21  # entries of the functionals that one task forms,
_BATCH_CANDIDATES = 200  # and the most candidates in it


class Candidates:
    """Sensors of one kind at many `points`."""

    def __init__(self, model: SensorModel, points: Array, executor: Executor) -> None:
        self.points = points
        self._model = model
        self._executor = require_executor(executor)
        self._squares: Array | None = None

    def functionals(self, rows: Sequence[int] | Indices) -> Array:
        """The functionals (k, N) of the candidates with these numbers."""
        return self._model.functionals(self.points[rows])

    def read(self, states: Array, rows: Indices | None = None) -> Array:
        """Each state's (row) reading by each candidate (column), or by some."""
        if self._model.kind == "point":
            readings = (self._evaluation @ states.T).T
        elif not len(states):  # which must not have every functional formed
            readings = np.empty((0, len(self.points)))
        elif self._kept:
            readings = np.hstack([states @ functionals.T for functionals in self._kept])
        else:
            readings = np.hstack(self._map(partial(_read, self._model, states)))
        return np.asarray(readings if rows is None else readings[:, rows])

    def squared_norms(self, inner: InnerProduct) -> Array:
        """‖ω‖² for each candidate's representer, at a solve each. The first call's result is kept."""
        if self._squares is None:
            parts = self._map(partial(_squared_norms, self._model, inner))
            self._squares = np.concatenate(parts)
        return self._squares

    @cached_property
    def _evaluation(self) -> Any:
        return self._model.geometry.evaluation(self.points, self._model.component)

    @cached_property
    def _kept(self) -> list[Array]:
        fits = 8 * len(self.points) * self._model.geometry.unknowns <= _KEPT_BYTES
        return self._map(self._model.functionals) if fits else []

    def _map(self, function: Callable[[Array], Array]) -> list[Array]:
        size = min(_BATCH_VALUES // self._model.geometry.unknowns, _BATCH_CANDIDATES)
        parts = [self.points[rows] for rows in batches(len(self.points), size)]
        return list(self._executor.map(function, parts))


class Nodes(Candidates):
    """Point sensors at nodes, each of which reads one of the `entries` of a state."""

    def __init__(self, model: SensorModel, points: Array, entries: Indices, executor: Executor):
        super().__init__(model, points, executor)
        self._entries = entries

    def functionals(self, rows: Sequence[int] | Indices) -> Array:
        functionals = np.zeros((len(rows), self._model.geometry.unknowns))
        functionals[np.arange(len(rows)), self._entries[rows]] = 1.0
        return functionals

    def read(self, states: Array, rows: Indices | None = None) -> Array:
        return states.take(self._entries if rows is None else self._entries[rows], axis=1)


def candidates_at(
    model: SensorModel, given: Positions, forbidden: Sequence[Region], executor: Executor
) -> Candidates:
    """At these positions, on a lattice of about this many, or at every node; less the forbidden."""
    geometry = model.geometry
    entries = None
    if given is None:
        given = "nodes" if model.kind == "point" else _LATTICE
    if isinstance(given, str):
        require_choice("set of candidates", given, ["nodes"])
        points, entries = geometry.nodes, geometry.columns[:, model.component]
    elif np.ndim(given) == 0:
        points = lattice(geometry, cast(int, given))
    else:
        points = as_positions(given, geometry.dim, "The candidates")
        if np.array_equal(points, geometry.nodes):
            entries = geometry.columns[:, model.component]
    is_allowed = np.ones(len(points), dtype=bool)
    if entries is not None and model.kind == "point":
        is_allowed = entries >= 0
    if model.kind != "point" or geometry.expansion is not None:
        entries = None
    regions = [forbidden] if isinstance(forbidden, Mapping) or callable(forbidden) else forbidden
    for region in regions:
        is_allowed &= ~_within(region, points)
    kept = slice(None) if is_allowed.all() else is_allowed
    if entries is None:
        return Candidates(model, points[kept], executor)
    return Nodes(model, points[kept], entries[kept], executor)


def clear_of(points: Array, others: Array | None, spacing: float) -> Mask:
    """Which points are at least `spacing` from all the others, and none of them."""
    is_clear = np.ones(len(points), dtype=bool)
    for other in () if others is None else others:
        distances = row_norms(points - other)
        is_clear &= (distances >= spacing) & (distances > 0)
    return is_clear


def _within(region: Region, points: Array) -> Mask:
    if callable(region):
        inside = np.asarray(region(points))
        if inside.shape != (len(points),) or inside.dtype != bool:
            raise InputError(
                "A forbidden region's function must return True or False for each row."
            )
        return inside
    if not isinstance(region, Mapping) or set(region) not in (
        {"low", "high"},
        {"centre", "radius"},
    ):
        raise InputError(
            "A forbidden region is a box {low: [x, y], high: [x, y]}, a ball {centre: [x, y], "
            "radius: r}, or a function of the positions."
        )
    given = (region[key] for key in region if key != "radius")
    corners = [np.atleast_1d(as_real(corner, "A forbidden region")) for corner in given]
    if any(corner.shape != points.shape[1:] for corner in corners):
        raise InputError(f"In a forbidden region, each point needs {points.shape[1]} coordinates.")
    if "radius" in region:
        if not (radius := as_real(region["radius"], "A forbidden ball's radius")) > 0:
            raise InputError(f"A forbidden ball's radius must be positive, not {radius}.")
        return row_norms(points - corners[0]) <= radius
    low, high = np.sort(corners, axis=0)
    return np.asarray(((points >= low) & (points <= high)).all(axis=1))


def _squared_norms(model: SensorModel, inner: InnerProduct, points: Array) -> Array:
    functionals = model.functionals(points)
    return np.asarray(np.einsum("ij,ij->i", functionals, inner.riesz(functionals)))


def _read(model: SensorModel, states: Array, points: Array) -> Array:
    return states @ model.functionals(points).T
