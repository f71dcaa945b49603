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
from romkit.equations.rounding import IntegralRounding
from romkit.equations.stepping import load_weights, march, values_in_time
from romkit.equations.structure import fields_among
from romkit.errors import SolveError
from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.parametric.expressions import evaluate
from romkit.solvers.factorization import (
    Inverse,
    Refactorizer,
    as_sparse,
    factorize,
)
from romkit.solvers.jacobians import Jacobians
from romkit.solvers.nonlinear import FullSystem, root_of
from romkit.solvers.residuals import DOUBTFUL, RELATIVE_RESIDUAL, Residuals, note_doubtful
from romkit.solvers.saddle import Saddle, without_means
from romkit.solvers.uniqueness import has_null_vector, note_undetermined
from romkit.solvers.verification import Verifier, fields_of, split_fields
from romkit.space.product import InnerProduct

_FIELD_TOLERANCE = 1e-11  # of a linear step, relative to each field, as far as round-off allows
_MOST_POLISHES = 20  # corrections of a solution, for the sake of its small fields
_STILL_FALLING = 0.8  # they go on while one is below this share of the one before
_RESIDUAL = 1e-8  # of a step of a saddle point, relative to its right side
_ROUND_OFF = 1e-14  # of its terms: a larger residual that an ill-conditioned step may leave
_SLACK = 1e3  # times round-off, from which an equation of a saddle point is in doubt
_MANY_STEPS = 30  # instants with one matrix, beyond which a factor that is quick to apply pays
_ONE = np.ones(1)  # the weight of a matrix that is already assembled


class FullSolver:
    """Maps parameters (k, p) to states (k, N), or to trajectories (k, T, N)."""

    def __init__(self, equation: Equation, product: InnerProduct) -> None:
        self._equation, self._product = equation, product
        self._fields = [entries[0] for entries in fields_among(equation.free, product)]
        self._refactorize = Refactorizer()
        self._jacobians = _jacobians_of(equation)
        self._roundings = [IntegralRounding(each) for each in equation.integrals]
        self._has_warned = False
        self._is_undetermined = False

    def __call__(self, parameters: Array) -> Array:
        clock = self._equation.clock
        solutions = np.zeros((len(parameters), clock.steps if clock else 1, self._equation.size))
        with np.errstate(all="ignore"):  # Newton's method steps back from an overflow
            for solution, theta in zip(solutions, parameters, strict=True):
                self._fill(solution, theta)
        return solutions if clock else solutions[:, 0]

    def _fill(self, states: Array, theta: Array) -> None:
        equation = self._equation
        dynamics = FullDynamics(
            equation, theta, self._fields, self._refactorize, self._jacobians, self._roundings
        )
        steps = march(equation.clock, dynamics, dynamics.start[None])[0]
        if not self._is_undetermined and dynamics.is_undetermined():
            self._is_undetermined = True
            note_undetermined()
        states[:, equation.free if equation.lifting else slice(None)] = steps
        if equation.lifting:
            states += dynamics.offsets[-len(steps) :] @ equation.offsets.vectors
        found = states.copy() if dynamics.free_levels else states
        for step, levels in dynamics.free_levels.items():
            whole = [equation.free[entries] for entries in levels]
            states[step - 1] = without_means(states[step - 1], whole, self._product)
        is_doubtful = dynamics.worst_equation > DOUBTFUL
        if equation.structure.multipliers is not None and (
            dynamics.free_levels or not equation.integrals
        ):
            is_doubtful = not self._holds_when_shifted(theta, found, states)
        if is_doubtful and not self._has_warned:
            self._has_warned = True
            note_doubtful()

    def _holds_when_shifted(self, theta: Array, found: Array, shifted: Array) -> bool:
        """Whether every equation of a saddle point holds. The choice of its levels may spoil none."""
        if self._verifier.holds(theta, shifted, _SLACK).all():
            return True
        if shifted is not found and self._verifier.holds(theta, found, _SLACK).all():
            raise SolveError(
                "A multiplier was shifted to a mean of zero, but the equation fixes its level at "
                "this parameter."
            )
        return False

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self._equation, fields_of(self._equation, self._product))


