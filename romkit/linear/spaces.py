"""The reduced space of an equation: orthonormal rows on its free entries, which grow state by state."""

from functools import cached_property

import numpy as np
from scipy import sparse

from romkit.arrays import ROUND_OFF, Array, Mask, Sparse
from romkit.orthonormal import gram_schmidt
from romkit.problems.affine import EquationProblem
from romkit.problems.constraints import fields_among
from romkit.product import InnerProduct
from romkit.solvers.full import FullDynamics

_MOST_COUPLINGS = 3  # terms of B that each get their supremizers; more share those at the centre
_NEW = 1e-8  # of a supremizer's norm: less than this adds nothing to stability


class ReducedSpace:
    """One mode for each state; for a saddle point, one for each field, and supremizers.

    A supremizer X⁻¹Bᵀq is the velocity that best feels the pressure q. With one for each pressure
    mode, the reduced problem keeps the full one's inf–sup constant (Rozza and Veroy, 2007).

    counts: the number of modes after each state that added any.
    """

    def __init__(self, problem: EquationProblem, stabilized: bool = True) -> None:
        self._problem, self._equation = problem, problem.equation
        self.product, free = problem.product, self._equation.free
        if self._equation.lifting is not None:
            self.product = InnerProduct(problem.product.matrix[free][:, free])
        self._multipliers = self._equation.multipliers if stabilized else None
        self.modes = np.empty((0, len(free)))
        self.counts: list[int] = []

    @property
    def is_split(self) -> bool:
        return self._multipliers is not None

    def extend(self, states: Array) -> Array:
        """Add these states, in order, and return the new modes."""
        old, parts = len(self.modes), self.homogeneous(states)
        if self._multipliers is None:
            self._add(parts, ROUND_OFF / 10)
            self.counts = list(range(1, len(self.modes) + 1))
        else:
            for part in parts:
                self._add_by_field(part, self._multipliers)
                if len(self.modes) > max(self.counts, default=0):
                    self.counts.append(len(self.modes))
        return self.modes[old:]

    def homogeneous(self, states: Array) -> Array:
        """The free entries of the states, less the liftings of their Dirichlet values."""
        if self._equation.lifting is None:
            return states
        lifts, free = np.array(self._equation.lifts.terms), self._equation.free
        fixed = np.setdiff1d(np.arange(self._equation.size), free)
        amounts = np.linalg.lstsq(lifts[:, fixed].T, states[:, fixed].T)[0].T
        return np.asarray((states - amounts @ lifts)[:, free])

    def coordinates(self, states: Array) -> Array:
        """Those of the states' projections, less their liftings."""
        return self.product.inner(self.homogeneous(states), self.modes)

    def missed(self, states: Array) -> Array:
        """What the space and the liftings leave of the states."""
        parts = self.homogeneous(states)
        return self._equation.embedded(parts - self.product.inner(parts, self.modes) @ self.modes)

    def _add(self, vectors: Array, tolerance: float) -> Array:
        new = gram_schmidt(self.product, vectors, self.modes, tolerance)[0]
        self.modes = np.vstack([self.modes, new])
        return new

    def _add_by_field(self, state: Array, multipliers: Mask) -> None:
        noise = ROUND_OFF * self.product.norms(state)
        for entries in self._groups:
            part = state * entries
            # What is left of a field is judged against the state, whose rounding it may be.
            tolerance = noise / np.maximum(self.product.norms(part), np.finfo(float).tiny)
            new = gram_schmidt(self.product, part[None], self.modes, float(tolerance))[0]
            images = np.array([each @ mode for each in self._couplings for mode in new])
            is_multiplier = len(new) and multipliers[entries].all()
            if is_multiplier and not images.any():
                continue  # it constrains other multipliers alone, which the states already obey
            self.modes = np.vstack([self.modes, new])
            if is_multiplier:
                supremizers = np.zeros(images.shape)
                supremizers[:, ~multipliers] = self._primal_product.riesz(images[:, ~multipliers])
                self._add(supremizers, _NEW)

    @cached_property
    def _groups(self) -> list[Mask]:
        """The entries of each field, those of the multipliers last."""
        assert self._multipliers is not None
        fields = fields_among(self._equation.free, self._problem.product)
        masks = [np.isin(np.arange(len(self._multipliers)), entries) for entries in fields]
        groups = [mask & kind for kind in (~self._multipliers, self._multipliers) for mask in masks]
        return [each for each in groups if each.any()]

    @cached_property
    def _primal_product(self) -> InnerProduct:
        assert self._multipliers is not None
        primal = np.flatnonzero(~self._multipliers)
        return InnerProduct(self.product.matrix[primal][:, primal])

    @cached_property
    def _couplings(self) -> list[Sparse]:
        """The blocks Bᵀ: of each term that has one, or of the whole Jacobian at the centre of the box."""
        assert self._multipliers is not None
        rows, columns = (
            sparse.diags_array(1.0 * each) for each in (~self._multipliers, self._multipliers)
        )
        blocks = [rows @ term @ columns for term in self._equation.operator.terms]
        blocks = [each for each in blocks if each.count_nonzero()]
        if self._equation.integrals or len(blocks) > _MOST_COUPLINGS:
            dynamics = FullDynamics(self._equation, self._problem.parameters.centre)
            return [rows @ dynamics.jacobian(-1, 0.0, 1.0, dynamics.start[None]) @ columns]
        return blocks
