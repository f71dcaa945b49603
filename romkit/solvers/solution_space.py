"""The span of earlier solutions.

Where a solution depends smoothly on a few parameters, some hundreds of vectors hold all of them
closely, whether or not the operator is symmetric or definite. Each factorization gives several such
vectors for little more: the solution's derivatives with respect to the weights of the terms.
"""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from romkit.inputs.arrays import Array, GrowingRows, Indices, Sparse, row_norms
from romkit.solvers.factorization import Inverse
from romkit.space.orthonormal import span
from romkit.space.product import InnerProduct

_MOST_DERIVATIVES = 20  # from one factorization: about as much work again
_ROUNDING = 1e-15  # of a term's largest entry
_HIGHEST_ORDER = 7  # higher ones are all but parallel


class SolutionSpace:
    """Orthonormal rows, on which the terms A_q are projected.

    directions: the terms along whose weights the solution is differentiated.
    capacity: the most rows.
    """

    def __init__(self, terms: Sequence[Sparse], directions: Sequence[int], capacity: int) -> None:
        self._terms, self._directions, self._capacity = terms, directions, capacity
        self._product = InnerProduct.euclidean(terms[0].shape[0])
        self._signs = list(map(_symmetry, terms))
        self._basis = GrowingRows(self._product.dim)
        self._matrices = np.empty((len(terms), 0, 0))

    def __len__(self) -> int:
        return len(self._basis.rows)

    @property
    def is_full(self) -> bool:
        return len(self) >= self._capacity

    def inverses(self, weights: Array) -> Callable[[Array, Indices], Array]:
        """The Galerkin solutions for some loads, each with the row of these weights that is named."""
        basis = self._basis.rows
        factors = [dgetrf(np.tensordot(row, self._matrices, 1))[:2] for row in weights]

        def solve(loads: Array, rows: Indices) -> Array:
            pairs = zip(rows, loads @ basis.T, strict=True)
            return np.array([dgetrs(*factors[row], load)[0] for row, load in pairs]) @ basis

        return solve

    def around(self, solution: Array, inverse: Inverse) -> Array:
        """A solution and its derivatives as unit rows, given the inverse of its own operator."""
        vectors = np.vstack([solution, *self._derivatives(solution, inverse)])
        norms = row_norms(vectors)
        is_sound = (norms > 0) & np.isfinite(norms)
        return np.asarray(vectors[is_sound] / norms[is_sound, None])

    def extend(self, vectors: Array) -> None:
        """Add these vectors. Many cost little more than one: the time goes into reading the basis."""
        old = len(self)
        new = span(self._product, vectors, self._basis.rows)
        self._basis.append(new[: self._capacity - old])
        rows = self._basis.rows
        columns = np.ascontiguousarray(rows[old:].T)
        self._matrices = np.pad(self._matrices, [(0, 0), *[(0, len(rows) - old)] * 2])
        images = np.hsplit(
            rows @ np.hstack([term @ columns for term in self._terms]), len(self._terms)
        )
        for matrix, term, sign, image in zip(
            self._matrices, self._terms, self._signs, images, strict=True
        ):
            matrix[:, old:] = image
            matrix[old:, :old] = (sign * image[:old] if sign else rows[:old] @ (term.T @ columns)).T

    def _derivatives(self, solution: Array, inverse: Inverse) -> list[Array]:
        """Up to their signs, the Taylor coefficients u_α = −A⁻¹ Σ_q A_q u_{α − q}, order by order."""
        found = []
        count = len(self._directions)
        latest: dict[tuple[int, ...], Array] = {(): solution}
        for order in range(1, _HIGHEST_ORDER + 1):
            if not 1 < comb(count + order, order) <= _MOST_DERIVATIVES:
                break
            loads: dict[tuple[int, ...], Array] = {}
            for index, vector in latest.items():
                for q in self._directions:
                    higher = tuple(sorted((*index, q)))
                    loads[higher] = loads.get(higher, 0) + self._terms[q] @ vector
            found.append(inverse(np.array(list(loads.values()))))
            latest = dict(zip(loads, found[-1], strict=True))
        return found


def _symmetry(term: Sparse) -> int:
    """1 if it is symmetric, −1 if it is skew, and else 0."""
    largest = abs(term).max()
    return next(
        (sign for sign in (1, -1) if abs(term - sign * term.T).max() <= _ROUNDING * largest), 0
    )
