"""The nonlinear system of one step in full, and the ways in which its root is sought."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from romkit.equations.newton import FULL_STEPS, newton
from romkit.equations.rounding import DRAWS, ROUND_OFF, UNDERFLOW, uncertainties
from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.solvers.factorization import Inverse, as_sparse
from romkit.solvers.verification import with_imbalance

_TOLERANCE = 1e-14  # of a field's variation
_LAST_DIGIT = 1e-15  # of a field, offset included: no tolerance is smaller
_UNSETTLED = 1e7  # times round-off: a last correction so large shows a singular Jacobian
_HIDDEN = 0.1  # of round-off: a residual at the start that a root's own round-off would hide
_MOST_STRIDES = 20  # of the continuation, counting those that fail
_LEAST_STRIDE = 1e-3  # in s, below which the continuation ends
_STEPS_IN_A_STRIDE = 15  # the most steps of Newton's method for one stride
_MOST_ROUNDS = 4  # of solving for each field in turn
_ON_THE_WAY = 1e-4  # the tolerance of a root that is only a start for the next


@dataclass(eq=False)
class FullSystem:
    """`matrix` w + `nonlinear`(w) = `right`, for one row w of free entries: a `NonlinearSystem`.

    nonlinear_rounding: from w, the uncertainty of its entries and a draw, to that of `nonlinear`.
    known: what the state holds beside w, at the free entries.
    fields: the entries that share a unit.
    is_multiplier: for each of those fields, whether it enforces a constraint.
    levels: gives those to which the latest Jacobian lets any constant be added.
    """

    matrix: Sparse
    matrix_sizes: Sparse
    right: Array
    nonlinear: Callable[[Array], Array]
    nonlinear_rounding: Callable[[Array, Array, int], Array]
    jacobian: Callable[[Array], Sparse]
    invert: Callable[[Sparse], Inverse]
    start: Array
    known: Array
    fields: Sequence[Indices]
    is_multiplier: Mask
    levels: Callable[[], Sequence[Indices]]
    tolerance: float = _TOLERANCE
    _diagonal: Array | float = field(default=0.0, init=False)

    @cached_property
    def field_of(self) -> Indices:
        numbers = np.empty(len(self.known), dtype=np.intp)
        for number, entries in enumerate(self.fields):
            numbers[entries] = number
        return numbers

    def residual(self, states: Array) -> Array:
        return self._unbalanced if states is self.start else self._residual(states)

    def linearized(self, states: Array) -> Inverse:
        jacobian = self.jacobian(states)
        self._diagonal = jacobian.diagonal()
        return self.invert(jacobian)

    def rounding(self, states: Array) -> Array:
        *_, allowed = self._roundings(states, draws=1)
        return allowed

    def norms(self, corrections: Array) -> Array:
        if levels := self.levels():
            corrections = corrections.copy()
            for entries in levels:
                corrections[0, entries] -= corrections[0, entries].mean()
        return self._norms(corrections[0])

    def variations(self, states: Array) -> Array:
        """A multiplier follows the other fields, and would only make the damping timid."""
        return np.where(self.is_multiplier, np.inf, self._variations(states))

    def tolerances(self, states: Array) -> Array:
        sizes = self._norms(np.abs(states[0]) + np.abs(self.known))
        return self.tolerance * self._variations(states) + _LAST_DIGIT * sizes

    def roots(self, states: Array, residuals: Array, corrections: Array, rows: Mask) -> Array:
        roots = states - corrections
        if self.tolerance >= _ON_THE_WAY:
            return roots
        holds = self.holds(roots, corrections)
        # Round-off from the other fields never quite leaves one that should be zero, and is then
        # all that its equations hold. Such a field is set to zero, if that gives a root.
        vanishing = [
            each for each in self.fields if not holds[each].all() and self._is_zero(roots, each)
        ]
        if vanishing:
            entries, corrections = np.concatenate(vanishing), corrections.copy()
            roots[0, entries] = corrections[0, entries] = 0.0
            holds = self.holds(roots, corrections)
        return roots if holds.all() else np.full(roots.shape, np.nan)

    def holds(self, states: Array, corrections: Array | float = 0.0) -> Mask:
        """Which equations hold to round-off.

        A singular system leaves a small backward error too, at a huge state. Then the last
        correction is not small, or the round-off is large enough to hide the whole load.
        """
        residuals = np.abs(self.residual(states))
        unsettled = np.abs(self._diagonal * corrections) / _UNSETTLED + np.zeros(states.shape)
        for allowed in self._roundings(states, DRAWS):
            holds = np.isfinite(residuals) & (residuals <= with_imbalance(allowed, self.levels()))
            for entries in self.fields:
                if not unsettled[0, entries].max() <= allowed[0, entries].max():
                    holds[0, entries] = False
            if holds.all():
                break
        if states is not self.start and (np.abs(self._unbalanced) <= _HIDDEN * allowed).all():
            holds &= self.holds(self.start).all()
        return np.asarray(holds[0])

    def with_part_of_load(self, share: float) -> Self:
        """The system F(w) = (1 − share) F(start), whose root need only be rough."""
        unbalanced = (1 - share) * self._unbalanced
        return replace(self, right=self.right + unbalanced, tolerance=_ON_THE_WAY)

    def as_one_field(self) -> Self:
        """The system with one norm for all its entries, whose root need only be rough."""
        whole = [np.arange(len(self.known))]
        return replace(self, fields=whole, is_multiplier=np.zeros(1, bool), tolerance=_ON_THE_WAY)

    def for_field(self, entries: Indices) -> Self:
        """The system whose steps move only these entries, and whose root need only be rough."""

        def invert(jacobian: Sparse) -> Inverse:
            own = self.invert(as_sparse(jacobian[entries][:, entries]))

            def inverse(loads: Array) -> Array:
                steps = np.zeros(loads.shape)
                steps[:, entries] = own(loads[:, entries])
                return steps

            return inverse

        return replace(self, invert=invert, tolerance=_ON_THE_WAY)

    @cached_property
    def _unbalanced(self) -> Array:
        return self._residual(self.start)

    def _residual(self, states: Array) -> Array:
        return np.asarray(self.matrix @ states[0] + self.nonlinear(states) - self.right)

    def _variations(self, states: Array) -> Array:
        """Each field's distance from its mean or from the start, whichever is larger."""
        whole = states[0] + self.known
        for entries in self.fields:
            whole[entries] -= whole[entries].mean()
        return np.maximum(self._norms(whole), self.norms(states - self.start))

    def _roundings(self, states: Array, draws: int) -> Iterator[Array]:
        """The round-off in the linear terms, which is often enough; and then in all of them."""
        uncertainty = uncertainties(states[0] + self.known, self.known, self.fields)
        allowed = self.matrix_sizes @ uncertainty + ROUND_OFF * np.abs(self.right) + UNDERFLOW
        yield allowed
        for draw in range(draws):
            allowed = allowed + self.nonlinear_rounding(states, uncertainty, draw)
            yield allowed

    def _is_zero(self, states: Array, entries: Indices) -> bool:
        """Whether a field started at zero, or has fallen to the round-off of its start."""
        start = np.abs(self.start[0, entries]).max()
        return bool(start == 0 or np.abs(states[0, entries]).max() <= ROUND_OFF * start)

    def _norms(self, vector: Array) -> Array:
        squares = np.square(vector)
        return np.sqrt([[squares[entries].sum() for entries in self.fields]])


