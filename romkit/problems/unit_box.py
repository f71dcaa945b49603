"""The discretization that the built-in diffusion problems share."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.equations.equation import Equation
from romkit.errors import require_count
from romkit.fem.assembly import sobolev_product
from romkit.fem.backends import assembler, choose_backend
from romkit.inputs.arrays import Array, Mask, Sparse
from romkit.inputs.choices import Backend, ProductName
from romkit.parametric.affine import AffineSum
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem
from romkit.problems.base import require_discretization
from romkit.space.product import InnerProduct

RESOLUTION_CAP = 1e50
"""Caps a resolution in estimates of memory, so that its powers fit in a float."""


class UnitBox:
    """Lagrange elements on the unit square or cube, with u = 0 on the boundary and f = 1."""

    def __init__(self, dim: int, resolution: int, degree: int, backend: Backend) -> None:
        require_count("The resolution", resolution, least=2)
        require_discretization(min(resolution, RESOLUTION_CAP) ** dim, dim, degree)
        self.backend = choose_backend(backend)
        self.mesh = Mesh.unit_box([resolution] * dim)
        whole = Geometry.lagrange(self.mesh, degree)
        self._free = np.flatnonzero(((whole.nodes > 0) & (whole.nodes < 1)).all(axis=1))
        self.geometry = whole.restricted(self._free)
        self._assembler = assembler(self.backend, whole)

    def stiffness(self, weights: Array | Mask) -> Sparse:
        """∫ w ∇u · ∇v, for the weight w given on each cell."""
        return self._assembler.stiffness(weights)[self._free][:, self._free]

    @property
    def mass(self) -> Sparse:
        """∫ u v."""
        return self._mass_rows[:, self._free]

    @property
    def load(self) -> Array:
        """∫ v."""
        return np.asarray(self._mass_rows.sum(axis=1))

    def product(self, name: ProductName, stiffness: Sparse = None) -> InnerProduct:
        """The named product; pass the stiffness of the weight 1 if it is at hand."""
        if stiffness is None:
            stiffness = self.stiffness(np.ones(len(self.mesh.cells)))
        return sobolev_product(name, stiffness, self.mass)

    def problem(
        self,
        name: str,
        parameters: ParameterSpace,
        product: InnerProduct,
        operator: Iterable[tuple[Any, Sparse]],
    ) -> AffineProblem:
        """The problem with these (coefficient, matrix) pairs. Its one output is the mean of u."""
        return AffineProblem(
            name=name,
            parameters=parameters,
            product=product,
            geometry=self.geometry,
            backend=self.backend,
            equation=Equation(
                size=len(self._free),
                operator=AffineSum.of(operator, parameters.names),
                load=AffineSum.of([(1, self.load)], parameters.names),
            ),
            outputs=self.load[None],
            output_names=("mean",),
        )

    @cached_property
    def _mass_rows(self) -> Sparse:
        return self._assembler.mass(np.ones(len(self.mesh.cells)))[self._free]
