"""Solving any equation in full: steady or in time, by one factorization or by Newton's method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError, norm
from scipy import sparse

from romkit.equations.clock import variables
from romkit.equations.equation import Equation
from romkit.equations.integrals import total_force
from romkit.equations.newton import continued
from romkit.equations.stepping import load_weights, march, values_in_time
from romkit.equations.structure import fields_among, saddle_scales
from romkit.errors import SolveError
from romkit.inputs.arrays import Array, Mask, Sparse
from romkit.parametric.expressions import evaluate
from romkit.solvers.factorization import (
    Inverse,
    Refactorizer,
    as_sparse,
    factorize,
    lu,
)
from romkit.solvers.jacobians import Jacobians
from romkit.solvers.residuals import DOUBTFUL, Residuals, note_doubtful
from romkit.space.product import InnerProduct

_TOLERANCE = 1e-14  # of Newton's method, relative to the state
_FIELD_TOLERANCE = 1e-11  # and relative to each field, as far as round-off allows
_MOST_POLISHES = 20  # corrections of a solution, for the sake of its small fields
_STILL_FALLING = 0.8  # they go on while one is below this share of the one before
_RESIDUAL = 1e-8  # of a step of a saddle point, relative to its right side
_BALANCED = 1e-11  # of the terms in a field's own equations: a residual that is only their rounding
_RESCALINGS = 3  # the most runs of Newton's method, each with new units for the fields
_MANY_STEPS = 30  # instants with one matrix, beyond which a factor that is quick to apply pays
_ONE = np.ones(1)  # the weight of a matrix that is already assembled


class FullSolver:
    """Maps parameters (k, p) to states (k, N), or to trajectories (k, T, N)."""

    def __init__(self, equation: Equation, product: InnerProduct) -> None:
        self._equation, self._product = equation, product
        self._fields = [entries[0] for entries in fields_among(equation.free, product)]
        self._refactorize = Refactorizer()
        self._jacobians = _jacobians_of(equation)
        self._has_warned = False

    def __call__(self, parameters: Array) -> Array:
        clock = self._equation.clock
        solutions = np.zeros((len(parameters), clock.steps if clock else 1, self._equation.size))
        with np.errstate(all="ignore"):  # Newton's method steps back from an overflow
            for solution, theta in zip(solutions, parameters, strict=True):
                self._fill(solution, theta)
        return solutions if clock else solutions[:, 0]

    def _fill(self, states: Array, theta: Array) -> None:
        equation = self._equation
        dynamics = FullDynamics(equation, theta, self._fields, self._refactorize, self._jacobians)
        steps = march(equation.clock, dynamics, dynamics.start[None])[0]
        if dynamics.worst_equation > DOUBTFUL and not self._has_warned:
            self._has_warned = True
            note_doubtful()
        states[:, equation.free if equation.lifting else slice(None)] = steps
        if equation.lifting:
            states += dynamics.offsets[-len(steps) :] @ equation.offsets.vectors
        for entries in equation.levels:
            constant = np.zeros(equation.size)
            constant[equation.free[entries]] = 1.0
            dual = self._product.apply(constant)
            states -= np.outer(states @ dual / (constant @ dual), constant)


class FullDynamics:
    """The equation at one θ, as the stepper sees it.

    fields: where each starts among the free entries.
    invert, jacobians: a sweep passes its own, which keep what all its parameters share.
    rows, offsets: at each instant, the variables and the amounts of the equation's `offsets`.
    worst_equation: the largest relative error in any equation of a linear step so far.
    """

    def __init__(
        self,
        equation: Equation,
        theta: Array,
        fields: Sequence[int] = (0,),
        invert: Callable[[Sparse], Inverse] = factorize,
        jacobians: Sequence[Jacobians] = (),
    ) -> None:
        self._jacobians = jacobians or _jacobians_of(equation)
        self._equation = equation
        self._fields = np.asarray(fields)
        self._invert = invert
        rows = variables(equation.clock, theta[None])
        loads, offsets = equation.loads, equation.offsets
        self.rows = rows[0]
        self.offsets = values_in_time(offsets.coefficients, rows, offsets.roles)[0]
        self._loads = load_weights(equation.clock, loads.coefficients, rows, loads.roles)[0]
        self._weights = evaluate(equation.operator.coefficients, self.rows)
        self._mass_weights = evaluate(equation.mass.coefficients, self.rows[0])
        is_long = len(self.rows) > _MANY_STEPS and not np.ptp(self._weights, axis=0).any()
        if is_long and not equation.integrals:
            self._invert = factorize  # slower to make, and twice as quick to apply
        self._latest: tuple[bytes, Sparse] = b"", None
        self._scales: Array | float = 1.0  # that bring the equations of a saddle point to one unit
        self._factorized: tuple[Sparse, Inverse] | None = None
        self._checked: tuple[Sparse, Residuals] | None = None
        self.worst_equation = 0.0

    @property
    def start(self) -> Array:
        initial = self._equation.initial
        return np.asarray(np.zeros(len(self._equation.free)) + initial.at(self.rows[0]))

    def load(self, step: int) -> Array:
        return np.asarray(self._loads[None, step - 1] @ self._equation.loads.vectors)

    def inertia(self, states: Array) -> Array:
        return np.asarray(self._mass @ states.T).T

    def force(self, step: int, states: Array) -> Array:
        pairs = zip(self._weights[step], self._equation.operator.terms, strict=True)
        linear = sum(weight * (term @ states[0]) for weight, term in pairs)
        return np.asarray(linear + self._nonlinear(step, states))

    def state(self, step: int, states: Array) -> Array:
        """The whole state u, from w."""
        known = self.offsets[step] @ self._equation.offsets.vectors
        return np.asarray(known + self._equation.embedded(states[0]))

    def jacobian(self, step: int, rate: float, share: float, states: Array) -> Sparse:
        """The derivative of rate · inertia + share · force."""
        matrix = self._linear(step, rate, share)
        for jacobian in self._jacobians:
            matrix = matrix + share * jacobian(self.rows[step], self.state(step, states))
        return as_sparse(matrix)

    def solve(self, step: int, rate: float, share: float, right: Array, guess: Array) -> Array:
        matrix = self._linear(step, rate, share)
        equation = self._equation

        def residual(states: Array) -> Array:
            return np.asarray(matrix @ states[0] + share * self._nonlinear(step, states) - right)

        def jacobian(states: Array) -> Sparse:
            return self.jacobian(step, rate, share, states)

        when = f" at t = {equation.clock.times[step - 1]:g}" if equation.clock else ""
        if equation.integrals:
            known = self.state(step, 0 * guess)[equation.free]
            states = self._by_newton(residual, jacobian, guess, known)
            if not np.isfinite(states).all():
                advice = "Try more time steps" if when else "Set where it starts with `initial`"
                raise SolveError(
                    f"Newton's method does not converge{when}. {advice}, and guard a root, power "
                    "or logarithm of u with max(…)."
                )
        elif equation.multipliers is None:
            return self._checked_step(matrix, right, residual, when)
        else:
            inverse = self._linear_inverse(matrix)
            states = self._polished(inverse(right), residual, inverse)[0]
        if equation.levels or not equation.integrals:
            terms = [right, matrix @ states[0]] if equation.integrals else [right]
            size = sum(norm(self._scales * each) for each in terms)
            if not norm(self._scales * residual(states)) <= _RESIDUAL * size:
                raise _too_large(when)
        return states

    def _checked_step(self, matrix: Sparse, right: Array, residual: Inverse, when: str) -> Array:
        """Solve a linear step, with every equation held to round-off as in a steady sweep."""
        inverse = self._linear_inverse(matrix)
        residuals = self._residuals_of(matrix)
        states = inverse(right)
        if not residuals.is_exact(_ONE, right[0], states[0]):
            state, worst = residuals.refined(inverse, _ONE, right[0])
            if worst == np.inf:
                raise _too_large(when)
            states = state[None]
            self.worst_equation = max(self.worst_equation, worst)
        return self._polished(states, residual, inverse)[0] if len(self._fields) > 1 else states

    def _by_newton(
        self, residual: Inverse, jacobian: Callable[[Array], Sparse], states: Array, known: Array
    ) -> Array:
        """A field too small to count in one norm is solved again, with each field in its own unit."""
        units = np.ones(len(known))
        inverse: Inverse = _undefined

        def linearized(scaled: Array) -> Inverse:
            nonlocal inverse
            inverse = own = self._inverse(jacobian(scaled * units))
            return lambda values: own(values) / units

        def scaled_residual(scaled: Array) -> Array:
            return residual(scaled * units)

        for _ in range(_RESCALINGS):
            scale = float(norm(known / units))
            states = units * continued(
                scaled_residual, linearized, states / units, _TOLERANCE, scale
            )
            if len(self._fields) == 1 or not np.isfinite(states).all():
                return states
            polished, is_settled = self._polished(states, residual, inverse, known)
            if is_settled:
                return polished
            terms = abs(jacobian(states)) @ (np.abs(states[0]) + np.abs(known))
            if (self._largest(residual(polished)) <= _BALANCED * self._largest(terms)).all():
                return polished
            sizes = self._largest(np.abs(states + known) + np.abs(inverse(residual(states))))
            units = np.where(sizes > 0, sizes, 1.0).repeat(np.diff(self._fields, append=len(known)))
        return np.full(states.shape, np.nan)

    def _polished(
        self, states: Array, residual: Inverse, inverse: Inverse, known: Array | float = 0.0
    ) -> tuple[Array, bool]:
        """Correct until a small field is as exact as the large ones, or gains no more; and say which."""
        before = np.full(len(self._fields), np.inf)
        for _ in range(_MOST_POLISHES):
            correction = inverse(residual(states))
            states = states - correction
            changes = self._largest(correction)
            is_open = ~(changes <= _FIELD_TOLERANCE * self._largest(np.abs(states) + np.abs(known)))
            if not (is_open & (changes < _STILL_FALLING * before)).any():
                break
            before = changes
        return states, not is_open.any()

    def _largest(self, values: Array) -> Array:
        """The largest size in each field."""
        return np.asarray(np.maximum.reduceat(np.abs(values).ravel(), self._fields))

    @cached_property
    def _mass(self) -> Sparse:
        size = len(self._equation.free)
        return sparse.csr_array((size, size)) + self._equation.mass.combine(self._mass_weights)

    def _nonlinear(self, step: int, states: Array) -> Array:
        equation = self._equation
        if not equation.integrals:
            return np.zeros(states.shape)
        force = total_force(equation.integrals, self.rows[step], self.state(step, states))
        return np.asarray(force[None, equation.free])

    def _linear(self, step: int, rate: float, share: float) -> Sparse:
        """rate · M + share · A. As a rule it is that of the step before."""
        weights = share * self._weights[step]
        if (key := np.append(weights, rate * self._mass_weights).tobytes()) != self._latest[0]:
            operator = self._equation.operator.combine(weights)
            self._latest = key, as_sparse(rate * self._mass + operator)
        return self._latest[1]

    def _linear_inverse(self, matrix: Sparse) -> Inverse:
        if self._factorized is None or self._factorized[0] is not matrix:
            self._factorized = matrix, self._inverse(matrix)
        return self._factorized[1]

    def _residuals_of(self, matrix: Sparse) -> Residuals:
        if self._checked is None or self._checked[0] is not matrix:
            self._checked = matrix, Residuals([matrix])
        return self._checked[1]

    def _inverse(self, matrix: Sparse) -> Inverse:
        if np.isfinite(matrix.data).all():
            with suppress(LinAlgError):
                if self._equation.multipliers is None:
                    return self._invert(matrix)
                return self._saddle_inverse(matrix, self._equation.multipliers)
        return _undefined

    def _saddle_inverse(self, matrix: Sparse, multipliers: Mask) -> Inverse:
        """A level that nothing fixes is pinned by one entry, which a consistent system leaves at 0."""
        scales = saddle_scales(matrix, multipliers)
        pins = np.zeros(len(multipliers))
        self._scales = scales
        pins[[entries[0] for entries in self._equation.levels]] = 1.0
        scaling = sparse.diags_array(scales)
        inverse = lu(scaling @ matrix @ scaling + sparse.diags_array(pins))
        return lambda loads: inverse(loads * scales) * scales


def _jacobians_of(equation: Equation) -> list[Jacobians]:
    return [Jacobians(integral, equation.free) for integral in equation.integrals]


def _too_large(when: str) -> SolveError:
    return SolveError(
        f"The residual is too large{when}: the system is singular, or its loads do not balance."
    )


def _undefined(loads: Array) -> Array:
    return np.full(loads.shape, np.nan)
