"""The tutorial's diffusion problem with smooth ψᵢ, whose overlap rules out static condensation."""

from __future__ import annotations

import numpy as np

from romkit.errors import require_count
from romkit.inputs.arrays import Array, require_memory, row_norms
from romkit.inputs.choices import Backend, ProductName
from romkit.parametric.parameters import ParameterSpace, numbered
from romkit.problems.affine import AffineProblem
from romkit.problems.unit_box import RESOLUTION_CAP, UnitBox

_RADIUS = 0.35  # of the circle on which the Gaussians are centred
_WIDTH = 0.25  # their standard deviation
_BYTES_PER_NODE = 200  # the memory allowed for each mode's stiffness matrix


def smooth_modes(
    resolution: int = 48, *, modes: int = 8, product: ProductName = "h1", backend: Backend = "auto"
) -> AffineProblem:
    """Diffusion whose conductivity is a sum of smooth functions: a = Σ θᵢ ψᵢ, with θᵢ in [1, 10].

    −∇·(a∇u) = 1 on the unit square, and u = 0 on the boundary. The ψᵢ are Gaussians of width ¼,
    evenly spaced around a circle of radius 0.35, and taken at the centroid of each cell.

    Parameters
    ----------
    resolution : int
        The cells along a side of the mesh, which has linear elements.
    modes : int
        The number p of the ψᵢ, and so of the parameters.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}
        The inner product of V: that of H¹, the same with lengths in units of the domain's extent,
        the H¹ seminorm, or L².
    backend : {"auto", "firedrake", "skfem"}
        The finite-element library that assembles. "auto" takes Firedrake if it is installed.

    Returns
    -------
    AffineProblem
        With the parameters theta1, theta2, … and the output "mean".

    Raises
    ------
    InputError
        If there is no mode, the resolution is below 2, or the matrices would not fit in memory.

    References
    ----------
    O. Mula and A. Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2: the guiding example.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.smooth_modes(6, modes=3, backend="skfem")
    >>> problem.parameters.names
    ('theta1', 'theta2', 'theta3')
    >>> problem.solve([1, 5, 10]).shape
    (25,)
    """
    require_count("The number of modes", modes)
    nodes = min(resolution, RESOLUTION_CAP) ** 2
    require_memory(modes * nodes, _BYTES_PER_NODE, f"Assembling {modes:,} modes")
    box = UnitBox(2, resolution, 1, backend)
    names = numbered(modes)
    stiffness = map(box.stiffness, gaussians(box.mesh.centroids, modes))
    terms = zip(names, stiffness, strict=True)
    parameters = ParameterSpace.of(dict.fromkeys(names, (1, 10)))
    return box.problem("smooth_modes", parameters, box.product(product), terms)


def gaussians(points: Array, modes: int) -> Array:
    """The ψᵢ at these points, (modes, points)."""
    angles = 2 * np.pi * np.arange(modes) / modes
    centres = 0.5 + _RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    distances = row_norms(points - centres[:, None])
    return np.exp(-(distances**2) / (2 * _WIDTH**2))
