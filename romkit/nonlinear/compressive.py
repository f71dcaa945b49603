"""Nonlinear compressive reduced bases (Cohen, Farhat, Somacal and Maday, 2023).

u ≈ Σ_{i ≤ n} wᵢ vᵢ + Σ_{i > n} ψᵢ(w₁, …, wₙ) vᵢ, with the ψᵢ learned.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from romkit.arrays import Array, root_mean_square
from romkit.errors import unknown
from romkit.linear.reduced import ReducedSystem
from romkit.nonlinear.base import NonlinearModel, Training
from romkit.nonlinear.learners import Forest, Network, Polynomial
from romkit.regression import RadialRegression

_LEARNERS: dict[str, Any] = {
    "kernel": RadialRegression,
    "polynomial": Polynomial,
    "network": Network,
    "tree": Forest,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CompressiveModel(NonlinearModel):
    """`trailing` is ψ, of the leading coordinates once centred and scaled.

    With a `system`, `regression` starts from its Galerkin solution and not from θ. Galerkin
    coordinates miss the projection's by the linear error, which ψ would otherwise inherit.
    """

    modes: Array
    centre: Array
    scale: Array
    trailing: RadialRegression | Polynomial | Network | Forest | None
    system: ReducedSystem | None

    def decode(self, coordinates: Array) -> Array:
        learned = [self.trailing((coordinates - self.centre) / self.scale)] if self.trailing else []
        return np.hstack([coordinates, *learned]) @ self.modes

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        return self.product.inner(states, self.modes[: self.latent])

    def _codes_at(self, parameters: Array) -> Array:
        return super()._codes_at(
            parameters
            if self.system is None
            else self.system.solve(parameters, self.latent)[0][:, 0]
        )


def obstacle(training: Training, *, leading: str = "regression", **options: object) -> str | None:
    if leading == "galerkin" and not training.has_equation:
        return "leading=galerkin needs a steady affine problem with zero Dirichlet values"
    return None


def fit(
    training: Training,
    n: int,
    *,
    learner: Literal["kernel", "polynomial", "network", "tree"] = "kernel",
    leading: Literal["regression", "galerkin"] = "regression",
) -> CompressiveModel | None:
    """`leading` says where predictions get w₁, …, wₙ from; `encode` gets them by projection."""
    if learner not in _LEARNERS:
        raise unknown("learner", learner, _LEARNERS)
    if n > len(training.basis):
        return None
    first, rest = np.hsplit(training.coordinates, [n])
    centre, rows = first.mean(axis=0), training.sample
    scale = root_mean_square(first - centre, axis=0) + 1e-12 * np.abs(first).max()
    trailing = (
        _LEARNERS[learner].fit((first[rows] - centre) / scale, rest[rows], training.seed)
        if rest.size
        else None
    )
    system = training.system if leading == "galerkin" else None
    regression = training.regress("leading", first)
    if system is not None:
        regression = RadialRegression.fit(
            system.solve(training.parameters[rows], n)[0][:, 0], first[rows], training.seed
        )
    return CompressiveModel(
        **training.fields(n),
        regression=regression,
        modes=training.basis.modes,
        centre=centre,
        scale=scale,
        trailing=trailing,
        system=system,
    )
