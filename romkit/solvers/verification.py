"""Whether given states solve an equation: from their residuals alone, with no solve and no stepper."""

from collections.abc import Sequence

import numpy as np

from romkit.equations.clock import Clock, variables
from romkit.equations.equation import Equation
from romkit.equations.integrals import total_force
from romkit.equations.rounding import (
    DRAWS,
    ROUND_OFF,
    UNDERFLOW,
    IntegralRounding,
    uncertainties,
)
from romkit.equations.stepping import load_weights, values_in_time
from romkit.inputs.arrays import Array, Indices, Mask
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import evaluate
from romkit.space.product import InnerProduct

_IMBALANCE = 1e5  # times their round-off, by which the loads of a closed box may fail to balance


def are_solutions(equation: Equation, product: InnerProduct, thetas: Array, states: Array) -> Mask:
    """For each θ of (k, p), whether its state (k, N) or trajectory (k, T, N) solves the equation.

    Every equation of every step must hold to round-off, as `equations.rounding` defines it.
    """
    verifier = Verifier(equation, fields_of(equation, product))
    trajectories = states.reshape(len(thetas), -1, equation.size) if len(thetas) else states
    pairs = zip(thetas, trajectories, strict=True)
    return np.array([verifier.holds(*pair).all() for pair in pairs], dtype=bool)


def fields_of(equation: Equation, product: InnerProduct) -> list[Indices]:
    """The entries of a whole state that share a unit. Multipliers have their own, named or not."""
    is_multiplier = np.zeros(equation.size, dtype=bool)
    if equation.structure.multipliers is not None:
        is_multiplier[equation.free] = equation.structure.multipliers
    starts = [each.start for each in product.fields_or_whole]
    return split_fields(starts, is_multiplier)


def split_fields(starts: Sequence[int] | Indices, is_multiplier: Mask) -> list[Indices]:
    """The entries of the fields that begin at `starts`, with the multipliers of each set apart."""
    named = np.split(np.arange(len(is_multiplier)), np.sort(starts)[1:])
    parts = [each[is_multiplier[each] == kind] for each in named for kind in (False, True)]
    return [each for each in parts if len(each)]


def with_imbalance(allowed: Array, levels: Sequence[Indices]) -> Array:
    """The residuals (…, free) that are allowed, where a pressure's level is free.

    Its equations then add up to the net inflow, whatever the state. Boundary values that were
    interpolated leave a little, and any one of those equations may hold all of it.
    """
    allowed = allowed.copy()
    for entries in levels:
        allowed[..., entries] += _IMBALANCE * allowed[..., entries].max(axis=-1, keepdims=True)
    return allowed


class EquationAt:
    """An equation at one θ.

    rows, known, weights: at each instant, t = 0 included, the variables, the part of the state that
        is given, and the coefficients of the operator.
    amounts: of the loads, in each step.
    """

    def __init__(self, equation: Equation, theta: Array) -> None:
        self._equation = equation
        rows = variables(equation.clock, theta[None])
        offsets, loads = equation.offsets, equation.loads
        self.known = values_in_time(offsets.coefficients, rows, offsets.roles)[0] @ offsets.vectors
        self.amounts = load_weights(equation.clock, loads.coefficients, rows, loads.roles)[0]
        self.rows = rows[0]
        self.weights = evaluate(equation.operator.coefficients, self.rows)
        self.mass_weights = evaluate(equation.mass.coefficients, self.rows[:1])

    def with_start(self, states: Array) -> Array:
        """A trajectory (T, N), after its state at t = 0. A steady state (1, N) stays as it is."""
        return np.vstack([self.known[:1], states]) if self._equation.clock else states

    def residuals(self, states: Array) -> Array:
        """(M w)′ + A w + N(u) − f in each step (T, free), for the whole states (T, N)."""
        equation, clock, free = self._equation, self._equation.clock, self._equation.free
        states = self.with_start(states)
        unknowns = (states - self.known)[:, free]
        forces = _applied(equation.operator, self.weights, unknowns)
        if equation.integrals:
            forces += [
                total_force(equation.integrals, row, state)[free]
                for row, state in zip(self.rows, states, strict=True)
            ]
        residuals = _averages(clock, forces) - self.amounts @ equation.loads.vectors
        if clock:
            stored = _applied(equation.mass, self.mass_weights, unknowns)
            residuals += _over_steps(clock.rates, stored)
        return np.asarray(residuals)


