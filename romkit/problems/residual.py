"""A problem from a UFL residual, linear or not, which is translated once and then needs no Firedrake."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from romkit.equations.cancellation import Ranges, Span, span_of
from romkit.equations.clock import Clock, box_of_variables
from romkit.equations.terms import as_pairs, extremes
from romkit.errors import InputError, require_choice
from romkit.fem.agreement import at_random_variables, require_agreement
from romkit.fem.firedrake import load_firedrake
from romkit.fem.places import NODAL, is_plain_variant
from romkit.fem.weak_forms import FormTranslator, Jet, Space
from romkit.inputs.choices import ProductName
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.printing import Brief
from romkit.problems.affine import EquationProblem
from romkit.problems.constraints import Condition, constrained_problem
from romkit.problems.forms import (
    condition,
    initial_pairs,
    output_vectors,
    product_on,
    scaled_condition,
)

_TRIED_SHAPES = 40  # values of θ at which the mapping is checked not to fold the mesh
_SAME_VALUES = 1e-9  # of the largest: the difference allowed from Firedrake's boundary values


@dataclass(frozen=True, eq=False)
class Residual(Brief):
    """The equation m(u′, v) + F(u; v) = 0, written as for Firedrake's own `solve(F == 0, u)`.

    What is affine in it is projected exactly, and the rest is hyper-reduced. The integrals are
    those of Firedrake's quadrature, and are checked against its own assembly.

    Parameters
    ----------
    parameters : dict or ParameterSpace
        The box Θ, as {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    form : ufl.Form
        F, over cells and outer facets of straight simplices.
    unknown : firedrake.Function
        u: scalar, vector or mixed. Its values do not matter.
    constants : dict
        The scalar Constant that stands for each parameter, and perhaps for "t". Other Constants and
        Functions keep the values that they have at `assemble`.
    bcs : sequence
        DirichletBCs, whose values may hold those Constants; or (coefficient, DirichletBC) pairs.
    outputs : dict
        Linear forms, by name, which hold no parameter.
    inner_product : ufl.Form, optional
        A bilinear form; by default that of H¹.
    mapping : UFL vector, optional
        Where each point of the mesh lies in the true shape, in terms of its own position and the
        Constants. `form`, `mass` and `bcs` are then written on that shape; states, the product and
        the outputs stay on the mesh.
    mass : ufl.Form, optional
        The bilinear form m, for a problem with `time`.
    initial : Function or list of (coefficient, Function), optional
        u at t = 0, by default zero. With no `time`, it is where Newton's method starts.
    time : dict, optional
        {"end": …, "steps": …}, as for `mesh_problem`.
    multipliers : sequence of str, optional
        The fields, by the names of the mixed space's parts, that are Lagrange multipliers. By
        default they are inferred, and the problem's `assumptions` say how.
    form_compiler_parameters : dict, optional
        As for Firedrake's `solve`, such as {"quadrature_degree": 4}. They apply to `form` and `mass`.

    Examples
    --------
    >>> import firedrake as fd, romkit
    >>> space = fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=fd.COMM_SELF), "CG", 1)
    >>> u, v, q = fd.Function(space), fd.TestFunction(space), fd.Constant(0)
    >>> form = (u.dx(0) * v.dx(0) + (u + u**3 - q) * v) * fd.dx
    >>> romkit.Residual({"q": (1, 20)}, form, u, {"q": q}).assemble().solve([10]).round(9)
    array([2., 2., 2.])
    """

    parameters: Mapping[str, Range] | ParameterSpace
    form: Any
    unknown: Any
    constants: Mapping[str, Any]
    bcs: Sequence[Any] = ()
    outputs: Mapping[str, Any] = field(default_factory=dict)
    inner_product: Any = None
    mapping: Any = None
    mass: Any = None
    initial: Any = None
    time: Mapping[str, Any] | None = None
    multipliers: Sequence[str] | None = None
    form_compiler_parameters: Mapping[str, Any] | None = None

    def assemble(self, product: ProductName | None = None) -> EquationProblem:
        """Translate the form into matrices and formulas at points, which need no Firedrake.

        Parameters
        ----------
        product : {"h1", "h1_scaled", "h1_semi", "l2"}, optional
            The inner product of V. By default it is `inner_product` or, without that, the one of H¹.

        Returns
        -------
        EquationProblem
            An AffineProblem, where the form allows that.

        Raises
        ------
        InputError
            If a term cannot be translated, a parameter stands in no form, mapping or boundary
            value, the mapping folds the mesh, or the translation differs from Firedrake's assembly.
        """
        box = ParameterSpace.of(self.parameters)
        clock = Clock.of(self.time, box)
        variables = box_of_variables(clock, box)
        names = variables.names
        self._require_forms()
        symbols = self._symbols(names)
        samples = variables.probes()[:_TRIED_SHAPES]
        translator = FormTranslator(
            self.unknown, symbols, self.mapping, samples, self.form_compiler_parameters or {}
        )
        space = self.unknown.function_space()
        conditions = [self._condition(each, translator, variables) for each in self._conditions()]
        initial = initial_pairs(self.initial, space)
        everywhere = (np.arange(space.dim()), initial)
        stated = [*conditions, everywhere] if clock or (initial and not conditions) else conditions
        ranges = Ranges(variables, cache(partial(_span, stated, translator.space, variables)))
        terms = translator.terms(self.form, self.mass, ranges)
        self._require_used(names, translator.used)
        constants = {names.index(name): each for name, each in self.constants.items()}
        require_agreement(translator, (self.form, self.mass), terms, constants, ranges)
        inner = product_on(space, product, self.inner_product)
        return constrained_problem(
            "residual",
            box,
            terms,
            dirichlet=conditions,
            clock=clock,
            initial=initial,
            product=replace(inner, fields=translator.space.fields),
            geometry=translator.geometry,
            outputs=output_vectors(self.outputs),
            multipliers=self.multipliers,
            backend="firedrake",
        )

    def _conditions(self) -> Sequence[Any]:
        return [self.bcs] if hasattr(self.bcs, "apply") else self.bcs or ()

    def _unknown_ids(self) -> set[int]:
        """The ids of the unknown and of its fields."""
        return {id(each) for each in (self.unknown, *self.unknown.subfunctions)}

    def _require_forms(self) -> None:
        """Refuse a form or a mass that is not written on the unknown's space."""
        import ufl

        if not isinstance(self.unknown, load_firedrake().Function):
            raise InputError(
                "The unknown of a Residual is the Function that its form is written in."
            )
        space = self.unknown.function_space()
        for role, form, rank in [("form", self.form, 1), ("mass", self.mass, 2)]:
            arguments: Any = form.arguments() if isinstance(form, ufl.Form) else ()
            is_right = len(arguments) == rank and arguments[0].function_space() == space
            if not is_right and (form is not None or role == "form"):
                kind = (
                    "in the unknown and a test function"
                    if rank == 1
                    else "in a trial and a test function"
                )
                raise InputError(
                    f"The {role} of a Residual must be a UFL form {kind} of its space."
                )
        if not self._unknown_ids() & _ids_in(self.form):
            raise InputError("The form does not hold the unknown.")

    def _symbols(self, names: Sequence[str]) -> dict[int, int]:
        """For the id of each Constant, the place of its parameter in `names`."""
        import ufl

        for name, constant in self.constants.items():
            if name == "t" and name not in names:
                raise InputError("The Constant t is the time, which needs `time`.")
            require_choice("parameter", name, names)
            if getattr(constant, "ufl_shape", None) != () or constant.ufl_operands:
                raise InputError(f"The constant '{name}' must be a scalar firedrake.Constant.")
        symbols = {id(constant): names.index(name) for name, constant in self.constants.items()}
        if len(symbols) < len(self.constants):
            raise InputError("Each parameter needs a Constant of its own.")
        fixed = {f"The output '{name}'": form for name, form in self.outputs.items()}
        for what, form in (fixed | {"The inner product": self.inner_product}).items():
            if isinstance(form, ufl.Form) and symbols.keys() & _ids_in(form):
                raise InputError(f"{what} may not depend on a parameter.")
        return symbols

    def _require_used(self, names: Sequence[str], columns: set[int]) -> None:
        """Refuse an unused parameter: it may have been interpolated into a Function, and frozen."""
        starts = self.initial if isinstance(self.initial, list | tuple) else ()
        pairs = [each for each in [*self._conditions(), *starts] if isinstance(each, list | tuple)]
        formulas = [Expression.of(each[0], names) for each in pairs]
        for column, name in enumerate(ParameterSpace.of(self.parameters).names):
            if column in columns or any(each.uses(name) for each in formulas):
                continue
            if name not in self.constants:
                raise InputError(f"The parameter '{name}' has no Constant in `constants`.")
            raise InputError(
                f"The Constant '{name}' stands in no form, mapping or boundary value. A Function "
                "keeps only its present values: give a start as (coefficient, Function) pairs."
            )

    def _condition(self, given: Any, translator: FormTranslator, box: ParameterSpace) -> Condition:
        """Firedrake would freeze a value that holds a parameter, so that is translated too."""
        coefficient, bc = scaled_condition(given)
        entries, pairs = condition(coefficient, bc, self.unknown.function_space())
        value = _value_of(bc)
        terminals = _terminals(value)
        terminal_ids = set(map(id, terminals))
        if self._unknown_ids() & terminal_ids:
            raise InputError("A Dirichlet value may not hold the unknown.")
        is_moved = self.mapping is not None and any(
            type(each).__name__ == "SpatialCoordinate" for each in terminals
        )
        if not is_moved and not translator.symbols.keys() & terminal_ids:
            return entries, pairs
        own = bc.function_space()
        if own.ufl_element().family() not in NODAL:
            raise InputError(
                f"A boundary value with a parameter needs Lagrange elements, and this is on "
                f"{own.ufl_element().family()}. Give it as (coefficient, DirichletBC)."
            )
        start = max(each.start for each in translator.space.fields if each.start <= entries.min())
        components = (entries - start) % own.block_size
        values = translator.at_nodes(value, translator.geometry.coordinates[entries], components)
        factor = Expression.of(coefficient, box.names, "The Dirichlet value")
        pairs = as_pairs(values, len(entries), Ranges(box), f"The boundary value {str(value)[:80]}")
        if not is_plain_variant(own):
            self._require_values_at_nodes(bc, AffineSum.of(pairs, box.names), box)
        return entries, [
            (each if factor.text == "1" else factor * each, part) for each, part in pairs
        ]

    def _require_values_at_nodes(self, bc: Any, ours: AffineSum, box: ParameterSpace) -> None:
        """Refuse a condition that Firedrake imposes otherwise, as it does on moments."""
        fd, space, value = load_firedrake(), self.unknown.function_space(), _value_of(bc)
        if self.mapping is not None:
            value = fd.replace(
                value, {fd.SpatialCoordinate(bc.function_space().mesh()): self.mapping}
            )
        constants = {box.names.index(name): each for name, each in self.constants.items()}
        with at_random_variables(constants, box) as row:
            [(_, theirs)] = condition(1, bc.reconstruct(g=value), space)[1]
        if not np.abs(ours.at(row) - theirs).max() <= _SAME_VALUES * np.abs(theirs).max():
            raise InputError(
                "A boundary value with a parameter needs elements whose unknowns are values at "
                "points, and those of this variant are not. Give it as (coefficient, DirichletBC)."
            )


def _span(stated: Sequence[Condition], space: Space, box: ParameterSpace, jet: Jet) -> Span | None:
    """The values that the boundary and the start give to a jet. A slope is taken to reach zero."""
    component, axis = jet
    if axis is not None:
        return 0.0, 0.0
    values = []
    for entries, pairs in stated:
        is_own = space.holds(component, entries)
        if is_own.any():
            values += extremes([(each, vector[is_own]) for each, vector in pairs], box)
    return span_of(values)


def _value_of(bc: Any) -> Any:
    """The value that the user gave to a DirichletBC, as a UFL expression."""
    fd = load_firedrake()
    given = bc._original_arg
    if isinstance(given, np.ndarray):
        return fd.as_tensor(given.tolist())
    return fd.as_tensor(given) if isinstance(given, list | tuple) else fd.as_ufl(given)


def _terminals(expression: Any) -> list[Any]:
    from ufl.corealg.traversal import traverse_unique_terminals

    return list(traverse_unique_terminals(expression))


def _ids_in(form: Any) -> set[int]:
    return {id(each) for integral in form.integrals() for each in _terminals(integral.integrand())}
