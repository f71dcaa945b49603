"""Conjugate gradients for a whole batch of parameters, with one factorization among them.

The preconditioner is the inverse at a reference parameter, rescaled by each system's own diagonal.
The iteration goes on to round-off, so it is as exact as a factorization; where it does not get there
in the steps that a factorization would cost, the factorization is done after all.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from romkit.inputs.arrays import Array, Indices, Sparse
from romkit.solvers.factorization import Inverse

Product: TypeAlias = Callable[[Array, Indices], Array]
"""Maps vectors (k, N), and which systems of the batch they belong to, to their images."""

_ENERGY_ERROR = 1e-15  # the fall of the preconditioned residual's norm at which a row is solved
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
        if self._steps and self._reference is None:
            typical = np.median(weights, axis=0) if self._typical is None else self._typical
            try:
                self._reference = typical @ self._diagonals, self._invert(typical)
            except LinAlgError:
                self._steps = 0
        if not self._steps or self._reference is None:
            return np.full(loads.shape, np.nan)
        diagonal, inverse = self._reference
        scales = np.sqrt(diagonal / (weights @ self._diagonals))

        def precondition(residuals: Array, rows: Indices) -> Array:
            own = scales if len(rows) == len(scales) else scales[rows]
            preconditioned = inverse(own * residuals)
            preconditioned *= own
            return preconditioned

        solutions = conjugate_gradients(self._products(weights), precondition, loads, self._steps)
        if 2 * np.isnan(solutions[:, 0]).sum() > len(loads):
            self._steps = 0  # these systems differ too much to share a factorization
        return solutions


def conjugate_gradients(product: Product, precondition: Product, loads: Array, steps: int) -> Array:
    """A solution for each row, to round-off in the energy.

    It is NaN where that takes more steps, or where the system shows itself not to be definite.
    """
    from scipy.linalg.blas import daxpy

    solutions = np.full(loads.shape, np.nan)
    states = np.zeros(loads.shape)
    rows: Indices = np.arange(len(loads))
    residuals = np.array(loads, dtype=float, order="C")  # BLAS then updates each row in place
    directions = precondition(residuals, rows)
    energies = first = _dots(residuals, directions)
    for _ in range(steps):
        is_open = energies > _ENERGY_ERROR**2 * first
        if not is_open.all():
            is_done = np.abs(energies) <= _ENERGY_ERROR**2 * first
            solutions[rows[is_done]] = states[is_done]
            rows, states, residuals = rows[is_open], states[is_open], residuals[is_open]
            directions, energies, first = directions[is_open], energies[is_open], first[is_open]
            if not len(rows):
                break
        images = product(directions, rows)
        curvatures = _dots(directions, images)
        lengths = energies / np.where(curvatures > 0, curvatures, np.nan)
        for length, state, direction, residual, image in zip(
            lengths, states, directions, residuals, images, strict=True
        ):
            daxpy(direction, state, a=length)
            daxpy(image, residual, a=-length)
        preconditioned = precondition(residuals, rows)
        before = energies
        energies = _dots(residuals, preconditioned)
        directions *= (energies / before)[:, None]
        directions += preconditioned
    return solutions


def by_iteration(matrix: Sparse) -> Inverse | None:
    """The inverse of a matrix that is definite and, like a mass matrix, near its diagonal; else None.

    Conjugate gradients then need a few dozen steps and no factor. A random load is the trial: it
    has a part along every eigenvector, so it would meet any that is not positive.
    """
    diagonal = matrix.diagonal()

    def solve(load: Array, steps: int) -> Array:
        operators = (lambda rows, _: (matrix @ rows[0])[None], lambda rows, _: rows / diagonal)
        return conjugate_gradients(*operators, load[None], steps)

    def inverse(loads: Array) -> Array:
        found = np.vstack([loads[:0], *(solve(load, 3 * _NEAR_DIAGONAL) for load in loads)])
        if np.isnan(found[:, 0]).any():
            raise LinAlgError("conjugate gradients do not converge")
        return found

    if not (diagonal > 0).all():
        return None
    trial = np.random.default_rng(0).normal(size=len(diagonal)) * np.sqrt(diagonal)
    return None if np.isnan(solve(trial, _NEAR_DIAGONAL)[0, 0]) else inverse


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
