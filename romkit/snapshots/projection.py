"""Snapshots as coordinates in an orthonormal basis, and the norms of what that basis misses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romkit.arrays import ROUND_OFF, Array, row_norms
from romkit.parallel import INLINE, Executor
from romkit.product import InnerProduct
from romkit.snapshots.passes import add_product, run_pass
from romkit.snapshots.sets import Snapshots

_PANEL = 512
_PROBES = 12
_MARGIN = 3  # their estimate of a norm is lower than a third of it once in 10,000 times


@dataclass(frozen=True, eq=False)
class Projection:
    """Snapshots as `coordinates` (K, z) in an orthonormal `basis` (z, N), and what that misses.

    `remainders` (K,) are norms of differences, never differences of norms, so errors do not cancel.
    """

    basis: Array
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


def coordinates_in(snapshots: Snapshots, basis: Array, executor: Executor = INLINE) -> Array:
    """The coordinates alone, which take a third of the time."""
    return run_pass(snapshots, _Coordinates(basis, snapshots.product), executor)[0]


def project(snapshots: Snapshots, basis: Array, executor: Executor = INLINE) -> Projection:
    """With every remainder formed explicitly."""
    return project_and_correlate(snapshots, basis, executor, correlate=False)[0]


def project_and_correlate(
    snapshots: Snapshots, basis: Array, executor: Executor, correlate: bool
) -> tuple[Projection, Array]:
    """Also, if asked, CᵀR (z, N): the remainders R summed with each coordinate as the weight."""
    step = _Project(basis, snapshots.product)
    rows, total = run_pass(snapshots, step, executor, len(basis) if correlate else 0)
    return Projection(basis, rows[:, :-1], rows[:, -1]), total


def project_for_errors(
    snapshots: Snapshots, basis: Array, size: int, executor: Executor = INLINE
) -> Projection:
    """As `project`, where all that matters is the errors of subspaces of up to `size` dimensions.

    The basis must be ordered, with about the best such space first. A remainder ρ moves an error e
    by at most ρ²/e. Random probes estimate it, and it is formed only if that may exceed round-off.
    """
    rows = run_pass(snapshots, _Probe(basis, snapshots.product, size), executor)[0]
    return Projection(basis, rows[:, :-1], rows[:, -1])


class _Functionals:
    """Applies a few long rows to a block of states, in panels of columns that stay in the cache."""

    def __init__(self, rows: Array) -> None:
        self._split = rows.shape[1] - rows.shape[1] % _PANEL
        columns = np.ascontiguousarray(rows.T)
        self._panels = columns[: self._split].reshape(self._split // _PANEL, _PANEL, len(rows))
        self._rest = columns[self._split :]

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