def root_of(system: FullSystem, other_start: Array) -> Array | None:
    """The first root that is found, or None. The ways that follow a path come first.

    Full steps may leap to any root, so they come later. From `other_start`, they are Firedrake's.
    """

    def attempts() -> Iterator[Array]:
        yield newton(system, system.start)
        # For a flow, this is Stokes's solution. No offset of a field changes it, as it does a start.
        linear = system.invert(system.matrix)(system.right)
        if np.isfinite(linear).all():
            yield newton(system, linear)
        yield _continued(system)
        yield newton(system, other_start, is_damped=False, most_steps=FULL_STEPS)
        if len(system.fields) > 1:
            # Units decide this path, though not where it stops. So it is the last resort.
            joined = system.as_one_field()
            yield newton(system, newton(joined, system.start))
            yield newton(system, _continued(joined))
        if len(system.fields) > 1 and not system.is_multiplier.any():
            for states in _field_by_field(system):
                yield newton(system, states, most_steps=_STEPS_IN_A_STRIDE)
        # The start may be a root at which the Jacobian is singular, as 0 is for u³.
        yield from (each for each in (system.start, other_start) if system.holds(each).all())

    return next((each for each in attempts() if np.isfinite(each).all()), None)


def _field_by_field(system: FullSystem) -> Iterator[Array]:
    """The states after each round of solving for one field at a time (nonlinear Gauss–Seidel).

    A start may be steep where it meets a boundary value. A field that this slope drives, as a
    voltage heats a wire, is then thrown far off by any step that moves both.
    """
    states = system.start
    for _ in range(_MOST_ROUNDS):
        before = states
        for entries in system.fields:
            found = newton(system.for_field(entries), states, most_steps=_STEPS_IN_A_STRIDE)
            states = found if np.isfinite(found).all() else states
        if states is before:
            return
        yield states


def _continued(system: FullSystem) -> Array:
    """Follow F(w) = (1 − s) F(start) from s = 0 to 1. In mechanics, that is applying the load in steps."""
    states = system.start
    reached, stride = 0.0, 0.25
    for _ in range(_MOST_STRIDES):
        partial = system.with_part_of_load(reached + stride)
        found = newton(partial, states, most_steps=_STEPS_IN_A_STRIDE)
        if np.isfinite(found).all():
            states = found
            reached += stride
            stride = min(2 * stride, 1 - reached)
        else:
            stride /= 4
        if stride < _LEAST_STRIDE:
            break
    return newton(system, states, most_steps=3 * _STEPS_IN_A_STRIDE)
