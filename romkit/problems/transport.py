"""Moving fronts, on which linear spaces converge slowly. Each is known in closed form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.errors import require_count
from romkit.inputs.arrays import Array, require_memory
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.base import SOLVER_MEMORY, Problem, Solver
from romkit.space.product import InnerProduct

_HUMP_START = 0.15  # where the mass of Burgers' hump lies at t = 0
_MESH_BYTES = 500  # times the dimension cubed: the memory allowed for each vertex


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosedForm(Problem):
    """A problem with a known solution: `formula` maps the vertices and θ (k, p) to states."""

    formula: Callable[[Array, Array], Array] = field(repr=False)

    def solver(self, queries: int = 1, memory: int = SOLVER_MEMORY) -> Solver:
        assert self.geometry is not None and self.geometry.mesh is not None
        return partial(self.formula, self.geometry.mesh.vertices)

    def definition(self) -> object:
        return None  # the name decides the formula


def transport(resolution: int = 1000) -> Problem:
    """Linear transport of a step: u(θ) = 1 on [0, θ] and 0 beyond, in L²(0, 1).

    This is the solution at t = 1 of uₜ + θ uₓ = 0, from a step at x = 0. Linear spaces approximate
    it slowly. A state holds the exact average over each cell.

    Parameters
    ----------
    resolution : int
        The number N of equal cells in (0, 1).

    Returns
    -------
    Problem
        With the one parameter theta in [0, 1].

    Raises
    ------
    InputError
        If the resolution is below 2, or too fine for the memory.

    References
    ----------
    O. Mula and A. Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.3.1: why nonlinear reduction is needed.

    Examples
    --------
    >>> import romkit
    >>> romkit.transport(5).solve([0.5])
    array([1. , 1. , 0.5, 0. , 0. ])
    """
    return _on_cells("transport", {"theta": (0, 1)}, resolution, _step)


def burgers(resolution: int = 1000) -> Problem:
    """Burgers' equation uₜ + u uₓ = ν uₓₓ on the line: a hump with a shock, in L²(0, 1).

    It starts from the point mass `amplitude` at x = 0.15. A state holds the exact average over each
    cell of (0, 1), from the Cole–Hopf transformation.

    Parameters
    ----------
    resolution : int
        The number N of equal cells in (0, 1).

    Returns
    -------
    Problem
        With the parameters amplitude in [0.1, 0.3], viscosity in [0.0005, 0.005] and time in
        [0.2, 1]. The time is a parameter, so a solve gives one state.

    Raises
    ------
    InputError
        If the resolution is below 2, or too fine for the memory.

    Examples
    --------
    The mass is conserved.

    >>> import romkit
    >>> state = romkit.burgers(100).solve({"amplitude": 0.2, "viscosity": 0.001, "time": 0.5})
    >>> print(state.mean().round(6))
    0.2
    """
    ranges = {"amplitude": (0.1, 0.3), "viscosity": (5e-4, 5e-3), "time": (0.2, 1.0)}
    return _on_cells("burgers", ranges, resolution, _hump)


def bump(resolution: int = 64) -> Problem:
    """A Gaussian that is carried by (dx, dy) from the centre of the unit square, in L².

    u = exp(−|x − (½ + dx, ½ + dy)|² / (2 width²)). A state holds its values at the mesh's vertices.

    Parameters
    ----------
    resolution : int
        The cells along a side of the mesh, so that N = (resolution + 1)².

    Returns
    -------
    Problem
        With the parameters dx and dy in [−0.25, 0.25], and width in [0.05, 0.08].

    Raises
    ------
    InputError
        If the resolution is below 2, or too fine for the memory.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.bump(8)
    >>> state = problem.solve([0.25, 0, 0.05])
    >>> problem.geometry.coordinates[state.argmax()].tolist()
    [0.75, 0.5]
    """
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
    scaled = (edges[:, 0] - _HUMP_START) / np.sqrt(2 * viscosity * time)
    log_phi = np.logaddexp(log_ndtr(scaled), amplitude / (2 * viscosity) + log_ndtr(-scaled))
    averages = -2 * viscosity * np.diff(log_phi) / np.diff(edges[:, 0])
    return np.asarray(np.maximum(averages, 0.0))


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
    require_memory(resolution**dim, _MESH_BYTES * dim**3, "So fine a mesh")
    return Mesh.unit_box([resolution] * dim)
