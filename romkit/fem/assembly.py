"""What romkit asks of a finite-element library."""

import logging
from abc import ABC, abstractmethod
from typing import get_args

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_choice
from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.inputs.choices import ProductName
from romkit.solvers.factorization import as_sparse
from romkit.space.product import InnerProduct

log = logging.getLogger(__name__)

_SMALL_EXTENT = 0.03  # across such a domain, the L² part of H¹ is a thousandth of the rest
_ROUND_OFF = 1e-14  # an entry aᵢⱼ below this share of √|aᵢᵢ aⱼⱼ| is taken as zero


class Assembler(ABC):
    """The matrices of a scalar Lagrange space, in its geometry's order of the nodes.

    `weights` holds a coefficient's value on each cell.
    """

    def __init__(self, geometry: Geometry, own_nodes: Array) -> None:
        self._order = match(geometry.nodes, own_nodes)

    def stiffness(self, weights: Array | Mask) -> Sparse:
        """∫ w ∇u · ∇v."""
        return self._tidy(self._stiffness(weights.astype(float)))

    def mass(self, weights: Array | Mask) -> Sparse:
        """∫ w u v."""
        return self._tidy(self._mass(weights.astype(float)))

    def boundary_mass(self, boundary: int) -> Sparse:
        """∫ u v over one of the boundaries that the assembler was made with."""
        return self._tidy(self._boundary_mass(boundary))

    @abstractmethod
    def _stiffness(self, weights: Array) -> Sparse: ...

    @abstractmethod
    def _mass(self, weights: Array) -> Sparse: ...

    @abstractmethod
    def _boundary_mass(self, boundary: int) -> Sparse: ...

    def _tidy(self, matrix: Sparse) -> Sparse:
        """Renumbered, exactly symmetric, and without the entries that are only rounding."""
        matrix = as_sparse(matrix + matrix.T)[self._order][:, self._order] / 2
        scale = np.sqrt(np.abs(matrix.diagonal()))
        rows = np.repeat(scale, np.diff(matrix.indptr))
        matrix.data[np.abs(matrix.data) < _ROUND_OFF * rows * scale[matrix.indices]] = 0.0
        return as_sparse(matrix)


def match(points: Array, shuffled: Array) -> Indices:
    """Where each of `points` stands in `shuffled`, which holds the same points up to rounding."""
    if np.array_equal(points, shuffled):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    order: Indices = KDTree(shuffled).query(points)[1]
    if len(np.unique(order)) != len(shuffled):
        raise InputError("The mesh has two nodes or cells in one place. Merge the duplicates.")
    return order


def sobolev_product(
    name: ProductName, stiffness: Sparse, mass: Sparse, extent: float = 1.0
) -> InnerProduct:
    """The H¹ product, the same with lengths in units of the domain's `extent`, its seminorm, or L²."""
    require_choice("product", name, get_args(ProductName))
    if name == "h1" and extent < _SMALL_EXTENT:
        log.warning(
            f"The domain is only {extent:.2g} across, so the product h1 hardly sees a field's "
            "level, and loses digits unless a boundary is held at zero. Choose product=h1_scaled."
        )
    if name == "l2":
        return InnerProduct(as_sparse(mass), name)
    weight = {"h1": 1.0, "h1_scaled": extent**-2, "h1_semi": 0.0}[name]
    return InnerProduct(as_sparse(stiffness + weight * mass), name)
