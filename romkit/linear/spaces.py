"""The reduced space of an equation: orthonormal rows on its free entries, which grow state by state."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from romkit.equations.equation import Equation
from romkit.equations.structure import fields_among
from romkit.inputs.arrays import ROUND_OFF, Array, Indices, Mask, Sparse
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.problems.affine import EquationProblem
from romkit.solvers.full import FullDynamics
from romkit.solvers.saddle import Saddle
from romkit.space.orthonormal import gram_schmidt
from romkit.space.product import InnerProduct

_MOST_COUPLINGS = 3  # terms of B that each get their supremizers; more share those at the centre
_NEW = 1e-8  # of a vector's norm: less than this adds nothing to stability


class ReducedSpace:
    """One mode for each state; or, if the equation couples its fields delicately, one for each field.

    A supremizer X⁻¹Bᵀq is the velocity v that maximizes qᵀBv / ‖v‖ for the pressure q.
    With one for each pressure mode, the reduced problem keeps the full one's inf–sup constant
    (Rozza and Veroy, 2007). Fields that share a space, such as a state and its adjoint, each get
    the modes of all.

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
        self._structure = structure = equation.structure
        is_coupled = bool(equation.integrals) and len(problem.product.fields) > 1
        # Tested with whole modes, the equations of a field in a small unit would count for nothing.
        is_weighted = len({field.weight for field in problem.product.fields}) > 1
        self.is_split = stabilized and (not structure.is_plain or is_coupled or is_weighted)
        self._constraints = np.zeros(len(free), dtype=bool)  # the entries that need supremizers
        if structure.multipliers is not None and structure.elliptic is not None:
            self._constraints = structure.multipliers & ~structure.elliptic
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
        """What is new of a state is judged against its norm. A small field goes by its own norm."""
        noise = ROUND_OFF * float(self.product.norms(state))
        known = np.vstack([self._constants, self.modes])
        if not len(gram_schmidt(self.product, state[None], known, ROUND_OFF)[0]):
            return
        for entries in self._groups:
            part = state * entries
            norm = float(self.product.norms(part))
            if norm > 0:
                self._add_to_field(part, entries, min(noise / norm, _NEW))

    def _add_to_field(self, part: Array, entries: Mask, tolerance: float) -> None:
        """Add a mode of one field, its copies in the fields that share them, and their supremizers."""
        known = np.vstack([self._constants, self.modes])
        found = gram_schmidt(self.product, part[None], known, tolerance)[0]
        if not len(found):
            return
        self.modes = np.vstack([self.modes, found])
        new = np.vstack([found, self._add(self._copies(found[0], entries), ROUND_OFF)])
        if self._constraints[entries].all():
            for supremizer in self._supremizers(new):
                for own in self._groups:
                    if not self._constraints[own].all() and supremizer[own].any():
                        self._add_to_field(supremizer * own, own, _NEW)

    def _copies(self, mode: Array, entries: Mask) -> Array:
        """The mode of a field, as one of each other field that shares its space."""
        copies = []
        for shared in self._structure.shared:
            is_own = entries[shared[:, 0]]
            for other in shared[~is_own] if is_own.any() else ():
                copies.append(np.zeros(len(mode)))
                copies[-1][other] = mode[shared[is_own.argmax()]]
        return np.array(copies).reshape(-1, len(mode))

    def _supremizers(self, modes: Array) -> Array:
        primal = ~self._constraints
        supremizers = np.zeros((len(modes) * len(self._couplings), len(primal)))
        if supremizers.size and primal.any():
            images = np.array([(each @ mode)[primal] for mode in modes for each in self._couplings])
            supremizers[:, primal] = self._primal_product.riesz(images)
        return supremizers

    @cached_property
    def _groups(self) -> list[Mask]:
        """The entries of each field, those of the constraints last."""
        fields = fields_among(self._equation.free, self._problem.product)
        masks = [np.isin(np.arange(len(self._constraints)), entries) for entries in fields]
        groups = [mask & kind for kind in (~self._constraints, self._constraints) for mask in masks]
        return [each for each in groups if each.any()]

    @cached_property
    def _constants(self) -> Array:
        """Those that nothing ever fixes, orthonormal. As modes they would make the model singular."""
        size = len(self._constraints)
        free = [each.entries for each in self._structure.levels if not each.fixing_terms]
        constants = np.array([_constant(entries, size) for entries in free]).reshape(-1, size)
        return gram_schmidt(self.product, constants)[0]

    @cached_property
    def _primal_product(self) -> InnerProduct:
        primal = np.flatnonzero(~self._constraints)
        return InnerProduct(self.product.matrix[primal][:, primal])

    @cached_property
    def _couplings(self) -> list[Sparse]:
        """The blocks Bᵀ: of each term that has one, or of the whole Jacobian at the centre of the box."""
        rows, columns = (
            sparse.diags_array(1.0 * each) for each in (~self._constraints, self._constraints)
        )
        blocks = [rows @ term @ columns for term in self._equation.operator.terms]
        blocks = [each for each in blocks if each.count_nonzero()]
        if self._equation.integrals or len(blocks) > _MOST_COUPLINGS:
            return [rows @ _central_jacobian(self._problem) @ columns]
        return blocks


def equation_to_project(problem: EquationProblem) -> Equation:
    """The problem's equation, with a term that holds a mean at zero wherever nothing else fixes it.

    A pressure behind a vent needs the constant among its modes. Where the vent is shut, the term
    d dᵀ, with d · p the mean of p, keeps the reduced matrix regular. It is zero at the solutions.
    """
    equation = problem.equation
    structure, operator = equation.structure, equation.operator
    pairs = operator.pairs()
    for level in (each for each in structure.levels if each.fixing_terms):
        assert structure.multipliers is not None
        starts = [each[0] for each in fields_among(equation.free, problem.product)]
        scales = Saddle(_central_jacobian(problem), structure.multipliers, starts)
        constant = _constant(level.entries, len(equation.free))
        dual = problem.product.apply(equation.embedded(constant))[equation.free]
        size = constant @ (1 / (scales.rows * scales.columns)) / (constant @ dual) ** 2
        term = aslinearoperator(-size * dual[:, None]) @ aslinearoperator(dual[None])
        fixing = [operator.coefficients[q] for q in level.fixing_terms]
        total = " + ".join(f"abs({each.text})" for each in fixing)
        pairs.append((Expression(f"0 ** ({total})", fixing[0].names), term))  # 1 if all are 0
    if len(pairs) == len(operator.terms):
        return equation
    return replace(equation, operator=AffineSum(*zip(*pairs, strict=True)))


def _constant(entries: Indices, size: int) -> Array:
    constant = np.zeros(size)
    constant[entries] = 1.0
    return constant


def _central_jacobian(problem: EquationProblem) -> Sparse:
    dynamics = FullDynamics(problem.equation, problem.parameters.centre)
    return dynamics.jacobian(-1, 0.0, 1.0, dynamics.start[None])
