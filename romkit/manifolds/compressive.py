"""Nonlinear compressive reduced bases (Cohen, Farhat, Somacal and Maday, 2023).

u ≈ Σ_{i ≤ n} wᵢ vᵢ + Σ_{i > n} ψᵢ(w₁, …, wₙ) vᵢ, with the ψᵢ learned.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romkit.inputs.arrays import Array, root_mean_square
from romkit.inputs.choices import Leading, Learner
from romkit.learning.forest import Forest
from romkit.learning.network import Network
from romkit.learning.polynomial import Polynomial
from romkit.learning.regression import Regression
from romkit.linear.reduced import ReducedSystem
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.training import Training
from romkit.parametric.runs import folds

_FOLDS = 5
_LEAST_SCALE = 1e-12  # of the largest coordinate, so that a constant one can be scaled too


@dataclass(frozen=True, eq=False, kw_only=True)
class CompressiveModel(NonlinearModel):
    """`trailing` is ψ, of the leading coordinates once centred and scaled.

    With a `system`, `regression` starts from its Galerkin solution and not from θ. Galerkin
    coordinates miss the projection's by the linear error, which ψ would otherwise inherit.
    """

    modes: Array = field(repr=False)
    centre: Array = field(repr=False)
    scale: Array = field(repr=False)
    trailing: Regression | Polynomial | Network | Forest | None = field(repr=False)
    system: ReducedSystem | None = field(repr=False)

    def _decode(self, codes: Array) -> Array:
        learned = [self.trailing((codes - self.centre) / self.scale)] if self.trailing else []
        return np.hstack([codes, *learned]) @ self.modes

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        return self.product.inner(states, self.modes[: self.size])

    def _codes_at(self, parameters: Array) -> Array:
        if self.system is None:
            return super()._codes_at(parameters)
        return super()._codes_at(self.system.solve(parameters, self.size)[0][:, 0])


def why_unsuitable(
    training: Training, *, leading: str = "regression", **options: object
) -> str | None:
    if leading == "galerkin" and training.equation is None:
        return "leading=galerkin needs a steady affine problem with zero Dirichlet values"
    return None


def fit(
    training: Training,
    n: int,
    *,
    learner: Learner = "kernel",
    leading: Leading = "regression",
) -> CompressiveModel | None:
    """`leading` says where predictions get w₁, …, wₙ from; `encode` gets them by projection."""
    if n > len(training.basis):
        return None
    first, rest = np.hsplit(training.coordinates, [n])
    centre = first.mean(axis=0)
    rows = training.sample
    scale = root_mean_square(first - centre, axis=0) + _LEAST_SCALE * np.abs(first).max()
    trailing = None
    if rest.size:
        trailing = _learn(learner, (first[rows] - centre) / scale, rest[rows], training)
    system = training.system if leading == "galerkin" else None
    if system is None:
        regression = training.regress("leading", first)
    else:
        solved = system.solve(training.parameters[rows], n)[0][:, 0]
        regression = _learn("kernel", solved, first[rows], training)
    return CompressiveModel(
        **training.fields(n),
        regression=regression,
        modes=np.asarray(training.basis.modes),
        centre=centre,
        scale=scale,
        trailing=trailing,
        system=system,
    )


def _learn(learner: Learner, inputs: Array, targets: Array, training: Training) -> Any:
    """A map between the coordinates of the training's sample."""
    runs = training.runs[training.sample]
    seed = training.seed
    if learner == "kernel":
        return Regression.radial(inputs, targets, folds(runs, _FOLDS, seed), for_whole_cube=False)
    if learner == "polynomial":
        return Polynomial.fit(inputs, targets, runs, seed)
    return (Network if learner == "network" else Forest).fit(inputs, targets, seed)
