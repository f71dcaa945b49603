"""Quadrature points in the cells or on the facets of a mesh, and a field's jets there.

A jet is the value of one component of a field, or one of its first derivatives.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, product
from math import factorial, prod
from typing import Self

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.domain.reference_cells import gauss_rule, shape_functions
from romkit.inputs.arrays import Array, Indices, Sparse, row_norms

_IMAGINARY_STEP = 1e-30  # a complex step gives a polynomial's derivative to round-off
_INSIDE = 1e-6  # the barycentric coordinates of a point inside a cell all exceed this
_EXACT = 1e-12  # the relative error up to which a rule integrates a monomial exactly

Rule = tuple[Array, Array]
"""Barycentric points in a simplex, and the share of its volume that each stands for."""


@dataclass(frozen=True, eq=False)
class Points:
    """Quadrature points. Each lies in one of the `cells`; on facets, with its outward normal."""

    mesh: Mesh
    cells: Indices
    barycentric: Array
    weights: Array
    normals: Array | None = None

    @classmethod
    def in_cells(cls, mesh: Mesh, cells: Indices, degree: int) -> Self:
        """With a rule that is exact for this degree."""
        return cls.of_cell_rule(mesh, cells, positive_rule(mesh.dim, degree))

    @classmethod
    def of_cell_rule(cls, mesh: Mesh, cells: Indices, rule: Rule) -> Self:
        sites, shares = rule
        weights = np.outer(mesh.volumes[cells], shares).ravel()
        return cls(mesh, cells.repeat(len(shares)), np.tile(sites, (len(cells), 1)), weights)

    @classmethod
    def on_facets(cls, mesh: Mesh, cells: Indices, opposite: Indices, degree: int) -> Self:
        """On the facet of each cell that lacks its corner `opposite`."""
        return cls.of_facet_rule(mesh, cells, opposite, positive_rule(mesh.dim - 1, degree))

    @classmethod
    def of_facet_rule(cls, mesh: Mesh, cells: Indices, opposite: Indices, rule: Rule) -> Self:
        sites, shares = rule
        by_corner = np.array([np.insert(sites, at, 0.0, axis=1) for at in range(mesh.dim + 1)])
        inward = _barycentric_slopes(mesh, cells)[np.arange(len(cells)), opposite]
        areas = mesh.dim * mesh.volumes[cells] * row_norms(inward)
        return cls(
            mesh,
            cells.repeat(len(shares)),
            by_corner[opposite].reshape(-1, mesh.dim + 1),
            np.outer(areas, shares).ravel(),
            (-inward / row_norms(inward)[:, None]).repeat(len(shares), axis=0),
        )

    @cached_property
    def positions(self) -> Array:
        corners = self.mesh.vertices[self.mesh.cells[self.cells]]
        return np.asarray(np.einsum("pc,pcd->pd", self.barycentric, corners))

    def jet(self, geometry: Geometry, component: int = 0, axis: int | None = None) -> Sparse:
        """The matrix from a state to a component's values, or to its slopes along an axis."""
        assert geometry.cell_nodes is not None
        if axis is None:
            shapes = shape_functions(self.barycentric, geometry.degree)
        else:
            moved = self.barycentric + 1j * _IMAGINARY_STEP * self._slopes[..., axis]
            shapes = shape_functions(moved, geometry.degree).imag / _IMAGINARY_STEP
        return geometry.gather(geometry.cell_nodes[self.cells], shapes, component)

    @cached_property
    def _slopes(self) -> Array:
        return _barycentric_slopes(self.mesh, self.cells)


def _barycentric_slopes(mesh: Mesh, cells: Indices) -> Array:
    """The gradient of each barycentric coordinate of these cells, (cells, corners, d)."""
    distinct, places = np.unique(cells, return_inverse=True)
    corners = mesh.vertices[mesh.cells[distinct]]
    sides = corners[:, 1:] - corners[:, :1]
    others = np.linalg.solve(sides @ sides.mT, sides)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)[places]


@cache
def positive_rule(dim: int, degree: int) -> Rule:
    """Barycentric points, and positive weights that sum to one: few, and exact for this degree."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefTet, RefTri

    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if degree < 2:
        return np.full((1, dim + 1), 1 / (dim + 1)), np.ones(1)
    rules = [gauss_rule((dim,), (degree + dim + 1) // 2)]
    for order in count(degree) if dim > 1 else ():
        try:
            points, weights = get_quadrature((RefTri, RefTet)[dim - 2], order)
        except NotImplementedError:
            break
        # On a cell's boundary, a coefficient that jumps there would be taken from the wrong side.
        is_inside = min(points.min(), 1 - points.sum(axis=0).max()) > _INSIDE
        if is_inside and weights.min() > 0 and _is_exact(points.T, weights, degree):
            rules.append((points.T, weights))
            break
    points, weights = min(rules, key=lambda rule: len(rule[1]))
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def is_exact(rule: Rule, degree: int) -> bool:
    """Whether it integrates all polynomials up to this degree."""
    points = rule[0][:, 1:]
    return _is_exact(points, rule[1] / factorial(points.shape[1]), degree)


def _is_exact(points: Array, weights: Array, degree: int) -> bool:
    """Whether a rule on the reference simplex integrates all monomials up to this degree."""
    dim = points.shape[1]
    powers = [each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    exact = [prod(map(factorial, each)) / factorial(sum(each) + dim) for each in powers]
    monomials = (points[:, None] ** powers).prod(axis=2)
    return np.allclose(weights @ monomials, exact, rtol=_EXACT, atol=0)
