"""An equation, as matrices, vectors and integrals on a whole mesh: M u′ + A(θ)u + N(u, θ) = f(θ, t)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from romkit.equations.clock import Clock
from romkit.equations.integrals import Integral
from romkit.equations.stepping import Role
from romkit.equations.structure import Structure
from romkit.inputs.arrays import Array, Indices
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression

NO_TERMS = AffineSum((), ())


@dataclass(frozen=True, eq=False)
class Lifting:
    """u = w + Σ g_l(θ, t) `values`[l], where w is zero but for the `free` entries."""

    free: Indices
    values: AffineSum

    def identity(self) -> object:
        return self.free, self.values


@dataclass(frozen=True, eq=False)
class Known:
    """Vectors, as rows, whose coefficients are known; and the `Role` of each."""

    coefficients: tuple[Expression, ...]
    vectors: Array
    roles: Indices

    @classmethod
    def of(cls, by_role: dict[Role, list[tuple[Expression, Array]]], size: int) -> "Known":
        pairs = [(role, *pair) for role, own in by_role.items() for pair in own]
        vectors = np.array([vector for _, _, vector in pairs]).reshape(-1, size)
        roles = np.array([role for role, _, _ in pairs], dtype=np.intp)
        return cls(tuple(coefficient for _, coefficient, _ in pairs), vectors, roles)


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation:
    """(M w + h)′ + A w + N(u) = f on the free entries w of a state u of `size`. Any part may be absent.

    load, stored: f and −h, which hold what the lifting contributes.
    initial: w at t = 0; with no clock, where Newton's method starts.
    integrals: those that make up N. They act on whole states.
    """

    size: int
    operator: AffineSum
    load: AffineSum
    lifting: Lifting | None = None
    clock: Clock | None = None
    mass: AffineSum = NO_TERMS
    stored: AffineSum = NO_TERMS
    initial: AffineSum = NO_TERMS
    integrals: tuple[Integral, ...] = ()
    structure: Structure = field(default_factory=Structure)

    @cached_property
    def free(self) -> Indices:
        return np.arange(self.size) if self.lifting is None else self.lifting.free

    @property
    def lifts(self) -> AffineSum:
        return NO_TERMS if self.lifting is None else self.lifting.values

    @cached_property
    def loads(self) -> Known:
        """All that drives w from a start at zero."""

        def at_start(matrices: AffineSum) -> list[tuple[Expression, Array]]:
            starts = self.initial.pairs()
            return [(a * c, -(term @ w)) for a, term in matrices.pairs() for c, w in starts]

        by_role = {Role.LOAD: self.load.pairs(), Role.STORED: self.stored.pairs()}
        if self.clock is not None:
            by_role[Role.STORED_AT_START] = at_start(self.mass)
            by_role[Role.LOAD_AT_START] = at_start(self.operator) if self.clock.share < 1 else []
        return Known.of(by_role, len(self.free))

    @cached_property
    def offsets(self) -> Known:
        """What a state holds beside w: the lifting, and at t = 0 the start."""
        starts = self.initial.map(self.embedded).pairs() if self.clock else []
        return Known.of({Role.LOAD: self.lifts.pairs(), Role.LOAD_AT_START: starts}, self.size)

    def embedded(self, values: Array) -> Array:
        """Values (…, free) as states that are zero elsewhere."""
        states = np.zeros((*values.shape[:-1], self.size))
        states[..., self.free] = values
        return states
