"""A whole linear trajectory from a few solves.

With S = rate · M + share · A, every state lies in the span of S⁻¹f, (S⁻¹M) S⁻¹f, … That span converges
long before the steps end, since S⁻¹M damps all but the slow modes. The equation is projected on it
and stepped there, which costs nothing. The outcome is only a proposal: each step is still checked.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from romkit.arrays import Array, GrowingRows, Sparse, row_norms
from romkit.equations.clock import Clock
from romkit.equations.stepping import march
from romkit.solvers.factorization import Inverse

_SOLVES_SHARE = 0.6  # of the steps: with more solves than that, nothing is gained
_MOST_VECTORS = 200
_CONVERGED = 1e-15  # the part of a state along the latest vectors
_DEPENDENT = 1e-14
_LOOK_EVERY = 3  # rounds


def proposed_trajectory(
    clock: Clock, mass: Sparse, system: Sparse, inverse: Inverse, weights: Array, loads: Array
) -> Array | None:
    """The states (T, N) from a start at zero; None if that takes too many solves.

    system, inverse: S, at the rate of the last step.
    weights, loads: the load of each step is a row of `weights @ loads`.
    """
    most = min(int(_SOLVES_SHARE * clock.steps), _MOST_VECTORS)
    sizes = row_norms(loads)
    series, sigma, mixtures = np.linalg.svd(weights * sizes, full_matrices=False)
    rank = int(np.count_nonzero(sigma > _CONVERGED * sigma.max(initial=0.0)))
    if not 0 < _LOOK_EVERY * rank <= most:
        return None
    shapes = (mixtures[:rank] / np.where(sizes > 0, sizes, 1.0)) @ loads
    space, latest = _Space(mass, system), shapes
    for turn in range(1, most + 1):
        new = space.extend(inverse(latest))
        latest = space.inertias.rows[len(space) - new :]
        is_last = not new or len(space) + new > most
        if len(space) and (is_last or turn % _LOOK_EVERY == 0):
            try:
                states = space.trajectory(clock, (series * sigma)[:, :rank], shapes)
            except LinAlgError:
                return None
            if (row_norms(states[:, len(space) - new :]) <= _CONVERGED * row_norms(states)).all():
                return np.asarray(states @ space.basis.rows)
        if is_last:
            break
    return None


class _Space:
    """Orthonormal rows, with their images under M and S."""

    def __init__(self, mass: Sparse, system: Sparse) -> None:
        self._mass, self._system = mass, system
        self.basis, self.inertias, self._images = (GrowingRows(mass.shape[0]) for _ in range(3))

    def __len__(self) -> int:
        return len(self.basis.rows)

    def extend(self, vectors: Array) -> int:
        """Add those that are independent, and tell how many."""
        before = len(self)
        for vector in vectors:
            size = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (self.basis.rows @ vector) @ self.basis.rows
            if (left := np.linalg.norm(vector)) > _DEPENDENT * size:
                self.basis.append((unit := vector / left)[None])
                self.inertias.append((self._mass @ unit)[None])
                self._images.append((self._system @ unit)[None])
        return len(self) - before

    def trajectory(self, clock: Clock, series: Array, shapes: Array) -> Array:
        """The coordinates at each step."""
        basis = self.basis.rows
        mass, system = basis @ self.inertias.rows.T, basis @ self._images.rows.T
        operator = (system - clock.rates[-1, 0] * mass) / clock.share
        dynamics = _Projected(mass, operator, series @ (shapes @ basis.T))
        return np.asarray(march(clock, dynamics, np.zeros((1, len(basis))))[0])


@dataclass(frozen=True, eq=False)
class _Projected:
    mass: Array
    operator: Array
    loads: Array

    def load(self, step: int) -> Array:
        return self.loads[None, step - 1]

    def inertia(self, states: Array) -> Array:
        return states @ self.mass.T

    def force(self, step: int, states: Array) -> Array:
        return states @ self.operator.T

    def solve(self, step: int, rate: float, share: float, right: Array, guess: Array) -> Array:
        return np.asarray(np.linalg.solve(rate * self.mass + share * self.operator, right.T).T)
