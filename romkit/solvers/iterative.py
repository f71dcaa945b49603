"""Conjugate gradients for a whole batch of parameters, with one factorization among them.

The preconditioner is the inverse at a reference parameter, rescaled by each system's own diagonal.
The iteration goes on to round-off, so it is as exact as a factorization; where it does not get there
in the steps that a factorization would cost, the factorization is done after all.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from romkit.arrays import Array, Indices, Sparse
from romkit.solvers.factorization import Inverse

Product: TypeAlias = Callable[[Array, Indices], Array]
"""Maps vectors (k, N), and which systems of the batch they belong to, to their images."""

_ENERGY_ERROR = 1e-15
_NEAR_DIAGONAL = 150  # steps, within which its diagonal alone must do as the preconditioner


class SharedFactorization:
    """Solves (Σ_q w_q A_q) u = f for symmetric positive definite sums.

    diagonals: those of the A_q, (Q, N).
    products: gives the Product of a batch of weights.
    invert: gives the inverse at one row of weights; LinAlgError if that sum is not definite.
    steps: the most iterations that are worth trying.
    typical: the weights to precondition with; by default, the medians of the first batch's.
    """

    def __init__(
        self,
        diagonals: Array,
        products: Callable[[Array], Product],
        invert: Callable[[Array], Inverse],
        steps: int,
        typical: Array | None = None,
    ) -> None:
        self._typical = typical
        self._diagonals = diagonals
        self._products = products
        self._invert = invert
        self._steps = steps
        self._reference: tuple[Array, Inverse] | None = None

    def solve(self, weights: Array, loads: Array) -> Array:
        """A solution for each row; NaN where the iteration did not converge."""
        solutions = np.full(loads.shape, np.nan)
        if self._steps and self._reference is None:
            typical = np.median(weights, axis=0) if self._typical is None else self._typical
            try:
                self._reference = typical @ self._diagonals, self._invert(typical)
            except LinAlgError:
                self._steps = 0
        if not self._steps or self._reference is None:
            return solutions
        (diagonal, inverse), product = self._reference, self._products(weights)
        scales = np.sqrt(diagonal / (weights @ self._diagonals))
        rows: Indices = np.arange(len(loads))
        states: Array = np.zeros(loads.shape)
        residuals = loads.copy()
        directions = scales * inverse(scales * residuals)
        energies = first = _dots(residuals, directions)
        for _ in range(self._steps):
            done = energies <= _ENERGY_ERROR**2 * first
            if done.any():
                solutions[rows[done]] = states[done]
                rows, states, residuals = rows[~done], states[~done], residuals[~done]
                directions, scales = directions[~done], scales[~done]
                energies, first = energies[~done], first[~done]
                if not len(rows):
                    break
            images = product(directions, rows)
            lengths = (energies / _dots(directions, images))[:, None]
            states += lengths * directions
            residuals -= lengths * images
            smoothed = inverse(scales * residuals)
            smoothed *= scales
            before, energies = energies, _dots(residuals, smoothed)
            directions *= (energies / before)[:, None]
            directions += smoothed
        if 2 * len(rows) > len(loads):
            self._steps = 0  # these systems differ too much to share a factorization
        return solutions


def by_iteration(matrix: Sparse) -> Inverse | None:
    """The inverse of a matrix that is definite and, like a mass matrix, near its diagonal; else None.

    Conjugate gradients then need a few dozen steps and no factor. A random load is the trial: it
    has a part along every eigenvector, so it would meet any that is not positive.
    """
    diagonal = matrix.diagonal()

    def solve(load: Array, steps: int) -> Array | None:
        state, residual = np.zeros(len(load)), load.copy()
        direction = residual / diagonal
        energy = first = residual @ direction
        for _ in range(steps):
            if energy <= _ENERGY_ERROR**2 * first:
                return state
            image = matrix @ direction
            if not (curvature := direction @ image) > 0:
                break
            state += energy / curvature * direction
            residual -= energy / curvature * image
            smoothed = residual / diagonal
            before, energy = energy, residual @ smoothed
            direction = smoothed + energy / before * direction
        return None

    def inverse(loads: Array) -> Array:
        found = [solve(load, 3 * _NEAR_DIAGONAL) for load in loads]
        if any(each is None for each in found):
            raise LinAlgError("conjugate gradients do not converge")
        return np.array(found).reshape(loads.shape)

    if not (diagonal > 0).all():
        return None
    trial = np.random.default_rng(0).normal(size=len(diagonal)) * np.sqrt(diagonal)
    return None if solve(trial, _NEAR_DIAGONAL) is None else inverse


def block_products(blocks: Sequence[tuple[Indices, Array]]) -> Callable[[Array], Product]:
    """For terms that are each one dense symmetric block, on the given unknowns."""

    def products(weights: Array) -> Product:
        def product(vectors: Array, rows: Indices) -> Array:
            columns = np.ascontiguousarray(vectors.T)
            images = np.zeros(columns.shape)
            for (places, block), weight in zip(blocks, weights[rows].T, strict=True):
                images[places] += block @ (columns[places] * weight)
            return np.ascontiguousarray(images.T)

        return product

    return products


def sparse_products(assemble: Callable[[Array], Sparse]) -> Callable[[Array], Product]:
    """For sparse terms, which `assemble` sums for one row of weights."""

    def products(weights: Array) -> Product:
        matrices = [assemble(row) for row in weights]
        return lambda vectors, rows: np.array(
            [matrices[row] @ vector for row, vector in zip(rows, vectors, strict=True)]
        )

    return products


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", left, right))
