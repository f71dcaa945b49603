"""A reduced equation at many parameters at once, as the stepper sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from romkit.equations.integrals import ReducedIntegral
from romkit.equations.newton import newton
from romkit.inputs.arrays import Array, batches, row_norms
from romkit.linear.batched import solve_each

_IN_CACHE = 2**15  # the numbers in one batch's work arrays, so that they stay in the cache
_LARGE = 16  # unknowns from which factors that are kept pay for a loop over the matrices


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
        return _applied(self._operator_at(step), states) + self._nonlinear(
            self._inputs(step, states)
        )

    def jacobian(self, step: int, rate: float, states: Array) -> Array:
        """The derivative of rate · inertia + force, (k, tests, n)."""
        return (
            rate * self._mass + self._operator_at(step) + self._slopes(self._inputs(step, states))
        )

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
        inputs: list[list[Array]] = []
        right = right / share

        def residual(states: Array) -> Array:
            inputs[:] = self._inputs(step, states)
            return _applied(matrix, states) + self._nonlinear(inputs) - right

        def linearized(states: Array) -> Callable[[Array], Array]:
            """Newton's method asks for it only where it has just asked for the residual."""
            return _inverse_of(matrix + self._slopes(inputs))

        return newton(residual, linearized, guess, self._tolerance, self._scale(step))

    @cached_property
    def _mass(self) -> Array:
        return combined(self._weights.mass, self._masses)

    def _scale(self, step: int) -> Array | float:
        """Where w is nearly zero, its errors are relative to the rest of the state."""
        if self._amounts is None or not self._amounts.size:
            return 0.0
        return row_norms(self._amounts[:, step])

    def _operator_at(self, step: int) -> Array:
        if self._varies_in_time:
            return combined(self._weights.operator[:, step], self._matrices)
        return self._operator

    def _inputs(self, step: int, states: Array) -> list[list[Array]]:
        if self._amounts is not None and self._amounts.size:
            states = np.concatenate([self._amounts[:, step], states], axis=1)
        rows = self._weights.rows[:, step]
        return [
            each.integrand.inputs(rows, each.data, states @ each.trials) for each in self._integrals
        ]

    def _nonlinear(self, inputs: list[list[Array]]) -> Array:
        total: Array = np.zeros(self._operator.shape[:2])
        for integral, own in zip(self._integrals, inputs, strict=True):
            for flux, tests in zip(integral.integrand.fluxes(own), integral.tests, strict=True):
                # A flux with no axis of points is the same at all of them.
                is_uniform = getattr(flux, "shape", ())[-1:] != tests.shape[:1]
                total += flux * tests.sum(axis=0) if is_uniform else flux @ tests
        return total

    def _slopes(self, inputs: list[list[Array]]) -> Array:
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
