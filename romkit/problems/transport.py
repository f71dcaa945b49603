"""Moving fronts, on which linear spaces converge slowly. They need no finite-element library."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from romkit.arrays import Array, require_memory
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.mesh import Mesh
from romkit.parameters import ParameterSpace
from romkit.problems.base import Problem, Solver
from romkit.product import InnerProduct


@dataclass(frozen=True, eq=False, kw_only=True)
class Transport(Problem):
    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        return self._cell_averages

    def definition(self) -> object:
        return None

    def _cell_averages(self, parameters: Array) -> Array:
        return np.asarray(np.clip(parameters * self.dim - np.arange(self.dim), 0.0, 1.0))


def transport(resolution: int = 1000) -> Problem:
    """The steps u(θ) = 1 on [0, θ] for θ in [0, 1], as exact cell averages, in L²(0, 1)."""
    geometry, product = _cells(resolution)
    parameters = ParameterSpace.of({"theta": (0, 1)})
    return Transport(name="transport", parameters=parameters, product=product, geometry=geometry)


def _cells(resolution: int) -> tuple[Geometry, InnerProduct]:
    """Piecewise constants on the unit interval, with their L² product."""
    if resolution < 2:
        raise InputError(f"The resolution must be at least 2, not {resolution}.")
    require_memory(resolution, 500, "So fine a mesh")
    mass = sparse.eye_array(resolution, format="csr") / resolution
    return Geometry.lagrange(Mesh.unit_box([resolution]), 0), InnerProduct(mass, "l2")
