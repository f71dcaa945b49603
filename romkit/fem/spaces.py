"""Users' own Firedrake function spaces and functions, as arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from romkit.arrays import Array, Sparse, as_real
from romkit.choices import ProductName
from romkit.errors import InputError
from romkit.fem.assembly import match, sobolev_product
from romkit.fem.firedrake import assemble_matrix, load_firedrake, node_positions
from romkit.geometry import Geometry
from romkit.mesh import Mesh
from romkit.product import InnerProduct

_NODAL = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
_ON_A_MESH = (("Lagrange", 1), ("Lagrange", 2), ("Discontinuous Lagrange", 0))


def values_of(function: Any) -> Array:
    """A Function's or Cofunction's degrees of freedom, node by node."""
    parts = [part.dat.data_ro.ravel() for part in function.subfunctions]
    return as_real(np.concatenate(parts), "A Firedrake function")


def product_of(space: Any, name: ProductName) -> InnerProduct:
    """The named product on the whole space."""
    mass = _gram(space, gradients=False)
    stiffness = mass if name == "l2" else _gram(space, gradients=True)
    corners = space.subspaces[0].mesh().coordinates.dat.data_ro  # a mixed space has a mesh each
    extent = float(np.ptp(corners, axis=0).max())
    return sobolev_product(name, stiffness, mass, extent)


def _gram(space: Any, gradients: bool) -> Sparse:
    """The matrix of ∫ u·v, or of ∫ ∇u:∇v. Firedrake assembles none with a block of constants."""
    fd, fields = load_firedrake(), space.subspaces
    if not any(field.ufl_element().family() == "Real" for field in fields):
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        return assemble_matrix(
            (fd.inner(fd.grad(u), fd.grad(v)) if gradients else fd.inner(u, v)) * fd.dx
        )
    if len(fields) > 1:
        return sparse.block_diag([_gram(each.collapse(), gradients) for each in fields], "csr")
    volume = 0.0 if gradients else fd.assemble(1 * fd.dx(domain=space.mesh()))
    return volume * sparse.eye_array(space.dim(), format="csr")


def geometry_of(space: Any) -> Geometry | None:
    """A mesh for Lagrange elements up to degree 2 on simplices; a cloud for other nodal spaces."""
    domain, element = space.mesh(), space.ufl_element()
    if len(space) > 1 or element.family() not in _NODAL:
        return None
    if domain.comm.size > 1:
        raise InputError(
            "Start romkit without mpiexec, and set cluster.ranks: it starts the ranks."
        )
    nodes, corners = node_positions(space), domain.coordinates
    columns = np.arange(len(nodes) * space.block_size).reshape(len(nodes), -1)
    straight = corners.ufl_element().family() == "Lagrange" and corners.ufl_element().degree() == 1
    if not straight or (element.family(), element.degree()) not in _ON_A_MESH:
        return Geometry(nodes, columns)
    vertices = np.array(corners.dat.data_ro).reshape(-1, nodes.shape[1])
    mesh = Mesh(vertices, corners.cell_node_map().values.astype(np.intp))
    ours = Geometry.lagrange(mesh, element.degree())
    return Geometry(ours.nodes, columns[match(ours.nodes, nodes)], ours.mesh, ours.cell_nodes)
