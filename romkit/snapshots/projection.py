"""Snapshots as coordinates in an orthonormal basis, and the norms of what that basis misses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romkit.inputs.arrays import ROUND_OFF, Array, add_product, row_norms
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows
from romkit.snapshots.by_slices import Step, coordinates_of, projected, sliced_like
from romkit.snapshots.passes import Sketch, run_pass
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots

FAR = 0.01
"""A remainder of this share of a norm keeps twelve digits in a difference of squares."""

_PANEL, _FEW = 512, 64
_PROBES = 12
_MARGIN = 3  # their estimate of a norm is lower than a third of it once in 10,000 times


@dataclass(frozen=True, eq=False)
class Projection:
    """Snapshots as `coordinates` (K, z) in an orthonormal `basis` (z, N), and what that misses.

    Small `remainders` (K,) are norms of differences, never differences of norms, which would cancel.
    """

    basis: Rows
    coordinates: Array
    remainders: Array

    @property
    def norms(self) -> Array:
        """‖u_k‖."""
        return np.hypot(row_norms(self.coordinates), self.remainders)

    def errors(self) -> Array:
        """(K, z + 1): column n holds the distances to the span of the first n basis vectors."""
        squares = np.column_stack([self.coordinates, self.remainders]) ** 2
        return np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])


def coordinates_in(snapshots: Snapshots, basis: Rows, executor: Executor = INLINE) -> Array:
    """The coordinates alone, which take a third of the time."""
    if (snapshots := sliced_like(snapshots, basis, executor)).slicing:
        return coordinates_of(snapshots, basis, executor)
    return run_pass(snapshots, _Coordinates(np.asarray(basis), snapshots.product), executor)[0]


def project(snapshots: Snapshots, basis: Rows, executor: Executor = INLINE) -> Projection:
    """With every remainder formed explicitly."""
    if (snapshots := sliced_like(snapshots, basis, executor)).slicing:
        return Projection(basis, *projected(snapshots, basis, executor)[:2])
    step = _Project(np.asarray(basis), snapshots.product)
    return _projection(basis, run_pass(snapshots, step, executor)[0])


def project_and_sketch(
    snapshots: Snapshots, basis: Rows, size: int, seed: int, executor: Executor
) -> tuple[Projection, Rows]:
    """Also `size` random combinations of the remainders."""
    sketch = Sketch(seed, draw=len(basis))
    if snapshots.slicing:
        coordinates, remainders, total = projected(
            snapshots, basis, executor, lambda _: sketch, size
        )
        return Projection(basis, coordinates, remainders), total
    step = _ProjectAndSketch(np.asarray(basis), snapshots.product, sketch)
    rows, samples = run_pass(snapshots, step, executor, size)
    return _projection(basis, rows), samples


def project_and_correlate(
    snapshots: Snapshots, basis: Rows, executor: Executor, *, far: bool = False
) -> tuple[Projection, Rows]:
    """Also CᵀR (z, N): the remainders R summed with each coordinate as the weight.

    far: the basis is known to miss more than FAR of the snapshots. Then little cancels in
        ‖u‖² − ‖c‖² and in CᵀU − CᵀCV, and R need not be formed.
    """
    if snapshots.slicing:
        coordinates, remainders, sums = projected(snapshots, basis, executor, _weighing, len(basis))
        return Projection(basis, coordinates, remainders), sums
    basis = np.asarray(basis)
    step = (_Pythagoras if far else _Project)(basis, snapshots.product)
    rows, total = run_pass(snapshots, step, executor, len(basis))
    seen = _projection(basis, rows)
    if far:
        add_product(total, seen.coordinates.T @ seen.coordinates, basis, -1.0)
    return seen, total


def project_for_errors(
    snapshots: Snapshots, basis: Rows, size: int, executor: Executor = INLINE
) -> Projection:
    """As `project`, where all that matters is the errors of subspaces of up to `size` dimensions.

    The basis must be ordered, with about the best such space first. A remainder ρ moves an error e
    by at most ρ²/e. Random probes estimate it, and it is formed only if that may exceed round-off.
    """
    if snapshots.slicing:
        return project(snapshots, basis, executor)
    step = _Probe(np.asarray(basis), snapshots.product, size)
    return _projection(basis, run_pass(snapshots, step, executor)[0])


def _projection(basis: Rows, rows: Array) -> Projection:
    return Projection(basis, rows[:, :-1], rows[:, -1])


def _weighing(coordinates: Array) -> Step:
    def add(states: Array, first_row: int, total: Array) -> Array:
        add_product(total, coordinates[first_row : first_row + len(states)].T, states)
        return np.empty((len(states), 0))

    return add


class _Functionals:
    """Applies long rows to a block of states: a few of them in panels that stay in the cache."""

    def __init__(self, rows: Array) -> None:
        count = rows.shape[1] // _PANEL if len(rows) <= _FEW else 0
        self._split = count * _PANEL
        self._panels = rows[:, : self._split].T.copy().reshape(count, _PANEL, len(rows))
        self._rest = rows[:, self._split :].copy().T if count else rows.T

    def __call__(self, states: Array) -> Array:
        panels = states[:, : self._split].reshape(len(states), len(self._panels), _PANEL)
        products = panels.swapaxes(0, 1) @ self._panels
        return np.asarray(products.sum(axis=0) + states[:, self._split :] @ self._rest)


@dataclass(frozen=True, eq=False)
class _Coordinates:
    basis: Array
    product: InnerProduct

    @cached_property
    def _duals(self) -> _Functionals:
        return _Functionals(self.product.apply(self.basis))

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        return self._duals(states)


class _Project(_Coordinates):
    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        coordinates = self._duals(states)
        add_product(states, coordinates, self.basis, -1.0)
        add_product(total, coordinates.T, states)
        return np.column_stack([coordinates, self.product.norms(states)])


@dataclass(frozen=True, eq=False)
class _ProjectAndSketch(_Project):
    sketch: Sketch

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        rows = super().__call__(states, first_row, total[:0])
        self.sketch(states, first_row, total)  # the projection has left the remainders in `states`
        return rows


class _Pythagoras(_Coordinates):
    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        coordinates, norms = self._duals(states), self.product.norms(states)
        add_product(total, coordinates.T, states)
        remainders = np.sqrt(np.maximum(norms**2 - row_norms(coordinates) ** 2, 0.0))
        if (near := remainders < FAR * norms).any():
            remainders[near] = self.product.norms(states[near] - coordinates[near] @ self.basis)
        return np.column_stack([coordinates, remainders])


@dataclass(frozen=True, eq=False)
class _Probe:
    basis: Array
    product: InnerProduct
    size: int

    @cached_property
    def _functionals(self) -> tuple[_Functionals, Array]:
        """The duals of the basis and then the probes; and the probes' values on the basis."""
        probes = self.product.probes(_PROBES)
        return _Functionals(
            np.vstack([self.product.apply(self.basis), probes])
        ), self.basis @ probes.T

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        functionals, on_basis = self._functionals
        coordinates, probed = np.hsplit(functionals(states), [len(self.basis)])
        remainders = row_norms(probed - coordinates @ on_basis)
        floor, error = ROUND_OFF * row_norms(coordinates), row_norms(coordinates[:, self.size :])
        matters = (_MARGIN * remainders) ** 2 > floor * np.maximum(error, floor)
        if matters.any():
            misses = states if matters.all() else states[matters]
            add_product(misses, coordinates[matters], self.basis, -1.0)
            remainders[matters] = self.product.norms(misses)
        return np.column_stack([coordinates, remainders])
