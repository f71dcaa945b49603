"""Few points with positive weights that integrate some functions as all the points do.

This is the non-negative least squares of Lawson and Hanson, stopped as soon as it meets a tolerance,
as in energy-conserving sampling (Farhat, Avery, Chapman and Cortial, 2014). Its matrix is never
formed: each of its columns is a sum of a few outer products.
"""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy.linalg import qr_delete, solve_triangular

from romkit.inputs.arrays import Array, Indices

_INDEPENDENT = 1e-13  # of a column's norm: what must be left of it beside the chosen ones
_FIRST_CAPACITY = 64  # columns of Q that are allocated at first; they double when full
_STEPS_PER_EQUATION = 3  # bounds the number of points that one `refine` tries
_LEAST_SCORE = 1e-10  # the least cosine between the residual and a column that is worth adding
_TINY = 1e-300  # guards a division against zero


class Cubature:
    """Seeks w ≥ 0 with Σ_q w_q Σ_a fluxes[k, a, q] · tests[i, a, q] ≈ targets[k, i].

    The points come in groups, one for each integral, each with its own `fluxes` and `tests`.
    """

    def __init__(self, fluxes: Sequence[Array], tests: Sequence[Array], targets: Array) -> None:
        self._groups = list(zip(fluxes, tests, strict=True))
        self._starts = np.cumsum([0, *(each.shape[2] for each in fluxes)])
        self._target = targets.ravel()
        self._shape = targets.shape
        squares = [
            np.einsum("abq,abq->q", *(np.einsum("kaq,kbq->abq", each, each) for each in group))
            for group in self._groups
        ]
        self._norms = np.sqrt(np.maximum(np.concatenate(squares), 0.0))
        self._is_candidate = self._norms > 0
        self._chosen: list[int] = []
        self._weights = np.empty(0)
        # Q and R of the QR factorization of the chosen points' columns.
        self._basis = np.empty((len(self._target), _FIRST_CAPACITY), order="F")
        self._triangle = np.empty((0, 0))
        self._residual = self._target.copy()

    def refine(self, tolerance: float) -> bool:
        """Add points until the residual's norm is within the tolerance, and say whether it is."""
        for _ in range(_STEPS_PER_EQUATION * len(self._target)):
            size = norm(self._residual)
            if size <= tolerance or len(self._chosen) == len(self._target):
                return True
            scores = np.where(
                self._is_candidate, self._correlations() / np.maximum(self._norms, _TINY), 0
            )
            if not scores.max() > _LEAST_SCORE * size:
                break
            self._add(int(scores.argmax()))
        return False

    def rules(self) -> list[tuple[Indices, Array]]:
        """For each group, its points that were chosen, and their weights."""
        chosen = np.array(self._chosen, dtype=np.intp)
        owners = np.searchsorted(self._starts, chosen, side="right") - 1
        return [
            (chosen[owners == group] - start, self._weights[owners == group])
            for group, start in enumerate(self._starts[:-1])
        ]

    def _correlations(self) -> Array:
        """The inner product of the residual with each point's column."""
        residual = self._residual.reshape(self._shape)
        parts = []
        for fluxes, tests in self._groups:
            mixed = (residual.T @ fluxes.reshape(len(fluxes), -1)).reshape(tests.shape)
            parts.append(np.einsum("iaq,iaq->q", mixed, tests))
        return np.concatenate(parts)

    def _add(self, point: int) -> None:
        """Choose a point, unless its column depends on those of the chosen ones."""
        self._is_candidate[point] = False
        group = int(np.searchsorted(self._starts, point, side="right")) - 1
        fluxes, tests = (each[..., point - self._starts[group]] for each in self._groups[group])
        column = (fluxes @ tests.T).ravel()
        count = len(self._chosen)
        basis = self._basis[:, :count]
        overlaps = np.zeros(count)
        for _ in range(2):  # Gram–Schmidt, repeated to keep Q orthonormal
            coordinates = column @ basis
            column = column - basis @ coordinates
            overlaps += coordinates
        if (length := norm(column)) <= _INDEPENDENT * self._norms[point]:
            return
        if count == self._basis.shape[1]:
            self._basis = np.asfortranarray(np.hstack([self._basis, self._basis]))
        self._basis[:, count] = column / length
        self._triangle = np.pad(self._triangle, (0, 1))
        self._triangle[:, count] = [*overlaps, length]
        self._chosen.append(point)
        self._weights = np.append(self._weights, 0.0)
        self._update_weights(point)

    def _update_weights(self, newest: int) -> None:
        """Move towards the least-squares weights, and drop each point whose weight meets zero."""
        while True:
            basis = self._basis[:, : len(self._chosen)]
            coordinates = self._target @ basis
            unconstrained = (
                solve_triangular(self._triangle, coordinates, check_finite=False)
                if len(coordinates)
                else coordinates
            )
            if (unconstrained > 0).all():
                self._weights = unconstrained
                self._residual = self._target - basis @ coordinates
                return
            gaps = np.maximum(self._weights - unconstrained, _TINY)
            step_to_zero = np.divide(
                self._weights, gaps, out=np.full(len(gaps), np.inf), where=unconstrained <= 0
            )
            leaving = int(step_to_zero.argmin())
            self._weights = np.delete(
                self._weights + step_to_zero[leaving] * (unconstrained - self._weights), leaving
            )
            point = self._chosen.pop(leaving)
            count = len(self._chosen)
            self._is_candidate[point] = point != newest  # which would only come and go again
            if count:
                basis, triangle = qr_delete(basis, self._triangle, leaving, 1, "col", True, False)
                self._basis[:, :count], self._triangle = basis[:, :count], triangle[:count]
            else:
                self._triangle = np.empty((0, 0))
