"""The reduced space of an equation: orthonormal rows on its free entries, which grow state by state."""

from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import sparse

from romkit.equations.structure import fields_among
from romkit.inputs.arrays import ROUND_OFF, Array, Mask, Sparse
from romkit.problems.affine import EquationProblem
from romkit.solvers.full import FullDynamics
from romkit.space.orthonormal import gram_schmidt
from romkit.space.product import InnerProduct

_MOST_COUPLINGS = 3  # terms of B that each get their supremizers; more share those at the centre
_NEW = 1e-8  # of a supremizer's norm: less than this adds nothing to stability


class ReducedSpace:
    """One mode for each state; or, if the equation couples its fields delicately, one for each field.

    A supremizer X⁻¹Bᵀq is the velocity v that maximizes qᵀBv / ‖v‖ for the pressure q.
    With one for each pressure mode, the reduced problem keeps the full one's inf–sup constant
    (Rozza and Veroy, 2007). Twins, such as a displacement and its velocity, share their modes,
    and so keep the equation's energy.

    counts: the number of modes after each state that added any.
    """

    def __init__(self, problem: EquationProblem, stabilized: bool = True) -> None:
        self._problem = problem
        equation = problem.equation
        self._equation = equation
        self.product = problem.product
        free = equation.free
        if equation.lifting is not None:
            self.product = InnerProduct(problem.product.matrix[free][:, free])
        is_saddle = equation.multipliers is not None
        is_coupled = bool(equation.integrals or equation.twins) and len(problem.product.fields) > 1
        # Tested with whole modes, the equations of a field in a small unit would count for nothing.
        is_weighted = len({field.weight for field in problem.product.fields}) > 1
        self.is_split = stabilized and (is_saddle or is_coupled or is_weighted)
        self._multipliers = np.zeros(len(free), dtype=bool)
        if equation.multipliers is not None:
            self._multipliers = equation.multipliers
        self.modes = np.empty((0, len(free)))
        self.counts: list[int] = []

    def extend(self, states: Array) -> Array:
        """Add these states, in order, and return the new modes."""
        old = len(self.modes)
        parts = self.homogeneous(states)
        if self.is_split:
            for part in parts:
                self._add_by_field(part)
                if len(self.modes) > max(self.counts, default=0):
                    self.counts.append(len(self.modes))
        else:
            self._add(parts, ROUND_OFF / 10)
            self.counts = list(range(1, len(self.modes) + 1))
        return self.modes[old:]

    def homogeneous(self, states: Array) -> Array:
        """The free entries of the states, less the liftings of their Dirichlet values."""
        if self._equation.lifting is None:
            return states
        lifts = np.array(self._equation.lifts.terms)
        free = self._equation.free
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

    def _add_by_field(self, state: Array) -> None:
        noise = ROUND_OFF * self.product.norms(state)
        for entries in self._groups:
            part = state * entries
            # What is left of a field is judged against the state, whose rounding it may be.
            tolerance = noise / np.maximum(self.product.norms(part), np.finfo(float).tiny)
            for mode in gram_schmidt(self.product, part[None], self.modes, float(tolerance))[0]:
                if self._multipliers[entries].all():
                    self._add_with_supremizers(mode)
                else:
                    self._add_with_its_twin(mode, entries)

    def _add_with_supremizers(self, mode: Array) -> None:
        images = np.array([(each @ mode)[~self._multipliers] for each in self._couplings])
        if images.any():  # or it constrains other multipliers alone, which the states obey
            supremizers = np.zeros((len(images), len(mode)))
            supremizers[:, ~self._multipliers] = self._primal_product.riesz(images)
            self.modes = np.vstack([self.modes, mode])
            self._add(supremizers, _NEW)

    def _add_with_its_twin(self, mode: Array, entries: Mask) -> None:
        self.modes = np.vstack([self.modes, mode])
        for own, other in permutations(self._equation.twins or (), 2):
            if entries[own].all():
                copy = np.zeros((1, len(mode)))
                copy[0, other] = mode[own]
                self._add(copy, ROUND_OFF)

    @cached_property
    def _groups(self) -> list[Mask]:
        """The entries of each field, those of the multipliers last."""
        fields = fields_among(self._equation.free, self._problem.product)
        masks = [np.isin(np.arange(len(self._multipliers)), entries) for entries in fields]
        groups = [mask & kind for kind in (~self._multipliers, self._multipliers) for mask in masks]
        return [each for each in groups if each.any()]

    @cached_property
    def _primal_product(self) -> InnerProduct:
        primal = np.flatnonzero(~self._multipliers)
        return InnerProduct(self.product.matrix[primal][:, primal])

    @cached_property
    def _couplings(self) -> list[Sparse]:
        """The blocks Bᵀ: of each term that has one, or of the whole Jacobian at the centre of the box."""
        rows, columns = (
            sparse.diags_array(1.0 * each) for each in (~self._multipliers, self._multipliers)
        )
        blocks = [rows @ term @ columns for term in self._equation.operator.terms]
        blocks = [each for each in blocks if each.count_nonzero()]
        if self._equation.integrals or len(blocks) > _MOST_COUPLINGS:
            dynamics = FullDynamics(self._equation, self._problem.parameters.centre)
            return [rows @ dynamics.jacobian(-1, 0.0, 1.0, dynamics.start[None]) @ columns]
        return blocks
