"""The distance from a state to the solution manifold, measured by the PDE's residual.

Cohen, Dahmen, Mula and Nichols (2022): S(u) = min over θ of ‖f(θ) − A(θ)u‖_V′ is equivalent to that
distance, and needs no solve.
"""

from dataclasses import dataclass

import numpy as np

from romkit.arrays import Array, Indices
from romkit.expressions import Expression, evaluate
from romkit.learning.least_squares import least_squares
from romkit.parameters import ParameterSpace


@dataclass(frozen=True, eq=False)
class ManifoldDistance:
    """`load_parts` (R, d) and `frame_parts` (z, Q, d) are the representers of the f_r and the A_q zᵢ."""

    box: ParameterSpace
    coefficients: tuple[Expression, ...]  # the load's, then the operator's
    load_parts: Array
    frame_parts: Array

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
        return least_squares(residual, start, tolerance=1e-3)[1].reshape(coordinates.shape[:-1])
