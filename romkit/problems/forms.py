"""An affine problem from UFL forms, which Firedrake assembles once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from romkit.equations.clock import Clock
from romkit.equations.terms import Pairs, Terms
from romkit.errors import InputError
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.places import geometry_of
from romkit.fem.spaces import fields_of, had_positions_in_0_1, product_of, values_of
from romkit.inputs.arrays import Array
from romkit.inputs.choices import ProductName
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.printing import Brief
from romkit.problems.affine import AffineProblem
from romkit.problems.constraints import Condition, constrained_problem
from romkit.solvers.factorization import as_sparse
from romkit.space.product import InnerProduct

_ARGUMENTS = {"linear": [0], "bilinear": [0, 1]}  # UFL numbers the test function 0, the trial 1


@dataclass(frozen=True, eq=False)
class Forms(Brief):
    """An affine problem written as UFL forms for Firedrake: m(u′, v) + a(u, v) = L(v).

    Each of m, a and L is a list of (coefficient, form) pairs, and stands for the sum of the
    products. A coefficient is a number or a formula in the parameters, such as "2*k".

    Parameters
    ----------
    parameters : dict or ParameterSpace
        The box Θ, as {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    operator : list of (coefficient, bilinear form)
        a, with at least one term.
    load : list of (coefficient, linear form)
        L.
    bcs : sequence
        Each a DirichletBC, or (coefficient, DirichletBC) for a value that scales with θ.
    outputs : dict
        Linear forms, by name.
    inner_product : ufl.Form, optional
        A bilinear form; by default that of H¹.
    coercivity : str or float, optional
        A formula that bounds the coercivity constant from below. By default it is computed.
    mass : list of (coefficient, bilinear form)
        m, for a problem with `time`.
    initial : Function or list of (coefficient, Function), optional
        u at t = 0, by default zero.
    time : dict, optional
        {"end": …, "steps": …}, as for `mesh_problem`. Coefficients may then use t, except
        those of the mass.
    multipliers : sequence of str, optional
        The fields, by the names of the mixed space's parts, that are Lagrange multipliers. By
        default they are inferred, and the problem's `assumptions` say how.

    Examples
    --------
    −k u″ = 1 on (0, 1), with u = 0 at both ends, has u(½) = 1 / (8k).

    >>> import firedrake as fd, romkit
    >>> space = fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=fd.COMM_SELF), "CG", 1)
    >>> u, v = fd.TrialFunction(space), fd.TestFunction(space)
    >>> forms = romkit.Forms(
    ...     {"k": (1, 10)},
    ...     operator=[("k", u.dx(0) * v.dx(0) * fd.dx)],
    ...     load=[(1, v * fd.dx)],
    ...     bcs=[fd.DirichletBC(space, 0, "on_boundary")],
    ... )
    >>> forms.assemble().solve([2]).round(9)
    array([0.0625])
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
    multipliers: Sequence[str] | None = None

    def assemble(self, product: ProductName | None = None) -> AffineProblem:
        """Assemble each form once, into a problem that needs no Firedrake from then on.

        Parameters
        ----------
        product : {"h1", "h1_scaled", "h1_semi", "l2"}, optional
            The inner product of V. By default it is `inner_product` or, without that, the one of H¹.

        Returns
        -------
        AffineProblem
            Entries that the conditions hold at zero are left out of its states.

        Raises
        ------
        InputError
            If a form is of the wrong kind, the operator is empty, or a formula cannot be used.
        """
        fd = load_firedrake()
        _require_forms(self.operator, "operator", "bilinear")
        _require_forms(self.load, "load", "linear")
        _require_forms(self.mass, "mass", "bilinear")
        if not self.operator:
            raise InputError("The operator needs at least one term.")
        space = self.operator[0][1].arguments()[0].function_space()
        box = ParameterSpace.of(self.parameters)
        fields = fields_of(space)
        operator = [(coefficient, assemble_matrix(form)) for coefficient, form in self.operator]
        mass = [(coefficient, assemble_matrix(form)) for coefficient, form in self.mass]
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
            multipliers=self.multipliers,
            backend="firedrake",
        )
        assert isinstance(problem, AffineProblem)
        return problem if had_positions_in_0_1(space) else replace(problem, former_orders=(None,))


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
    """The initial state as (coefficient, vector) pairs, from a Function or pairs with Functions."""
    if given is None:
        return []
    pairs = given if isinstance(given, list | tuple) else [(1, given)]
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
    """An entry of `bcs` as a pair (coefficient, DirichletBC)."""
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
