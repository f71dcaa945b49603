"""The terms of an equation on all its unknowns, as they are collected from a weak form."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romkit.equations.cancellation import Ranges
from romkit.equations.graph import Node
from romkit.equations.integrals import Integral, rows_scaled
from romkit.equations.separation import separate
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Sparse
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace

Pairs = list[tuple[Any, Any]]


@dataclass
class Terms:
    """Of M u′ + A u + N(u) = f: (coefficient, matrix or vector) pairs, and the integrals of N."""

    operator: Pairs = field(default_factory=list)
    load: Pairs = field(default_factory=list)
    mass: Pairs = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)

    def add_residual(
        self,
        fluxes: Mapping[Any, Node],
        weights: Array,
        matrices: Callable[[Any], Sparse],
        ranges: Ranges,
        what: str,
    ) -> None:
        """Add Σ_a ∫ F_a · (the jet a of v) to the left side. All of it that is affine stays exact.

        matrices: from a jet's key to the matrix that gives it at the points, which have `weights`.
        """
        sums: dict[tuple[Expression, bool], Any] = defaultdict(int)
        rests = {}
        for test, flux in fluxes.items():
            parts = separate(flux, ranges)
            for (coefficient, jet), shape in parts.terms.items():
                factors = _finite(shape.value, what) * weights
                tested = matrices(test).T
                term = tested @ (rows_scaled(matrices(jet.value), factors) if jet else -factors)
                sums[_formula(coefficient, ranges.names), jet is None] += term
            if not parts.rest.equals(0):
                rests[test] = parts.rest
        for (formula, is_load), term in sums.items():
            (self.load if is_load else self.operator).append((formula, term))
        if rests:
            self.integrals.append(Integral.of(rests, weights, matrices))

    def add_mass(
        self,
        fluxes: Mapping[Any, Node],
        weights: Array,
        matrices: Callable[[Any], Sparse],
        ranges: Ranges,
        what: str,
    ) -> None:
        """As `add_residual`, for a bilinear form that must be affine."""
        own = Terms()
        own.add_residual(fluxes, weights, matrices, ranges, what)
        if own.load or own.integrals:
            raise InputError(f"{what} must be linear in the state, and {_SUM_OF_PRODUCTS}")
        self.mass += own.operator


_SUM_OF_PRODUCTS = (
    "a sum of products, each of a formula in the parameters and one in the position, "
    "as a * x + b is."
)


def as_pairs(values: Node, count: int, ranges: Ranges, what: str) -> Pairs:
    """Values at so many nodes, as (coefficient, vector) pairs."""
    parts = separate(values, ranges)
    if not parts.rest.equals(0):
        raise InputError(f"{what} must be {_SUM_OF_PRODUCTS}")
    return [
        (_formula(coefficient, ranges.names), _finite(shape.value, what) * np.ones(count))
        for (coefficient, _), shape in parts.terms.items()
    ]


def extremes(pairs: Pairs, variables: ParameterSpace) -> list[Array]:
    """The least and the greatest entry of a sum of (coefficient, vector) pairs, across the box."""
    if not pairs:
        return [np.zeros(1)]
    total = AffineSum.of(pairs, variables.names)
    vectors = np.array(total.terms)
    telling = np.union1d(vectors.argmin(axis=1), vectors.argmax(axis=1))
    with np.errstate(all="ignore"):
        values = total.weights(variables.probes()) @ vectors[:, telling]
    return [values.min(axis=1), values.max(axis=1)]


def _formula(coefficient: Node, names: Sequence[str]) -> Expression:
    formula = coefficient.expression(names)
    assert formula is not None  # or it would have stayed in the rest
    return formula


def _finite(values: Any, what: str) -> Any:
    if not np.isfinite(values).all():
        raise InputError(f"{what} is not defined everywhere on the mesh.")
    return values
