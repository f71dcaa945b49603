"""Diffusion whose coefficient is not affine in the parameter."""

from dataclasses import dataclass, replace

import numpy as np

from romkit.equations.terms import Terms
from romkit.errors import InputError
from romkit.fem.points import Points
from romkit.inputs.arrays import Array
from romkit.inputs.choices import Backend, ProductName
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.affine import EquationProblem
from romkit.problems.scalar_forms import ScalarForm
from romkit.problems.unit_box import UnitBox


@dataclass(frozen=True, eq=False, kw_only=True)
class CoefficientProblem(EquationProblem):
    """−∇·(a∇u) = 1 on the unit square, with a ≥ `least` a formula in θ, x and y, taken at centroids."""

    conductivity: Expression
    least: float
    resolution: int
    backend: Backend

    def discretization(self) -> UnitBox:
        return UnitBox(2, self.resolution, 1, self.backend)

    def coefficient_values(self, parameters: Array) -> Array:
        """a on each cell, (k, cells)."""
        assert self.geometry is not None and self.geometry.mesh is not None
        centroids = self.geometry.mesh.centroids
        tiled = (np.tile(theta, (len(centroids), 1)) for theta in parameters)
        return np.array([self.conductivity(np.hstack([thetas, centroids])) for thetas in tiled])

    def definition(self) -> object:
        return self.conductivity


def inclusion(
    resolution: int = 48,
    *,
    width: float = 0.2,
    product: ProductName = "h1",
    backend: Backend = "auto",
) -> CoefficientProblem:
    """a = 1 + height · exp(−|x − (x0, y0)|² / 2 width²): a Gaussian inclusion that moves."""
    if not width > 0:
        raise InputError(f"The width of the inclusion must be positive, not {width}.")
    parameters = ParameterSpace.of({"x0": (0.3, 0.7), "y0": (0.3, 0.7), "height": (1, 9)})
    formula = f"1 + height * exp(-((x - x0)**2 + (y - y0)**2) / {2 * width**2!r})"
    box = UnitBox(2, resolution, 1, backend)
    conductivity = Expression.of(formula, (*parameters.names, "x", "y"))
    terms = Terms()
    centroids = Points.in_cells(box.mesh, np.arange(len(box.mesh.cells)), degree=0)
    ScalarForm(box.geometry, centroids, parameters.names).add_diffusion(terms, conductivity)
    plain = box.problem("inclusion", parameters, box.product(product), terms.operator)
    return CoefficientProblem(
        name="inclusion",
        parameters=parameters,
        product=plain.product,
        equation=replace(plain.equation, integrals=tuple(terms.integrals)),
        geometry=box.geometry,
        backend=box.backend,
        conductivity=conductivity,
        least=1.0,
        resolution=resolution,
    )
