"""Affine parameter dependence: Σ_q c_q(θ) T_q, for matrices or vectors T_q."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from romkit.inputs.arrays import Array
from romkit.parametric.expressions import Expression, evaluate


@dataclass(frozen=True, eq=False)
class AffineSum:
    """Terms that do not depend on the parameter, each with a coefficient that does."""

    coefficients: tuple[Expression, ...]
    terms: tuple[Any, ...]

    def identity(self) -> object:
        return self.coefficients, self.terms

    @classmethod
    def of(cls, pairs: Iterable[tuple[Any, Any]], names: Sequence[str]) -> Self:
        """From (coefficient, term) pairs. Terms with the same coefficient are added up."""
        merged: dict[Expression, Any] = {}
        for given, term in pairs:
            formula = Expression.of(given, names, "The coefficient")
            merged[formula] = merged[formula] + term if formula in merged else term
        return cls(tuple(merged), tuple(merged.values()))

    def pairs(self) -> list[tuple[Expression, Any]]:
        """Each coefficient with its term."""
        return list(zip(self.coefficients, self.terms, strict=True))

    def weights(self, parameters: Array) -> Array:
        """c_q(θ) for each row θ, (k, Q)."""
        return evaluate(self.coefficients, parameters)

    def combine(self, weights: Array) -> Any:
        """Σ_q weights[q] T_q."""
        return sum(weight * term for weight, term in zip(weights, self.terms, strict=True))

    def at(self, theta: Array) -> Any:
        """The sum at one parameter."""
        return self.combine(self.weights(np.atleast_2d(theta))[0])

    def vectors(self, parameters: Array) -> Array:
        """A sum of vectors at each row θ, (k, N)."""
        return np.asarray(self.weights(parameters) @ np.array(self.terms))

    def map(self, function: Callable[[Any], Any]) -> Self:
        """The same coefficients, with a linear `function` applied to each term."""
        return type(self)(self.coefficients, tuple(map(function, self.terms)))
