"""The quadrature of a UFL form: the rule that Firedrake takes for each part of it, on which cells.

Firedrake splits a form into a block for each field of its arguments. In a block it adds up the
integrands that have the same place and metadata, and takes one rule for their sum.
"""

# TSFC has no annotations, and is absent without Firedrake.
# mypy: disable-error-code="import-untyped, import-not-found"

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.fem.firedrake import load_firedrake
from romkit.fem.points import Rule, is_exact, positive_rule
from romkit.fem.translation import lowered, untranslatable
from romkit.inputs.arrays import Indices

log = logging.getLogger(__name__)

_HIGHEST_DEGREE = 8  # of romkit's own rule, unless the form asks for one
_SAME_RULE = 1e-12  # the distance up to which two rules have the same points and weights
_MANY_POINTS = 100  # in a cell, which get a note unless the form asks for them


@dataclass(frozen=True, eq=False)
class Part:
    """Integrands that share a `rule`, on some cells or outer facets, which are its `entities`.

    asked: the degree that their measure asks for, if any.
    """

    kind: str
    entities: Indices
    rule: Rule
    integrands: tuple[Any, ...]
    asked: Any


def parts_of(
    form: Any, mesh: Any, parameters: Mapping[str, Any], degree_of: Callable[[Any, Part], float]
) -> list[Part]:
    """The parts whose sum is what Firedrake assembles, with these form compiler parameters.

    Where romkit's own rules give the same integrals they are taken: they have positive weights, and
    all fields share their points, which suits hyper-reduction.

    degree_of: the degree of an expression on each of a part's cells; infinite if it is no polynomial.
    """
    own = _own_parts(form, mesh)
    theirs = list(_firedrakes_parts(form, mesh, parameters))
    if all(_agree(part, other, degree_of) for part in own for other in theirs):
        return own
    merged: dict[Any, Part] = {}
    for part in theirs:
        key = part.kind, part.entities.tobytes(), *(each.tobytes() for each in part.rule)
        earlier = merged[key].integrands if key in merged else ()
        merged[key] = replace(part, integrands=earlier + part.integrands)
    if (most := max(len(each.rule[1]) * (each.asked is None) for each in theirs)) > _MANY_POINTS:
        log.warning(
            f"Firedrake's quadrature for this form has {most:,} points in a cell, which is slow. "
            "You can ask for fewer, as in dx(degree=4)."
        )
    return list(merged.values())


def _own_parts(form: Any, mesh: Any) -> list[Part]:
    """One for each measure, with romkit's rule of the degree that it asks for or UFL estimates."""
    from ufl.algorithms import estimate_total_polynomial_degree

    by_measure: dict[Any, list[Any]] = {}
    for integral in lowered(form).integrals():
        kind, integrand = integral.integral_type(), integral.integrand()
        if kind not in ("cell", "exterior_facet") or integral.ufl_domain() is not mesh:
            raise untranslatable(f"an integral of the kind {kind}, or on another mesh", integrand)
        if integral.subdomain_data() is not None:
            raise untranslatable("a measure with subdomain_data", integrand)
        asked = integral.metadata().get("quadrature_degree")
        by_measure.setdefault((kind, integral.subdomain_id(), asked), []).append(integrand)
    parts = []
    for (kind, markers, asked), integrands in by_measure.items():
        estimate = max(int(np.max(estimate_total_polynomial_degree(each))) for each in integrands)
        degree = min(estimate, _HIGHEST_DEGREE) if asked is None else asked
        if not len(entities := _entities(mesh, kind, markers)):
            raise InputError(f"The mesh has no {kind.replace('_', ' ')} with the marker {markers}.")
        rule = positive_rule(_dimension(mesh, kind), degree)
        parts.append(Part(kind, entities, rule, tuple(integrands), asked))
    return parts


def _firedrakes_parts(form: Any, mesh: Any, parameters: Mapping[str, Any]) -> Iterator[Part]:
    """By the steps that Firedrake's form compiler takes, and with its own functions."""
    import ufl
    from firedrake.formmanipulation import split_form
    from tsfc.driver import preprocess_parameters
    from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
    from ufl.algorithms.domain_analysis import group_form_integrals

    defaults = preprocess_parameters({**load_firedrake().parameters["form_compiler"], **parameters})
    for fields, block in split_form(form):
        if not isinstance(block, ufl.Form):  # it is zero
            continue
        grouped = group_form_integrals(preprocess_form(block, False), block.ufl_domains())
        integrals = attach_estimated_degrees(grouped).integrals()
        embedding = _embedding(block.arguments(), form.arguments(), fields)
        for integral in integrals:
            kind = integral.integral_type()
            if not len(entities := _entities_of(integral, integrals, mesh)):
                continue
            rule = _rule(integral, mesh, {**defaults, **integral.metadata()}, block)
            integrand = lowered(ufl.replace(integral.integrand(), embedding))
            asked = integral.metadata().get("quadrature_degree")
            yield Part(kind, entities, rule, (integrand,), asked)


