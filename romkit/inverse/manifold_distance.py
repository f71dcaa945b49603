"""The distance from a state to the solution manifold, measured by the PDE's residual.

Cohen, Dahmen, Mula and Nichols (2022): S(u) = min over θ of ‖f(θ) − A(θ)u‖_V′ is equivalent to that
distance, and needs no solve.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Indices, row_norms
from romkit.learning.least_squares import least_squares
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.reductor import Reductor
from romkit.parametric.expressions import Expression, evaluate
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.affine import EquationProblem
from romkit.space.product import InnerProduct

_SAMPLES = 500  # parameters from which a search starts
_TOLERANCE = 1e-3  # a search ends when a step changes its residual by less than this share


@dataclass(frozen=True, eq=False)
class ManifoldDistance:
    """`load_parts` (R, d) and `frame_parts` (z, Q, d) are the representers of the f_r and the A_q zᵢ."""

    box: ParameterSpace
    coefficients: tuple[Expression, ...]  # the load's, then the operator's
    load_parts: Array
    frame_parts: Array

    @classmethod
    def of(cls, problem: EquationProblem, frame: Array) -> Self:
        reductor = Reductor(problem, bounds=False, stabilized=False)
        reductor.extend(frame)
        system = reductor.affine_system()
        parts = np.tensordot(reductor.space.coordinates(frame), system.mode_parts, 1)
        coefficients = system.load_coefficients + system.coefficients
        return cls(problem.parameters, coefficients, system.load_parts, parts)

    def __call__(self, coordinates: Array) -> Array:
        """S of the states with these coordinates (…, z) in the frame."""
        box = self.box.for_search()
        flat = coordinates.reshape(-1, coordinates.shape[-1])
        images = np.tensordot(flat, self.frame_parts, 1)
        loads = np.broadcast_to(self.load_parts, (len(flat), *self.load_parts.shape))
        triangles = np.linalg.qr(np.concatenate([loads, -images], axis=1).mT, mode="r")

        def residual(unit: Array, rows: Indices) -> Array:
            weights = evaluate(self.coefficients, box.from_unit(unit))
            return np.asarray(np.einsum("kij,kj->ki", triangles[rows], weights))

        start = np.full((len(flat), self.box.dim), 0.5)
        return least_squares(residual, start, tolerance=_TOLERANCE)[1].reshape(
            coordinates.shape[:-1]
        )


@dataclass(frozen=True, eq=False)
class ModelDistance:
    """Where the residual is not affine, the distance to a reduced solution stands in for it.

    model: one whose states are coordinates in the frame.
    observed: an orthonormal basis of what the sensors see of that frame.
    samples, states: some parameters, and the model's states at them.
    """

    model: GalerkinModel
    observed: Array
    samples: Array
    states: Array

    @classmethod
    def of(cls, model: GalerkinModel, frame: Array, observation: Array) -> Self:
        modes = model.product.inner(model.modes, frame)
        in_frame = replace(
            model, modes=modes, product=InnerProduct.euclidean(len(frame)), geometry=None
        )
        samples = model.parameters.for_search().sample(_SAMPLES)
        states = in_frame.decode(in_frame.evaluate(samples).coordinates)
        is_solved = np.isfinite(states).all(axis=1)
        return cls(
            in_frame, np.linalg.qr(observation.T)[0].T, samples[is_solved], states[is_solved]
        )

    def __call__(self, candidates: Array) -> Array:
        """The distance of each estimate (k, cells, z) from the reduced solution that fits its readings."""
        box = self.model.parameters.for_search()
        model = self.model
        observations = np.median(candidates, axis=1) @ self.observed.T
        sampled = self.states @ self.observed.T

        def states(unit: Array) -> Array:
            return model.decode(model.evaluate(box.from_unit(unit)).coordinates)

        def residual(unit: Array, rows: Indices) -> Array:
            return np.asarray(states(unit) @ self.observed.T - observations[rows])

        nearest = (observations @ sampled.T - np.square(sampled).sum(axis=1) / 2).argmax(axis=1)
        best = least_squares(residual, box.to_unit(self.samples[nearest]), tolerance=_TOLERANCE)[0]
        return row_norms(candidates - states(best)[:, None])
