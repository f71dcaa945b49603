"""Implicit Euler for M u′ + A(θ)u = f(θ), from u = 0."""

import numpy as np

from romkit.affine import AffineSum
from romkit.arrays import Array, Sparse, row_norms
from romkit.errors import SolveError
from romkit.solvers.direct import DirectSolver
from romkit.solvers.factorization import is_symmetric
from romkit.solvers.residuals import RELATIVE_RESIDUAL


class ImplicitEuler:
    """Maps parameters (k, p) to trajectories (k, steps, N), with one factorization for each.

    inertia: M / Δt.
    """

    def __init__(self, operator: AffineSum, load: AffineSum, inertia: Sparse, steps: int) -> None:
        self._operator, self._load, self._inertia, self._steps = operator, load, inertia, steps
        terms = [*operator.terms, inertia]
        self._direct = DirectSolver(terms, all(map(is_symmetric, terms)))

    def __call__(self, parameters: Array) -> Array:
        return np.array([self._trajectory(theta) for theta in parameters])

    def _trajectory(self, theta: Array) -> Array:
        weights, load = self._operator.weights(theta[None])[0], self._load.at(theta)
        inverse = self._direct.inverse(np.append(weights, 1.0))
        states = np.zeros((self._steps + 1, len(load)))
        for step in range(self._steps):
            states[step + 1] = inverse((load + self._inertia @ states[step])[None])
        images = self._operator.combine(weights) @ states[1:].T
        images += self._inertia @ np.diff(states, axis=0).T
        if not row_norms(images.T - load).max() <= RELATIVE_RESIDUAL**2 * row_norms(load):
            raise SolveError("The residual of a time step is too large.")
        return states[1:]
