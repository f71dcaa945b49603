"""Users' own Firedrake function spaces and functions, as arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError
from romkit.fem.assembly import sobolev_product
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.places import NODAL
from romkit.inputs.arrays import Array, Sparse, as_real
from romkit.inputs.choices import ProductName
from romkit.space.fields import UNNAMED, Field
from romkit.space.product import InnerProduct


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
    fd = load_firedrake()
    fields = space.subspaces
    if not any(field.ufl_element().family() == "Real" for field in fields):
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        return assemble_matrix(
            (fd.inner(fd.grad(u), fd.grad(v)) if gradients else fd.inner(u, v)) * fd.dx
        )
    if len(fields) > 1:
        return sparse.block_diag([_gram(each.collapse(), gradients) for each in fields], "csr")
    volume = 0.0 if gradients else fd.assemble(1 * fd.dx(domain=space.mesh()))
    return volume * sparse.eye_array(space.dim(), format="csr")


def fields_of(space: Any, names: Any = None) -> tuple[Field, ...]:
    """The space's fields, called by `names`, or as their subspaces are, or field1, field2, …"""
    parts = space.subspaces
    if names is None:
        names = [part.name for part in parts]
        if None in names or len(set(names)) < len(names):
            names = [f"field{at + 1}" for at in range(len(parts))] if len(parts) > 1 else [UNNAMED]
    names = [names] if isinstance(names, str) else list(names)
    are_text = all(isinstance(name, str) for name in names)
    if not (are_text and len(set(names)) == len(names) == len(parts)):
        raise InputError(
            f"The space has {len(parts)} fields, so it needs as many names, not {names}."
        )
    ends = np.cumsum([0, *(part.dim() for part in parts)]).tolist()
    return tuple(map(Field, names, ends[:-1], ends[1:]))


def had_positions_in_0_1(space: Any) -> bool:
    """Whether romkit 0.1 knew the positions of its unknowns, and so had them in its fingerprints."""
    return len(space) == 1 and space.ufl_element().family() in NODAL
