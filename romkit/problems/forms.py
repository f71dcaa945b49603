"""An affine problem from UFL forms, which Firedrake assembles once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romkit.arrays import Array, Indices
from romkit.errors import InputError
from romkit.factorization import as_sparse
from romkit.fem.assembly import ProductName
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.spaces import geometry_of, product_of, values_of
from romkit.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem, constrained_problem
from romkit.product import InnerProduct


@dataclass(frozen=True, eq=False)
class Forms:
    """Σ a_q(θ) a_q(u, v) = Σ b_r(θ) L_r(v), as (coefficient, form) pairs.

    bcs: each a DirichletBC, or (coefficient, DirichletBC) for a value that scales with θ.
    outputs: linear forms, by name.
    inner_product: a bilinear form; by default that of H¹.
    """

    parameters: Mapping[str, Sequence[float]] | ParameterSpace
    operator: Sequence[tuple[str | float, Any]]
    load: Sequence[tuple[str | float, Any]] = ()
    bcs: Sequence[Any] = ()
    outputs: Mapping[str, Any] = field(default_factory=dict)
    inner_product: Any = None
    coercivity: str | float | None = None

    def assemble(self, product: ProductName | None = None) -> AffineProblem:
        """The problem as matrices, which need no Firedrake from then on."""
        fd = load_firedrake()
        for role, terms, rank in [("operator", self.operator, 2), ("load", self.load, 1)]:
            for term in terms:
                paired = isinstance(term, tuple | list) and len(term) == 2
                if (
                    not paired
                    or not hasattr(term[1], "arguments")
                    or len(term[1].arguments()) != rank
                ):
                    kind = "bilinear" if rank == 2 else "linear"
                    raise InputError(
                        f"Each term of the {role} must be a pair (coefficient, {kind} form)."
                    )
        if not self.operator:
            raise InputError("The operator needs at least one term.")
        space = self.operator[0][1].arguments()[0].function_space()
        if product is None and self.inner_product is not None:
            inner = InnerProduct(as_sparse(assemble_matrix(self.inner_product)))
        else:
            inner = product_of(space, product or "h1")
        scaled = [bc if isinstance(bc, tuple) else (1, bc) for bc in self.bcs]
        return constrained_problem(
            "forms",
            ParameterSpace.of(self.parameters),
            operator=[(coefficient, assemble_matrix(form)) for coefficient, form in self.operator],
            load=[(coefficient, values_of(fd.assemble(form))) for coefficient, form in self.load],
            dirichlet=[(coefficient, *_fixed(bc, space)) for coefficient, bc in scaled],
            product=inner,
            geometry=geometry_of(space),
            outputs={name: values_of(fd.assemble(form)) for name, form in self.outputs.items()},
            coercivity=self.coercivity,
            backend="firedrake",
        )


def _fixed(bc: Any, space: Any) -> tuple[Indices, Array]:
    """The entries that a condition sets, even of one component, and their values."""
    marked = load_firedrake().Function(space)
    for part in marked.subfunctions:
        part.dat.data_wo[:] = np.nan
    bc.apply(marked)
    values = values_of(marked)
    entries = np.flatnonzero(~np.isnan(values))
    return entries, values[entries]
