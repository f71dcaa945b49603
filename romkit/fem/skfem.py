"""Assembly by scikit-fem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from romkit.domain.geometry import Geometry
from romkit.fem.assembly import Assembler
from romkit.inputs.arrays import Array, Indices, Sparse

_SPACES = {
    2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
}


class SkfemAssembler(Assembler):
    def __init__(self, geometry: Geometry, boundaries: Sequence[Indices]) -> None:
        assert geometry.mesh is not None
        self._vertices = geometry.mesh.vertices
        self._boundaries = boundaries
        self._degree = geometry.degree
        mesh_class, linear, quadratic = _SPACES[geometry.dim]
        self._mesh = mesh_class(self._vertices.T.copy(), geometry.mesh.cells.T.copy())
        self._element = linear() if self._degree == 1 else quadratic()
        basis = skfem.Basis(self._mesh, self._element, elements=np.array([0]))
        self._dofs = basis.dofs
        super().__init__(geometry, basis.doflocs.T)

    def _stiffness(self, weights: Array) -> Sparse:
        form = skfem.BilinearForm(lambda u, v, w: w.weight * dot(grad(u), grad(v)))
        return self._on_cells(form, weights, order=max(2 * self._degree - 2, 1))

    def _mass(self, weights: Array) -> Sparse:
        form = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)
        return self._on_cells(form, weights, order=3 * self._degree - 1)

    def _boundary_mass(self, boundary: int) -> Sparse:
        from scipy.spatial import KDTree

        centres = self._vertices[self._mesh.facets].mean(axis=0)
        facets = KDTree(centres).query(self._vertices[self._boundaries[boundary]].mean(axis=1))[1]
        basis = skfem.FacetBasis(self._mesh, self._element, facets=facets, dofs=self._dofs)
        return skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)

    def _on_cells(self, form: Any, weights: Array, order: int) -> Sparse:
        cells = np.flatnonzero(weights)
        if not len(cells):
            return sparse.csr_array((self._dofs.N, self._dofs.N))
        basis = skfem.Basis(
            self._mesh,
            self._element,
            intorder=order,
            elements=cells,
            dofs=self._dofs,
            disable_doflocs=True,
        )
        return form.assemble(basis, weight=weights[cells, None] * np.ones(basis.X.shape[1]))
