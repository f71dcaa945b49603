"""An affine problem from UFL forms, which Firedrake assembles once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from romkit.arrays import Array, Indices
from romkit.choices import ProductName
from romkit.errors import InputError
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.places import geometry_of
from romkit.fem.spaces import fields_of, product_of, values_of, was_placed
from romkit.parameters import ParameterSpace, Range
from romkit.problems.affine import AffineProblem
from romkit.problems.constraints import constrained_problem
from romkit.product import InnerProduct
from romkit.solvers.factorization import as_sparse

_ARGUMENTS = {"linear": [0], "bilinear": [0, 1]}


@dataclass(frozen=True, eq=False)
class Forms:
    """Σ a_q(θ) a_q(u, v) = Σ b_r(θ) L_r(v), as (coefficient, form) pairs.

    parameters: {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    bcs: each a DirichletBC, or (coefficient, DirichletBC) for a value that scales with θ.
    outputs: linear forms, by name.
    inner_product: a bilinear form; by default that of H¹.
    coercivity: a formula that bounds the coercivity constant from below; by default it is computed.
    """

    parameters: Mapping[str, Range] | ParameterSpace
    operator: Sequence[tuple[str | float, Any]]
    load: Sequence[tuple[str | float, Any]] = ()
    bcs: Sequence[Any] = ()
    outputs: Mapping[str, Any] = field(default_factory=dict)
    inner_product: Any = None
    coercivity: str | float | None = None

    def assemble(self, product: ProductName | None = None) -> AffineProblem:
        """The problem as matrices, which need no Firedrake from then on."""
        fd = load_firedrake()
        _require_forms(self.operator, "operator", "bilinear")
        _require_forms(self.load, "load", "linear")
        for name, form in self.outputs.items():
            if not _is_form(form, "linear"):
                raise InputError(
                    f"The output '{name}' must be a linear form, in the test function."
                )
        if self.inner_product is not None and not _is_form(self.inner_product, "bilinear"):
            raise InputError("The inner product must be a bilinear form.")
        if not self.operator:
            raise InputError("The operator needs at least one term.")
        space = self.operator[0][1].arguments()[0].function_space()
        if product is None and self.inner_product is not None:
            inner = InnerProduct(as_sparse(assemble_matrix(self.inner_product)))
        else:
            inner = product_of(space, product or "h1")
        scaled = list(map(_scaled, self.bcs))
        fields = fields_of(space)
        problem = constrained_problem(
            "forms",
            ParameterSpace.of(self.parameters),
            operator=[(coefficient, assemble_matrix(form)) for coefficient, form in self.operator],
            load=[(coefficient, values_of(fd.assemble(form))) for coefficient, form in self.load],
            dirichlet=[(coefficient, *_fixed(bc, space)) for coefficient, bc in scaled],
            product=replace(inner, fields=fields),
            geometry=geometry_of(space, fields),
            outputs={name: values_of(fd.assemble(form)) for name, form in self.outputs.items()},
            coercivity=self.coercivity,
            backend="firedrake",
        )
        return problem if was_placed(space) else replace(problem, former_orders=(None,))


def _is_form(form: Any, kind: str) -> bool:
    """A form in the trial function alone has one argument too, but it is the second."""
    numbers = [each.number() for each in form.arguments()] if hasattr(form, "arguments") else []
    return numbers == _ARGUMENTS[kind]


def _require_forms(terms: Sequence[Any], role: str, kind: str) -> None:
    for term in terms:
        match term:
            case (_, form) if _is_form(form, kind):
                continue
        raise InputError(f"Each term of the {role} must be a pair (coefficient, {kind} form).")


def _scaled(given: Any) -> tuple[Any, Any]:
    match given:
        case (coefficient, bc) if hasattr(bc, "apply"):
            return coefficient, bc
        case bc if hasattr(bc, "apply"):
            return 1, bc
    raise InputError("Each of the bcs must be a DirichletBC, or a pair (coefficient, DirichletBC).")


def _fixed(bc: Any, space: Any) -> tuple[Indices, Array]:
    """The entries that a condition sets, even of one component, and their values."""
    marked = load_firedrake().Function(space)
    for part in marked.subfunctions:
        part.dat.data_wo[:] = np.nan
    bc.apply(marked)
    values = values_of(marked)
    entries = np.flatnonzero(~np.isnan(values))
    return entries, values[entries]
