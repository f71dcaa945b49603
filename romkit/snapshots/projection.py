"""Snapshots as coordinates in an orthonormal basis, and the norms of what that basis misses.

With the snapshots U (K, N) and the basis V (z, N) as rows, and X the matrix of the inner product:

    C = U X Vᵀ      the coordinates (K, z)
    R = U − C V     the remainders (K, N), of which only the norms are kept

`project` does just that. The other functions save work, or get more from the same pass.
"""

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

LARGE_REMAINDER = 0.01
"""A remainder of this share of a norm keeps twelve digits in a difference of squares."""

_PANEL = 512  # unknowns in a panel that stays in the cache
_FEW = 64  # the most functionals that are applied in such panels
_PROBES = 12  # random functionals, from which a remainder's norm is estimated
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
    """The orthogonal projection onto an orthonormal basis, with every remainder formed."""
    if (snapshots := sliced_like(snapshots, basis, executor)).slicing:
        return Projection(basis, *projected(snapshots, basis, executor)[:2])
    step = _Project(np.asarray(basis), snapshots.product)
    return _projection(basis, run_pass(snapshots, step, executor)[0])


def project_and_sketch(
    snapshots: Snapshots, basis: Rows, size: int, seed: int, executor: Executor
) -> tuple[Projection, Rows]:
    """The projection, and `size` random combinations of the remainders."""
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
    snapshots: Snapshots, basis: Rows, executor: Executor, *, has_large_remainders: bool = False
) -> tuple[Projection, Rows]:
    """The projection, and CᵀR (z, N): the remainders R summed with each coordinate as the weight.

    has_large_remainders: the basis is known to miss more than LARGE_REMAINDER of the snapshots.
        Then little cancels in ‖u‖² − ‖c‖² and in CᵀU − CᵀCV, and R need not be formed.
    """
    if snapshots.slicing:
        coordinates, remainders, sums = projected(
            snapshots, basis, executor, _correlating, len(basis)
        )
        return Projection(basis, coordinates, remainders), sums
    basis = np.asarray(basis)
    step = (_Pythagoras if has_large_remainders else _Project)(basis, snapshots.product)
    rows, total = run_pass(snapshots, step, executor, len(basis))
    projection = _projection(basis, rows)
    if has_large_remainders:  # the total is CᵀU
        coordinates = projection.coordinates
        add_product(total, coordinates.T @ coordinates, basis, -1.0)
    return projection, total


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
    """From what the steps below return: a state's coordinates, and last its remainder's norm."""
    return Projection(basis, rows[:, :-1], rows[:, -1])


def _correlating(coordinates: Array) -> Step:
    """The step that adds a block's share of CᵀR to the total."""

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
    """C = U X Vᵀ, for a block of states."""

    basis: Array
    product: InnerProduct

    @cached_property
    def _duals(self) -> _Functionals:
        return _Functionals(self.product.apply(self.basis))

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        return self._duals(states)


class _Project(_Coordinates):
    """C and the norms of R = U − CV. It overwrites the states with R, and adds CᵀR to the total."""

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        coordinates = self._duals(states)
        add_product(states, coordinates, self.basis, -1.0)
        add_product(total, coordinates.T, states)
        return np.column_stack([coordinates, self.product.norms(states)])


@dataclass(frozen=True, eq=False)
class _ProjectAndSketch(_Project):
    """As `_Project`, but the total gets random combinations of the remainders."""

    sketch: Sketch

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        rows = super().__call__(states, first_row, total[:0])
        self.sketch(states, first_row, total)  # the projection has left the remainders in `states`
        return rows


class _Pythagoras(_Coordinates):
    """C, and ‖r‖² = ‖u‖² − ‖c‖² wherever that keeps its digits. It adds CᵀU to the total."""

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        coordinates = self._duals(states)
        norms = self.product.norms(states)
        add_product(total, coordinates.T, states)
        remainders = np.sqrt(np.maximum(norms**2 - row_norms(coordinates) ** 2, 0.0))
        cancels = remainders < LARGE_REMAINDER * norms
        if cancels.any():
            differences = states[cancels] - coordinates[cancels] @ self.basis
            remainders[cancels] = self.product.norms(differences)
        return np.column_stack([coordinates, remainders])


@dataclass(frozen=True, eq=False)
class _Probe:
    """C, and estimates of ‖r‖ that are made exact where they matter: see `project_for_errors`."""

    basis: Array
    product: InnerProduct
    size: int

    @cached_property
    def _functionals(self) -> tuple[_Functionals, Array]:
        """The duals of the basis and then the probes; and the probes' values on the basis."""
        probes = self.product.probes(_PROBES)
        duals = self.product.apply(self.basis)
        return _Functionals(np.vstack([duals, probes])), self.basis @ probes.T

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        functionals, on_basis = self._functionals
        coordinates, probed = np.hsplit(functionals(states), [len(self.basis)])
        remainders = row_norms(probed - coordinates @ on_basis)
        round_off = ROUND_OFF * row_norms(coordinates)
        error = row_norms(coordinates[:, self.size :])  # of the first `size` vectors, within V
        # A remainder ρ matters if ρ²/e, its effect on the error e, may exceed round-off.
        matters = (_MARGIN * remainders) ** 2 > round_off * np.maximum(error, round_off)
        if matters.any():
            differences = states if matters.all() else states[matters]
            add_product(differences, coordinates[matters], self.basis, -1.0)
            remainders[matters] = self.product.norms(differences)
        return np.column_stack([coordinates, remainders])
