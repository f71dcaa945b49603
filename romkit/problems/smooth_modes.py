"""The tutorial's diffusion problem with smooth ψᵢ that overlap, so that nothing condenses."""

import numpy as np

from romkit.errors import require_count
from romkit.inputs.arrays import Array, require_memory, row_norms
from romkit.inputs.choices import Backend, ProductName
from romkit.parametric.parameters import ParameterSpace, numbered
from romkit.problems.affine import AffineProblem
from romkit.problems.unit_box import UnitBox


def smooth_modes(
    resolution: int = 48, *, modes: int = 8, product: ProductName = "h1", backend: Backend = "auto"
) -> AffineProblem:
    """a = Σ θᵢ ψᵢ with θᵢ in [1, 10], where the ψᵢ are Gaussians of width ¼ around a circle."""
    require_count("The number of modes", modes)
    require_memory(modes * min(resolution, 1e50) ** 2, 200, f"Assembling {modes:,} modes")
    box, names = UnitBox(2, resolution, 1, backend), numbered(modes)
    terms = zip(names, map(box.stiffness, gaussians(box.mesh.centroids, modes)), strict=True)
    parameters = ParameterSpace.of(dict.fromkeys(names, (1, 10)))
    return box.problem("smooth_modes", parameters, box.product(product), terms)


def gaussians(points: Array, modes: int) -> Array:
    """The ψᵢ at these points, (modes, points)."""
    angles = 2 * np.pi * np.arange(modes) / modes
    centres = 0.5 + 0.35 * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.exp(-8 * row_norms(points - centres[:, None]) ** 2)
