"""Moving fronts, on which linear spaces converge slowly. Each is known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.errors import require_count
from romkit.inputs.arrays import Array, require_memory
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.base import Problem, Solver
from romkit.space.product import InnerProduct


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosedForm(Problem):
    """`formula` maps the mesh's vertices and parameters (k, p) to states."""

    formula: Callable[[Array, Array], Array]

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        assert self.geometry is not None and self.geometry.mesh is not None
        return partial(self.formula, self.geometry.mesh.vertices)

    def definition(self) -> object:
        return None  # its name says it all


def transport(resolution: int = 1000) -> Problem:
    """The steps u(θ) = 1 on [0, θ] for θ in [0, 1], as exact cell averages, in L²(0, 1)."""
    return _on_cells("transport", {"theta": (0, 1)}, resolution, _step)


def burgers(resolution: int = 1000) -> Problem:
    """uₜ + u uₓ = ν uₓₓ on the line, from the mass `amplitude` at x = 0.15, as cell averages on (0, 1)."""
    ranges = {"amplitude": (0.1, 0.3), "viscosity": (5e-4, 5e-3), "time": (0.2, 1.0)}
    return _on_cells("burgers", ranges, resolution, _hump)


def bump(resolution: int = 64) -> Problem:
    """A Gaussian of some `width`, carried by (dx, dy) from the centre of the unit square, in L²."""
    geometry = Geometry.lagrange(_mesh(resolution, 2), 1)
    ranges = {"dx": (-0.25, 0.25), "dy": (-0.25, 0.25), "width": (0.05, 0.08)}
    parameters = ParameterSpace.of(ranges)
    product = InnerProduct(geometry.mass, "l2")
    return ClosedForm(
        name="bump", parameters=parameters, product=product, geometry=geometry, formula=_gaussian
    )


def _step(edges: Array, parameters: Array) -> Array:
    cells = len(edges) - 1
    return np.clip(parameters * cells - np.arange(cells), 0.0, 1.0)


def _hump(edges: Array, parameters: Array) -> Array:
    """Cole and Hopf: u = −2ν (log φ)ₓ, where φ solves the heat equation from a step."""
    from scipy.special import log_ndtr

    amplitude, viscosity, time = parameters.T[..., None]
    scaled = (edges[:, 0] - 0.15) / np.sqrt(2 * viscosity * time)
    log_phi = np.logaddexp(log_ndtr(scaled), amplitude / (2 * viscosity) + log_ndtr(-scaled))
    return np.asarray(np.maximum(-2 * viscosity * np.diff(log_phi) / np.diff(edges[:, 0]), 0.0))


def _gaussian(points: Array, parameters: Array) -> Array:
    dx, dy, width = parameters.T[..., None]
    x, y = points.T - 0.5
    return np.asarray(np.exp(-((x - dx) ** 2 + (y - dy) ** 2) / (2 * width**2)))


def _on_cells(
    name: str,
    ranges: dict[str, tuple[float, float]],
    resolution: int,
    formula: Callable[[Array, Array], Array],
) -> Problem:
    geometry = Geometry.lagrange(_mesh(resolution, 1), 0)
    product = InnerProduct(sparse.eye_array(resolution, format="csr") / resolution, "l2")
    return ClosedForm(
        name=name,
        parameters=ParameterSpace.of(ranges),
        product=product,
        geometry=geometry,
        formula=formula,
    )


def _mesh(resolution: int, dim: int) -> Mesh:
    require_count("The resolution", resolution, least=2)
    require_memory(resolution**dim, 500 * dim**3, "So fine a mesh")
    return Mesh.unit_box([resolution] * dim)
