"""Diffusion whose coefficient is not affine in the parameter."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from romkit.equations.cancellation import Ranges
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
    """−∇·(a∇u) = 1 on the unit square, where a is a formula in θ, x and y.

    The formula, `conductivity`, is taken at the cells' centroids, and is never below `least`.
    """

    conductivity: Expression = field(repr=False)
    least: float = field(repr=False)
    resolution: int = field(repr=False)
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
    """Diffusion with a Gaussian inclusion that moves, so that it is not affine in the parameters.

    −∇·(a∇u) = 1 on the unit square, u = 0 on the boundary, and

        a = 1 + height · exp(−|x − (x0, y0)|² / (2 width²)),

    taken at the centroid of each cell. `eim` gives an affine stand-in for it.

    Parameters
    ----------
    resolution : int
        The cells along a side of the mesh, which has linear elements.
    width : float
        The standard deviation of the Gaussian.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}
        The inner product of V: that of H¹, the same with lengths in units of the domain's extent,
        the H¹ seminorm, or L².
    backend : {"auto", "firedrake", "skfem"}
        The finite-element library that assembles. "auto" takes Firedrake if it is installed.

    Returns
    -------
    EquationProblem
        With the parameters x0 and y0 in [0.3, 0.7], and height in [1, 9].

    Raises
    ------
    InputError
        If the width is not positive, or the resolution is below 2.

    Examples
    --------
    An inclusion that conducts better lowers the peak.

    >>> import romkit
    >>> problem = romkit.inclusion(8, backend="skfem")
    >>> weak, strong = problem.solve([[0.5, 0.5, 1], [0.5, 0.5, 9]])
    >>> bool(strong.max() < weak.max())
    True
    """
    if not width > 0:
        raise InputError(f"The width of the inclusion must be positive, not {width}.")
    parameters = ParameterSpace.of({"x0": (0.3, 0.7), "y0": (0.3, 0.7), "height": (1, 9)})
    formula = f"1 + height * exp(-((x - x0)**2 + (y - y0)**2) / {2 * width**2!r})"
    box = UnitBox(2, resolution, 1, backend)
    conductivity = Expression.of(formula, (*parameters.names, "x", "y"))
    terms = Terms()
    centroids = Points.in_cells(box.mesh, np.arange(len(box.mesh.cells)), degree=0)
    ScalarForm(box.geometry, centroids, Ranges(parameters)).add_diffusion(terms, conductivity)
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
