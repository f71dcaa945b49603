"""Newton's method on many rows at once: damped, with full steps, or with the load applied in steps.

A step is judged by the correction that would follow it, J⁻¹F, and never by F itself (the natural
monotonicity test of Deuflhard, 2004). So the units of the equations do not matter, and the last
correction comes free. Each field is measured apart, so the units of the unknowns do not matter either.

A small correction proves nothing where the Jacobian is steep. So the residual must confirm each root.
"""

from typing import Protocol

import numpy as np

from romkit.equations.rounding import UNDERFLOW, random_changes
from romkit.inputs.arrays import Array, Indices, Mask
from romkit.solvers.factorization import Inverse

FULL_STEPS = 100
"""The most undamped steps. Firedrake takes up to 50, to reach half as many digits."""

_LEAST_DAMPING = 1e-9  # a row whose step must be damped further is given up
_QUICK = 0.02  # where corrections fall by this factor, the Jacobian serves once more


class NonlinearSystem(Protocol):
    """F(w) = 0 for each of k rows. States are (k, n), and their entries make up G fields."""

    @property
    def field_of(self) -> Indices:
        """The field of each entry, (n,)."""

    def residual(self, states: Array) -> Array:
        """F(w)."""

    def linearized(self, states: Array) -> Inverse:
        """The inverse of the Jacobian, where F was last evaluated. It is NaN where that is singular."""

    def rounding(self, states: Array) -> Array:
        """How large round-off alone can make each entry of F(w)."""

    def norms(self, corrections: Array) -> Array:
        """The norm of each field, (k, G)."""

    def variations(self, states: Array) -> Array:
        """A norm of each field that no offset changes, (k, G). It is asked only if G > 1.

        It is infinite for a field that has no say in the damping.
        """

    def tolerances(self, states: Array) -> Array:
        """The error that each field may have, (k, G)."""

    def roots(self, states: Array, residuals: Array, corrections: Array, rows: Mask) -> Array:
        """states − corrections in those of the `rows` that the residual confirms; NaN in the others."""


def newton(
    system: NonlinearSystem,
    start: Array,
    *,
    is_damped: bool = True,
    most_steps: int = 80,
    wanted: Mask | None = None,
) -> Array:
    """A root for each row, or for the `wanted` ones; NaN where none is found."""
    states = start
    residuals = system.residual(start)
    step = None
    roots = np.full(start.shape, np.nan)
    is_open = np.ones(len(start), dtype=bool) if wanted is None else wanted.copy()
    for _ in range(most_steps):
        if step is None:
            inverse = system.linearized(states)
            step = inverse(residuals)
        trial = _Trial(system, inverse, states, step, is_open)

        is_done = is_open & trial.is_final
        if np.count_nonzero(is_done):
            found = system.roots(trial.states, trial.residuals, trial.next_step, is_done)
            np.copyto(roots, found, where=is_done[:, None])
            is_open = is_open & np.isnan(roots[:, 0])
            if not np.count_nonzero(is_open):
                break

        is_open = is_open & np.isfinite(trial.lengths).all(axis=1)
        is_quick = False
        if is_damped:
            is_open, is_quick = trial.damp(is_open)
        if not np.count_nonzero(is_open):
            break
        states, residuals = trial.states, trial.residuals
        step = trial.next_step if is_quick else None
    return roots


class _Trial:
    """One step of Newton's method, and the correction that would follow with the same Jacobian.

    is_final: for each row, whether every field is then within its tolerance, or stalls at round-off.
    """

    def __init__(
        self, system: NonlinearSystem, inverse: Inverse, origin: Array, step: Array, is_open: Mask
    ) -> None:
        self._system, self._inverse, self._origin, self._step = system, inverse, origin, step
        self.lengths = system.norms(step)
        self._move_to(origin - step)

        # Once the corrections fall at all, they go on falling by this factor at least.
        contractions = np.minimum(self._next_lengths / (self.lengths + UNDERFLOW), 1.0)
        is_settled = 2 * contractions * self._next_lengths <= system.tolerances(origin)
        is_slow = ~(is_settled | (contractions < 0.5))
        self._is_near = is_settled
        self._noise: Array | float = 0.0
        if np.count_nonzero(is_slow) and np.count_nonzero(is_slow[is_open]):
            rounding = system.rounding(origin) * random_changes(origin.shape[1], 0)
            self._noise = system.norms(inverse(rounding))
            is_settled = is_settled | (is_slow & (self._next_lengths <= self._noise))
        self._is_settled = is_settled
        self.is_final: Mask = np.logical_and.reduce(is_settled, axis=1)

    def damp(self, is_open: Mask) -> tuple[Mask, bool]:
        """Shorten the step by λ, until the next correction is at most 1 − λ/4 times as long.

        Returns the rows for which that succeeds, and whether their Jacobians can serve once more.
        """
        weights, is_judge = self._weights(is_open)
        length = self._length(self.lengths, weights)
        damping = np.ones(len(is_open))
        while True:
            next_length = self._length(self._next_lengths, weights)
            is_poor = is_open & ~(next_length <= (1 - damping / 4) * length)
            if not np.count_nonzero(is_poor):
                is_slow = self.is_final | (next_length > _QUICK * length)
                is_slow |= (~is_judge & ~self._is_settled).any(axis=1)
                return is_open, not np.count_nonzero(is_open & is_slow)
            damping[is_poor] /= 4
            is_open = is_open & (damping > _LEAST_DAMPING)
            self._move_to(self._origin - damping[:, None] * self._step)

    def _move_to(self, states: Array) -> None:
        self.states = states
        self.residuals = self._system.residual(states)
        self.next_step = self._inverse(self.residuals)
        self._next_lengths = self._system.norms(self.next_step)

    def _length(self, lengths: Array, weights: Array) -> Array:
        """That of the field which is furthest from its root. Round-off does not count."""
        return np.asarray((weights * lengths * ~(lengths <= self._noise)).max(axis=1))

    def _weights(self, is_open: Mask) -> tuple[Array, Mask]:
        """What brings the fields to one unit, and which can judge this step. The others weigh 0."""
        if self.lengths.shape[1] == 1:
            return np.where(self._is_near, 0.0, 1.0), ~self._is_near
        sizes = np.maximum(self._system.variations(self._origin), self.lengths)
        is_judge = (sizes > self._noise) & ~self._is_near.all(axis=1, keepdims=True)
        grows = is_judge & ~(self._next_lengths <= sizes / 2)
        if np.count_nonzero(grows[is_open]) and np.count_nonzero(np.isfinite(sizes) & ~grows):
            is_judge &= ~self._driven(grows)
        return np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=is_judge), is_judge

    def _driven(self, grows: Mask) -> Mask:
        """The fields whose corrections grow as much when only the others take the step.

        Such growth is no divergence: the others drive these fields, as a current heats a wire.
        """
        system = self._system
        states = np.where(grows[:, system.field_of], self._origin, self.states)
        lengths = system.norms(self._inverse(system.residual(states)))
        self._move_to(self.states)  # a Jacobian is taken where F was last evaluated
        return grows & (lengths > 2 * self.lengths) & (2 * lengths > self._next_lengths)