class Verifier:
    """Holds the residual (M w)′ + A w + N(u) − f of each step to its round-off.

    fields: the entries of a whole state that share a unit.
    """

    def __init__(self, equation: Equation, fields: Sequence[Indices]) -> None:
        self._equation, self._fields = equation, fields
        self._operator_sizes = equation.operator.map(abs)
        self._mass_sizes = equation.mass.map(abs)
        self._load_sizes = np.abs(equation.loads.vectors)
        self._roundings = [IntegralRounding(each) for each in equation.integrals]

    @np.errstate(all="ignore")  # what is not finite does not hold
    def holds(self, theta: Array, states: Array, slack: float = 1.0) -> Mask:
        """Which equations (T, free) the whole states (T, N) satisfy. If steady, T is 1.

        slack: how many times its round-off a residual may be.
        """
        equation, clock, free = self._equation, self._equation.clock, self._equation.free
        at = EquationAt(equation, theta)
        rows, known, weights, mass_weights = at.rows, at.known, at.weights, at.mass_weights
        residuals = at.residuals(states)

        # From here on there is a row for each instant, t = 0 included.
        states = at.with_start(states)
        uncertainty = uncertainties(states, known, self._fields)
        changes = uncertainty[:, free]

        allowed = _averages(clock, _applied(self._operator_sizes, np.abs(weights), changes))
        allowed += ROUND_OFF * np.abs(at.amounts) @ self._load_sizes + UNDERFLOW
        if clock:
            stored = _applied(self._mass_sizes, np.abs(mass_weights), changes)
            allowed += _over_steps(np.abs(clock.rates), stored)
        if equation.structure.multipliers is not None:
            allowed += self._spread(allowed, weights[-len(allowed) :], mass_weights)

        def within(allowed: Array) -> Mask:
            allowed = slack * allowed
            for level in equation.structure.levels:
                is_free = ~weights[-len(allowed) :, list(level.fixing_terms)].any(axis=1)
                allowed[is_free] = with_imbalance(allowed[is_free], [level.entries])
            return np.asarray(np.isfinite(residuals) & (np.abs(residuals) <= allowed))

        for draw in range(DRAWS if self._roundings else 0):
            if within(allowed).all():
                break
            nonlinear = [
                sum(each(*instant, draw) for each in self._roundings)
                for instant in zip(rows, states, uncertainty, strict=True)
            ]
            allowed += _averages(clock, np.array(nonlinear)[:, free])
        given = states[-len(residuals) :]
        is_lifted = np.abs(given - known[-len(given) :]) <= uncertainty[-len(given) :]
        is_lifted[:, free] = True
        return np.asarray(within(allowed) & is_lifted.all(axis=1, keepdims=True))

    def _spread(self, allowed: Array, weights: Array, mass_weights: Array) -> Array:
        """What the round-off in each equation of a saddle point leaves in the neighbouring ones.

        In a fluid at rest, the velocity is only the round-off of the forces. So are all the terms of
        an equation that holds no force, such as that of its divergence.
        """
        equation = self._equation
        assert equation.structure.multipliers is not None
        diagonals = np.abs(weights) @ [each.diagonal() for each in self._operator_sizes.terms]
        if equation.clock:
            masses = np.abs(mass_weights) @ [each.diagonal() for each in self._mass_sizes.terms]
            diagonals += equation.clock.rates[:, :1] * masses
        changes = np.where(
            (diagonals > 0) & ~equation.structure.multipliers, allowed / diagonals, 0.0
        )
        return _applied(self._operator_sizes, np.abs(weights), changes)


def _applied(matrices: AffineSum, weights: Array, vectors: Array) -> Array:
    """Σ_q weights[t, q] matrices[q] vectors[t], for each instant t."""
    columns = np.ascontiguousarray(vectors.T)
    total = np.zeros(columns.shape)
    for weight, term in zip(weights.T, matrices.terms, strict=True):
        total += weight * (term @ columns)
    return total.T


def _averages(clock: Clock | None, series: Array) -> Array:
    return series if clock is None else np.asarray(clock.averages(series[None])[0])


def _over_steps(rates: Array, series: Array) -> Array:
    """α₀ yⁿ + α₁ yⁿ⁻¹ + α₂ yⁿ⁻² for each step, from the `rates` α (T, 3) and y (T + 1, …)."""
    earlier = np.vstack([series[:1], series[:-2]])
    first, second, third = rates.T[..., None]
    return np.asarray(first * series[1:] + second * series[:-1] + third * earlier)
