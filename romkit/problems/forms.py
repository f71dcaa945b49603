"""An affine problem from UFL forms, which Firedrake assembles once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from romkit.equations.clock import Clock
from romkit.equations.terms import Pairs, Terms
from romkit.errors import InputError
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.places import geometry_of
from romkit.fem.spaces import fields_of, product_of, values_of, was_placed
from romkit.inputs.arrays import Array
from romkit.inputs.choices import ProductName
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.problems.affine import AffineProblem
from romkit.problems.constraints import Condition, constrained_problem
from romkit.solvers.factorization import as_sparse
from romkit.space.product import InnerProduct

_ARGUMENTS = {"linear": [0], "bilinear": [0, 1]}


@dataclass(frozen=True, eq=False)
class Forms:
    """m(u′, v) + a(u, v) = L(v), where each is a list of (coefficient, form) pairs.

    parameters: {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    bcs: each a DirichletBC, or (coefficient, DirichletBC) for a value that scales with θ.
    outputs: linear forms, by name.
    inner_product: a bilinear form; by default that of H¹.
    coercivity: a formula that bounds the coercivity constant from below; by default it is computed.
    mass, time: m, and {"end": …, "steps": …} as for `mesh_problem`. Coefficients may then use t.
    initial: u at t = 0: a Function, or a list of (coefficient, Function) pairs.
    """

    parameters: Mapping[str, Range] | ParameterSpace
    operator: Sequence[tuple[str | float, Any]]
    load: Sequence[tuple[str | float, Any]] = ()
    bcs: Sequence[Any] = ()
    outputs: Mapping[str, Any] = field(default_factory=dict)
    inner_product: Any = None
    coercivity: str | float | None = None
    mass: Sequence[tuple[str | float, Any]] = ()
    initial: Any = None
    time: Mapping[str, Any] | None = None

    def assemble(self, product: ProductName | None = None) -> AffineProblem:
        """The problem as matrices, which need no Firedrake from then on."""
        fd = load_firedrake()
        _require_forms(self.operator, "operator", "bilinear")
        _require_forms(self.load, "load", "linear")
        _require_forms(self.mass, "mass", "bilinear")
        if not self.operator:
            raise InputError("The operator needs at least one term.")
        space = self.operator[0][1].arguments()[0].function_space()
        box, fields = ParameterSpace.of(self.parameters), fields_of(space)
        operator, mass = (
            [(coefficient, assemble_matrix(form)) for coefficient, form in pairs]
            for pairs in (self.operator, self.mass)
        )
        load = [(coefficient, values_of(fd.assemble(form))) for coefficient, form in self.load]
        problem = constrained_problem(
            "forms",
            box,
            Terms(operator, load, mass),
            dirichlet=[condition(*scaled_condition(each), space) for each in self.bcs],
            clock=Clock.of(self.time, box),
            initial=initial_pairs(self.initial, space),
            product=replace(product_on(space, product, self.inner_product), fields=fields),
            geometry=geometry_of(space, fields),
            outputs=output_vectors(self.outputs),
            coercivity=self.coercivity,
            backend="firedrake",
        )
        assert isinstance(problem, AffineProblem)
        return problem if was_placed(space) else replace(problem, former_orders=(None,))


def product_on(space: Any, name: ProductName | None, form: Any) -> InnerProduct:
    """The named product; or else that of a form; or else that of H¹."""
    if form is not None and not _is_form(form, "bilinear"):
        raise InputError("The inner product must be a bilinear form.")
    if name is None and form is not None:
        return InnerProduct(as_sparse(assemble_matrix(form)))
    return product_of(space, name or "h1")


def output_vectors(forms: Mapping[str, Any]) -> dict[str, Array]:
    for name, form in forms.items():
        if not _is_form(form, "linear"):
            raise InputError(f"The output '{name}' must be a linear form, in the test function.")
    return {name: values_of(load_firedrake().assemble(form)) for name, form in forms.items()}


def initial_pairs(given: Any, space: Any) -> Pairs:
    """From a Function, or from (coefficient, Function) pairs."""
    pairs = given if isinstance(given, list | tuple) else [] if given is None else [(1, given)]
    for pair in pairs:
        match pair:
            case (_, function) if hasattr(function, "dat") and function.function_space() == space:
                continue
        raise InputError(
            "The initial state is a Function in the problem's space, or (coefficient, Function) pairs."
        )
    return [(coefficient, values_of(function)) for coefficient, function in pairs]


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


def scaled_condition(given: Any) -> tuple[Any, Any]:
    """A coefficient and a DirichletBC."""
    match given:
        case (coefficient, bc) if hasattr(bc, "apply"):
            return coefficient, bc
        case bc if hasattr(bc, "apply"):
            return 1, bc
    raise InputError("Each of the bcs must be a DirichletBC, or a pair (coefficient, DirichletBC).")


def condition(coefficient: Any, bc: Any, space: Any) -> Condition:
    """The entries that a condition sets, even of one component, and their values."""
    marked = load_firedrake().Function(space)
    for part in marked.subfunctions:
        part.dat.data_wo[:] = np.nan
    bc.apply(marked)
    values = values_of(marked)
    entries = np.flatnonzero(~np.isnan(values))
    return entries, [(coefficient, values[entries])]