def _rule(integral: Any, mesh: Any, parameters: dict[str, Any], block: Any) -> Rule:
    from tsfc.kernel_interface.common import set_quad_rule

    kind = integral.integral_type()
    functions = [*block.arguments(), mesh.coordinates, *block.coefficients()]
    try:
        set_quad_rule(parameters, mesh.ufl_cell(), kind, functions)
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"Firedrake has no quadrature rule for a measure with {integral.metadata()}: {error}"
        ) from None
    rule = parameters["quadrature_rule"]
    weights = np.asarray(rule.weights, dtype=float) * factorial(_dimension(mesh, kind))
    points = np.reshape(rule.point_set.points, (len(weights), _dimension(mesh, kind)))
    return np.column_stack([1 - points.sum(axis=1), points]), weights


def _embedding(own: Sequence[Any], whole: Sequence[Any], fields: Sequence[int]) -> dict[Any, Any]:
    """For each argument of a block, the components of the form's argument that it stands for."""
    split = load_firedrake().split
    return {
        each: split(of_form)[field]
        for each, of_form, field in zip(own, whole, fields, strict=True)
        if len(of_form.function_space()) > 1
    }


def _dimension(mesh: Any, kind: str) -> int:
    return int(mesh.ufl_cell().topological_dimension) - (kind != "cell")


def _entities(mesh: Any, kind: str, markers: Any) -> Indices:
    """The cells, or the outer facets, that have any of these markers."""
    if markers in ("everywhere", "otherwise"):
        return np.arange((mesh.cell_set if kind == "cell" else mesh.exterior_facets.set).size)
    wanted = np.ravel(markers).tolist()
    if kind == "cell":
        marked = [mesh.cell_subset(each).indices for each in wanted]
        return np.unique(np.concatenate(marked)).astype(np.intp)
    if missing := set(wanted) - set(mesh.exterior_facets.unique_markers.tolist()):
        raise InputError(f"The mesh has no outer facet with the marker {min(missing)}.")
    return np.asarray(mesh.exterior_facets.subset(wanted).indices, dtype=np.intp)


def _entities_of(integral: Any, block: Sequence[Any], mesh: Any) -> Indices:
    """Those of a grouped integral. "otherwise" is all that no other of its block has a marker for."""
    kind = integral.integral_type()
    named = {at for each in block if each.integral_type() == kind for at in each.subdomain_id()}
    found = {marker: _entities(mesh, kind, marker) for marker in named}
    if "otherwise" in found:
        marked = [found[each] for each in named - {"otherwise"}]
        found["otherwise"] = np.setdiff1d(found["otherwise"], np.concatenate([[], *marked]))
    return np.sort(np.concatenate([found[each] for each in integral.subdomain_id()]))


def _agree(own: Part, theirs: Part, degree_of: Callable[[Any, Part], float]) -> bool:
    """Whether both rules give the same integral of all that the two parts have in common."""
    is_same_measure = (own.kind, own.asked) == (theirs.kind, theirs.asked)
    if not is_same_measure or not np.isin(own.entities, theirs.entities).any():
        return True
    if _is_same(own.rule, theirs.rule):
        return True
    # The points of both, since a condition may jump where only one has a point.
    rule = np.vstack([own.rule[0], theirs.rule[0]]), np.append(own.rule[1], theirs.rule[1])
    both = replace(own, rule=rule)
    degree = min(max(degree_of(each, both) for each in part.integrands) for part in (own, theirs))
    return degree < np.inf and all(is_exact(part.rule, int(degree)) for part in (own, theirs))


def _is_same(rule: Rule, other: Rule) -> bool:
    """Whether they differ only in the order of their points."""
    if len(rule[1]) != len(other[1]):
        return False
    distances = abs(np.column_stack(rule)[:, None] - np.column_stack(other)).max(axis=2)
    return bool((distances.min(axis=1) < _SAME_RULE).all())


def polynomial_degree(expression: Any, is_cellwise: Callable[[Any], bool]) -> float:
    """That of a `lowered` expression on a straight cell, or infinity if it may be no polynomial.

    is_cellwise: whether a condition that compares what varies is the same all over each cell.
    """
    from ufl.algorithms import estimate_total_polynomial_degree
    from ufl.classes import Condition, ScalarValue
    from ufl.corealg.traversal import unique_post_traversal

    found: dict[Any, float] = {}
    for node in unique_post_traversal(expression):
        degrees = [found[each] for each in node.ufl_operands]
        kind = type(node).__name__
        if kind in ("MultiIndex", "Label"):
            degree = 0.0
        elif not degrees or kind == "Grad" or (kind == "Indexed" and _is_terminal(node)):
            degree = estimate_total_polynomial_degree(node)
        elif kind in ("Sum", "IndexSum", "Indexed", "ComponentTensor", "ListTensor", "Variable"):
            degree = max(degrees)
        elif kind == "Product" or (kind == "Division" and not degrees[1]):
            degree = sum(degrees)
        elif kind == "Conditional" and not degrees[0]:
            degree = max(degrees)
        elif not any(degrees) or (isinstance(node, Condition) and is_cellwise(node)):
            degree = 0.0
        elif kind == "Power" and isinstance(power := node.ufl_operands[1], ScalarValue):
            is_whole = float(power).is_integer() and float(power) > 0
            degree = degrees[0] * float(power) if is_whole else np.inf
        else:
            degree = np.inf
        found[node] = degree
    return found[expression]


def _is_terminal(indexed: Any) -> bool:
    """Whether it is a component of a terminal, whose field may have a lower degree than the rest."""
    return not indexed.ufl_operands[0].ufl_operands
