"""A reduced equation at many parameters at once, as the stepper sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from romkit.equations.integrals import ReducedIntegral
from romkit.equations.newton import FULL_STEPS, newton
from romkit.equations.rounding import ROUND_OFF, UNDERFLOW, flux_changes
from romkit.inputs.arrays import Array, Indices, Mask, batches
from romkit.linear.batched import solve_each

_IN_CACHE = 2**15  # the numbers in one batch's work arrays, so that they stay in the cache
_LARGE = 16  # unknowns from which factors that are kept pay for a loop over the matrices
_CONFIRMED = 1e-4  # of the terms of each equation: its residual before the last correction


@dataclass(frozen=True, eq=False)
class Weights:
    """The coefficients of an equation for k parameters.

    rows, operator: the variables and the a_q at each of the T + 1 instants, or at the only one.
    mass, loads: the m_q; and the weights of the known vectors in each of the T steps.
    """

    rows: Array
    operator: Array
    mass: Array
    loads: Array


class ReducedDynamics:
    """`matrices` and `masses` are (Q, tests, n), and `loads` (R, tests). To solve, tests must be n.

    integrals: their trial vectors are the known ones, with the `amounts` (k, T + 1, L), then the n.
    tolerance: that of Newton's method, which only they need.
    """

    def __init__(
        self,
        weights: Weights,
        matrices: Array,
        masses: Array,
        loads: Array,
        integrals: Sequence[ReducedIntegral] = (),
        amounts: Array | None = None,
        tolerance: float = 0.0,
    ) -> None:
        self._weights = weights
        self._matrices = matrices
        self._loads = weights.loads @ loads
        self._masses = masses
        self._varies_in_time = weights.operator.shape[1] > 1 and bool(
            np.ptp(weights.operator, axis=1).any()
        )
        self._operator = combined(weights.operator[:, -1], matrices)
        self._integrals = integrals
        self._amounts = amounts
        self._tolerance = tolerance
        self._cached_inverse: tuple[float, Array] | None = None

    def load(self, step: int) -> Array:
        return np.asarray(self._loads[:, step - 1])

    def inertia(self, states: Array) -> Array:
        return _applied(self._mass, states)

    def force(self, step: int, states: Array) -> Array:
        return _applied(self._operator_at(step), states) + self.tested(
            self.fluxes(self.inputs(step, states))
        )

    def jacobian(self, step: int, rate: float, states: Array) -> Array:
        """The derivative of rate · inertia + force, (k, tests, n)."""
        return rate * self._mass + self._operator_at(step) + self.slopes(self.inputs(step, states))

    def solve(self, step: int, rate: float, share: float, right: Array, guess: Array) -> Array:
        if (
            not self._integrals
            and self._cached_inverse is not None
            and self._cached_inverse[0] == rate
        ):
            return _applied(self._cached_inverse[1], right)
        matrix = self._operator_at(step)
        if rate:
            matrix = matrix + rate / share * self._mass
        if not self._integrals:
            if self._varies_in_time:
                return solve_each(matrix, right[..., None] / share)[..., 0]
            self._cached_inverse = rate, _inverses(matrix) / share
            return _applied(self._cached_inverse[1], right)
        system = _Step(self, step, matrix, right / share, guess, self._tolerance)
        roots = newton(system, guess)
        failed = np.isnan(roots[:, 0])
        if np.count_nonzero(failed):
            again = newton(system, guess, is_damped=False, most_steps=FULL_STEPS, wanted=failed)
            roots[failed] = again[failed]
        return roots

    @cached_property
    def _mass(self) -> Array:
        return combined(self._weights.mass, self._masses)

    def _operator_at(self, step: int) -> Array:
        if self._varies_in_time:
            return combined(self._weights.operator[:, step], self._matrices)
        return self._operator

    def inputs(self, step: int, states: Array) -> list[list[Array]]:
        """Those of each integrand."""
        states = self._with_known(step, states)
        rows = self._weights.rows[:, step]
        return [
            each.integrand.inputs(rows, each.data, states @ each.trials) for each in self._integrals
        ]

    def fluxes(self, inputs: list[list[Array]]) -> list[list[Array]]:
        pairs = zip(self._integrals, inputs, strict=True)
        return [integral.integrand.fluxes(own) for integral, own in pairs]

    def tested(self, fluxes: list[list[Array]]) -> Array:
        """N, from its fluxes."""
        total: Array = np.zeros(self._operator.shape[:2])
        for integral, own in zip(self._integrals, fluxes, strict=True):
            for flux, tests in zip(own, integral.tests, strict=True):
                total += _integrated(flux, tests)
        return total

    def tested_sizes(self, fluxes: list[list[Array]]) -> Array:
        """As `tested`, with nothing cancelling."""
        total: Array = np.zeros(self._operator.shape[:2])
        for sizes, own in zip(self._test_sizes, fluxes, strict=True):
            for flux, tests in zip(own, sizes, strict=True):
                total += _integrated(np.abs(flux), tests)
        return total

    def rounding(self, step: int, states: Array) -> Array:
        """How large round-off alone can make N."""
        uncertainty = ROUND_OFF * np.abs(self._with_known(step, states))
        changes = [
            flux_changes(each.integrand, own, uncertainty @ np.abs(each.trials), 0)
            for each, own in zip(self._integrals, self.inputs(step, states), strict=True)
        ]
        return self.tested_sizes(changes)

    @cached_property
    def _test_sizes(self) -> list[Array]:
        return [np.abs(each.tests) for each in self._integrals]

    def _with_known(self, step: int, states: Array) -> Array:
        if self._amounts is None or not self._amounts.size:
            return states
        return np.concatenate([self._amounts[:, step], states], axis=1)

    def slopes(self, inputs: list[list[Array]]) -> Array:
        """The Jacobian of N."""
        count, _, size = self._operator.shape
        total: Array = np.zeros(self._operator.shape)
        for integral, own in zip(self._integrals, inputs, strict=True):
            trials = integral.trials[:, -size:]
            points = integral.trials.shape[2]
            slopes = np.zeros((len(integral.tests), count, len(trials), points))
            for (a, b), slope in zip(
                integral.integrand.pairs, integral.integrand.slopes(own), strict=True
            ):
                slopes[a, :, b] = slope
            for rows in batches(count, _IN_CACHE // (size * points) + 1):
                for own_slopes, tests in zip(slopes, integral.tests, strict=True):
                    total[rows] += (np.einsum("kbq,bjq->kjq", own_slopes[rows], trials) @ tests).mT
        return total


class _Step:
    """`matrix` c + N(c) = `right`: a `NonlinearSystem`. The modes are orthonormal, so c is one field."""

    def __init__(
        self,
        dynamics: ReducedDynamics,
        step: int,
        matrix: Array,
        right: Array,
        start: Array,
        tolerance: float,
    ) -> None:
        self._dynamics, self._step = dynamics, step
        self._matrix, self._right = matrix, right
        self._start, self._tolerance = start, tolerance
        self._inputs: list[list[Array]] = []
        self._fluxes: list[list[Array]] = []
        self._first_residuals: Array | None = None

    @property
    def field_of(self) -> Indices:
        return np.zeros(self._start.shape[1], dtype=np.intp)

    def residual(self, states: Array) -> Array:
        self._inputs = self._dynamics.inputs(self._step, states)
        self._fluxes = self._dynamics.fluxes(self._inputs)
        nonlinear = self._dynamics.tested(self._fluxes)
        residuals = _applied(self._matrix, states) + nonlinear - self._right
        if self._first_residuals is None:
            self._first_residuals = residuals
        return residuals

    def linearized(self, states: Array) -> Callable[[Array], Array]:
        return _inverse_of(self._matrix + self._dynamics.slopes(self._inputs))

    def rounding(self, states: Array) -> Array:
        # Each solve leaves the round-off of its correction even in a coordinate that should be zero.
        sizes = np.abs(states) + ROUND_OFF * self.norms(states)
        linear = _applied(np.abs(self._matrix), sizes) + np.abs(self._right)
        return ROUND_OFF * linear + self._dynamics.rounding(self._step, states) + UNDERFLOW

    def norms(self, corrections: Array) -> Array:
        """On a few short rows, this takes a third of the time of `row_norms`."""
        return np.asarray(np.sqrt(np.vecdot(corrections, corrections))[:, None])

    def variations(self, states: Array) -> Array:
        return self.norms(states - self._start)

    def tolerances(self, states: Array) -> Array:
        return self._tolerance * self.norms(states)

    def roots(self, states: Array, residuals: Array, corrections: Array, rows: Mask) -> Array:
        """Each residual must be small beside its start, the change of the linear terms, or N."""
        assert self._first_residuals is not None
        roots = states - corrections
        excess = np.abs(residuals) - _CONFIRMED * np.abs(self._first_residuals)
        if np.count_nonzero(excess[rows] > 0):  # each further term is computed only if it is needed
            excess -= _CONFIRMED * self._dynamics.tested_sizes(self._fluxes)
            excess -= _CONFIRMED * _applied(np.abs(self._matrix), np.abs(states - self._start))
            if np.count_nonzero(excess[rows] > 0):
                roots[~(excess <= self.rounding(states)).all(axis=1)] = np.nan
        return roots


def _integrated(flux: Array, tests: Array) -> Array:
    # A flux with no axis of points is the same at all of them.
    is_uniform = getattr(flux, "shape", ())[-1:] != tests.shape[:1]
    return flux * tests.sum(axis=0) if is_uniform else flux @ tests


def combined(weights: Array, matrices: Array) -> Array:
    """Σ_q w_q A_q, for each row of the weights."""
    terms, rows, columns = matrices.shape
    sums = weights @ matrices.reshape(terms, rows * columns)
    return sums.reshape(len(weights), rows, columns)


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _inverses(matrices: Array) -> Array:
    return solve_each(matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape))


def _inverse_of(matrices: Array) -> Callable[[Array], Array]:
    if len(matrices) > 1 and matrices.shape[1] < _LARGE:
        return lambda vectors: solve_each(matrices, vectors[..., None])[..., 0]
    factors = [dgetrf(matrix)[:2] for matrix in matrices]
    return lambda vectors: np.array(
        [dgetrs(*own, vectors[row])[0] for row, own in enumerate(factors)]
    )