class FullDynamics:
    """The equation at one θ, as the stepper sees it.

    fields: where each starts among the free entries.
    invert, jacobians, roundings: a sweep passes its own, which keep what all its parameters share.
    rows, offsets: at each instant, the variables and the amounts of the equation's `offsets`.
    free_levels: by step, the sets of multipliers whose constant nothing fixed.
    worst_equation: the largest relative error in any equation of a linear step so far.
    """

    def __init__(
        self,
        equation: Equation,
        theta: Array,
        fields: Sequence[int] = (0,),
        invert: Callable[[Sparse], Inverse] = factorize,
        jacobians: Sequence[Jacobians] = (),
        roundings: Sequence[IntegralRounding] = (),
    ) -> None:
        self._roundings = roundings or [IntegralRounding(each) for each in equation.integrals]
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
        self._saddle: tuple[Sparse, Inverse, Array] | None = None  # the latest, with its sizes
        self._checked: tuple[Sparse, Residuals] | None = None
        self._sizes: tuple[Sparse, Sparse] | None = None
        self._levels: list[Indices] = []  # those that the latest matrix leaves free
        self.free_levels: dict[int, list[Indices]] = {}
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
        equation = self._equation
        when = f" at t = {equation.clock.times[step - 1]:g}" if equation.clock else ""
        if equation.integrals:
            system = self._system(step, rate, share, right, guess)
            states = root_of(system, self._unlifted(step, guess))
            if states is None:
                raise _no_convergence(when, bool(self._levels))
        elif equation.structure.multipliers is None:
            states = self._checked_step(self._linear(step, rate, share), right, when)
        else:
            states = self._saddle_step(self._linear(step, rate, share), right, when)
        if self._levels:
            self.free_levels[step] = self._levels
        return states

    def is_undetermined(self) -> bool:
        """Whether the latest matrix, if linear or a saddle point's, frees more than `free_levels`."""
        if self._equation.structure.multipliers is not None:
            return self._saddle is not None and has_null_vector(*self._saddle)
        if self._factorized is None:
            return False
        matrix, inverse = self._factorized
        return has_null_vector(matrix, inverse, np.abs(matrix.diagonal()))

    def _saddle_step(self, matrix: Sparse, right: Array, when: str) -> Array:
        """Solve a linear step of a saddle point, and check the norm of its scaled residual."""
        states = self._polished(matrix, right, self._linear_inverse(matrix)(right))
        residual = norm(self._scales * (matrix @ states[0] - right))
        load = norm(self._scales * right)
        if residual <= _RESIDUAL * load:
            return states
        # In a slender beam the terms far exceed the load, and so does their round-off.
        terms = norm(self._scales * (abs(matrix) @ np.abs(states[0])))
        is_round_off = residual <= _ROUND_OFF * terms and residual <= RELATIVE_RESIDUAL * load
        if not is_round_off or self.is_undetermined():
            raise _too_large(when)
        return states

    def _checked_step(self, matrix: Sparse, right: Array, when: str) -> Array:
        """Solve a linear step, with every equation held to round-off as in a steady sweep."""
        inverse = self._linear_inverse(matrix)
        residuals = self._residuals_of(matrix)
        states = inverse(right)
        if len(self._fields) > 1:
            states = self._polished(matrix, right, states)
        if residuals.is_exact(_ONE, right[0], states[0]):
            return states
        state, worst = residuals.refined(inverse, _ONE, right[0], states[0])
        if worst == np.inf:
            raise _too_large(when)
        self.worst_equation = max(self.worst_equation, worst)
        return state[None]

    def _system(
        self, step: int, rate: float, share: float, right: Array, guess: Array
    ) -> FullSystem:
        equation = self._equation
        matrix = self._linear(step, rate, share)
        if self._sizes is None or self._sizes[0] is not matrix:
            self._sizes = matrix, abs(matrix)

        def rounding(states: Array, uncertainty: Array, draw: int) -> Array:
            at = self.rows[step], self.state(step, states), equation.embedded(uncertainty)
            total = np.sum([each(*at, draw) for each in self._roundings], axis=0)
            return np.asarray(share * total[equation.free])

        return FullSystem(
            matrix=matrix,
            matrix_sizes=self._sizes[1],
            right=right,
            nonlinear=lambda states: share * self._nonlinear(step, states),
            nonlinear_rounding=rounding,
            jacobian=lambda states: self.jacobian(step, rate, share, states),
            invert=self._inverse,
            start=guess,
            known=self._known(step),
            fields=self._entries_by_unit,
            is_multiplier=self._is_multiplier[[each[0] for each in self._entries_by_unit]],
            levels=lambda: self._levels,
        )

    def _unlifted(self, step: int, guess: Array) -> Array:
        """The start whose new boundary values are not extended inwards, as in Firedrake."""
        equation = self._equation
        if equation.clock is None:
            return guess if equation.initial.terms else guess - self._known(step)
        before = self._known(step - 1) + (guess if step > 1 else np.zeros(guess.shape))
        return np.asarray(before - self._known(step))

    def _known(self, step: int) -> Array:
        """What the free entries of the state hold beside w."""
        return np.asarray(self.offsets[step] @ self._equation.offsets.vectors)[self._equation.free]

    @cached_property
    def _is_multiplier(self) -> Mask:
        multipliers = self._equation.structure.multipliers
        return np.zeros(len(self._equation.free), bool) if multipliers is None else multipliers

    @cached_property
    def _entries_by_unit(self) -> list[Indices]:
        return split_fields(self._fields, self._is_multiplier)

    def _polished(self, matrix: Sparse, right: Array, states: Array) -> Array:
        """Correct until a small field is as exact as the large ones, or gains no more."""
        inverse = self._linear_inverse(matrix)
        before = np.full(len(self._fields), np.inf)
        for _ in range(_MOST_POLISHES):
            correction = inverse(matrix @ states[0] - right)
            states = states - correction
            changes = self._largest(correction)
            is_open = ~(changes <= _FIELD_TOLERANCE * self._largest(states))
            if not (is_open & (changes < _STILL_FALLING * before)).any():
                break
            before = changes
        return states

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
        multipliers = self._equation.structure.multipliers
        self._saddle = None
        if np.isfinite(matrix.data).all():
            with suppress(LinAlgError):
                if multipliers is None:
                    return self._invert(matrix)
                saddle = Saddle(matrix, multipliers, self._fields)
                self._scales, self._levels = saddle.rows, saddle.free_levels
                inverse = saddle.inverse()
                self._saddle = matrix, inverse, 1 / (saddle.rows * saddle.columns)
                return inverse
        return _undefined


def _jacobians_of(equation: Equation) -> list[Jacobians]:
    return [Jacobians(integral, equation.free) for integral in equation.integrals]


def _no_convergence(when: str, has_levels: bool) -> SolveError:
    advice = "Try more time steps" if when else "Set where it starts with `initial`"
    balance = " In a closed box there is no solution if the loads do not balance." * has_levels
    return SolveError(
        f"Newton's method does not converge{when}: it finds no state whose residual is at "
        f"round-off. {advice}, and guard a root, power or logarithm of u with max(…).{balance}"
    )


def _too_large(when: str) -> SolveError:
    return SolveError(
        f"The residual is too large{when}: the system is singular, or its loads do not balance."
    )


def _undefined(loads: Array) -> Array:
    return np.full(loads.shape, np.nan)
