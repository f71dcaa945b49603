"""Polynomials in several variables, fitted by least squares."""

from dataclasses import dataclass
from itertools import chain, combinations_with_replacement
from math import comb
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Indices
from romkit.parametric.runs import split

_MOST_DEGREE = 15
_MOST_TERMS = 600  # nor may a trial have more terms than half its samples


def monomials(inputs: Array, powers: Indices) -> Array:
    """Π_j inputs[:, j] ** powers[i, j], (k, len(powers))."""
    table = inputs[..., None] ** np.arange(powers.max() + 1)
    values = np.ones((len(inputs), len(powers)))
    for column, exponents in enumerate(powers.T):
        values *= table[:, column, exponents]
    return values


def powers_up_to(degree: int, dim: int) -> Indices:
    """The exponents of all monomials of at most this degree, the lower degrees first."""
    chosen = chain(*(combinations_with_replacement(range(dim), k) for k in range(degree + 1)))
    return np.array([np.bincount(np.array(each, dtype=np.intp), minlength=dim) for each in chosen])


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σᵢ coefficients[i] Π_j x_j ** powers[i, j]."""

    powers: Indices
    coefficients: Array

    @classmethod
    def fit(cls, inputs: Array, targets: Array, runs: Indices, seed: int) -> Self:
        """With the degree chosen on held-out runs."""
        kept, held = split(runs, seed)
        dim = inputs.shape[1]
        most_terms = min(len(kept) / 2, _MOST_TERMS)

        def held_out_error(degree: int) -> float:
            trial = cls.of_degree(degree, inputs[kept], targets[kept])
            return float(np.linalg.norm(trial(inputs[held]) - targets[held]))

        degrees = [
            degree for degree in range(1, _MOST_DEGREE + 1) if comb(dim + degree, dim) <= most_terms
        ]
        return cls.of_degree(min(degrees, key=held_out_error, default=1), inputs, targets)

    @classmethod
    def of_degree(cls, degree: int, inputs: Array, targets: Array) -> Self:
        powers = powers_up_to(degree, inputs.shape[1])
        coefficients = np.linalg.lstsq(monomials(inputs, powers), targets)[0]
        return cls(powers, np.asarray(coefficients, dtype=float))

    def __call__(self, inputs: Array) -> Array:
        return monomials(inputs, self.powers) @ self.coefficients
