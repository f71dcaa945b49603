"""Taking the affine part out of a formula: Σ c(θ, t) · s(x) · (1, or one jet of the state) + a rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romkit.equations.graph import Depends, Node

_MOST_TERMS = 48  # beyond which hyper-reduction is the cheaper way
_WIDEST_EXPONENT = 100  # the largest range of b for which exp(a + b) is split, far from overflow

Key = tuple[Node, Node | None]
"""A coefficient c, and a jet or none."""


@dataclass(frozen=True)
class Separated:
    """Each of the `terms` maps a coefficient and a jet to its shape s."""

    terms: dict[Key, Node]
    rest: Node

    def whole(self) -> Node:
        return self.rest.graph.total([*_products(self.terms), self.rest])


def separate(formula: Node, names: Sequence[str]) -> Separated:
    """As far as sums, products and the addition theorems allow. `names` are those of the variables."""
    found: dict[Node, Separated] = {}
    for node in formula.ordered():
        parts = _separated(node, [found[each] for each in node.operands])
        has_formulas = all(c.expression(names) is not None for c, _ in parts.terms)
        is_worth_it = 0 < len(parts.terms) <= _MOST_TERMS and has_formulas
        found[node] = parts if is_worth_it or node.equals(0) else Separated({}, node)
    return found[formula]


def _separated(node: Node, parts: list[Separated]) -> Separated:
    zero, one = node.graph.number(0.0), node.graph.number(1.0)
    if node.operation == "jet":
        return Separated({(one, node): one}, zero)
    if node.depends in Depends.DATA:
        return Separated({} if node.equals(0) else {(one, None): node}, zero)
    if node.depends == Depends.VARIABLES:
        return Separated({(node, None): one}, zero)
    if node.operation in ("+", "-"):
        return _sum(
            parts[0], parts[1] if node.operation == "+" else _product(_shape(-one), parts[1])
        )
    if node.operation == "*":
        return _product(*parts)
    if node.operation == "/" and (divisor := _one_term(parts[1])):
        return _product(parts[0], Separated({(one / divisor[0], None): one / divisor[1]}, zero))
    if node.operation == "where" and node.operands[0].depends == Depends.DATA:
        is_true = node.graph.apply("where", node.operands[0], 1.0, 0.0)
        return _sum(_product(_shape(is_true), parts[1]), _product(_shape(one - is_true), parts[2]))
    if node.operation in ("sin", "cos", "exp") and parts[0].rest.equals(0):
        return _by_addition_theorem(node, parts[0])
    return Separated({}, node)


def _shape(node: Node) -> Separated:
    return Separated({(node.graph.number(1.0), None): node}, node.graph.number(0.0))


def _one_term(parts: Separated) -> tuple[Node, Node] | None:
    """Its coefficient and its shape, if it is just their product."""
    if len(parts.terms) != 1 or not parts.rest.equals(0):
        return None
    (((coefficient, jet), shape),) = parts.terms.items()
    return (coefficient, shape) if jet is None else None


def _is_number(parts: Separated) -> bool:
    term = _one_term(parts)
    return term is not None and not (term[0].depends or term[1].depends)


def _products(terms: dict[Key, Node]) -> list[Node]:
    return [c * shape * (jet or 1.0) for (c, jet), shape in terms.items()]


def _sum(left: Separated, right: Separated) -> Separated:
    terms = dict(left.terms)
    for key, shape in right.terms.items():
        terms[key] = terms[key] + shape if key in terms else shape
    return Separated(
        {key: s for key, s in terms.items() if not s.equals(0)}, left.rest + right.rest
    )


def _product(left: Separated, right: Separated) -> Separated:
    graph = left.rest.graph
    is_exact = (
        (left.rest.equals(0) and right.rest.equals(0)) or _is_number(left) or _is_number(right)
    )
    found = Separated(
        {}, left.rest * right.whole() + graph.total(_products(left.terms)) * right.rest
    )
    for (c, jet), shape in left.terms.items():
        for (other_c, other_jet), other_shape in right.terms.items():
            term = {(c * other_c, jet or other_jet): shape * other_shape}
            # The 1 in a (exp(bu) − 1) / b stays with the rest, most of which it cancels.
            if (jet and other_jet) or not (jet or other_jet or is_exact):
                rest = _products(term)[0] * (other_jet if jet and other_jet else 1.0)
                found = _sum(found, Separated({}, rest))
            else:
                found = _sum(found, Separated(term, graph.number(0.0)))
    return found


def _by_addition_theorem(node: Node, argument: Separated) -> Separated:
    """f(a + b), where a holds only variables and b only data."""
    graph = node.graph
    pairs = argument.terms.items()
    if any(jet or (c.depends and shape.depends) for (c, jet), shape in pairs):
        return Separated({}, node)
    a = graph.total([c * shape for (c, _), shape in pairs if c.depends])
    b = graph.total([shape for (c, _), shape in pairs if not c.depends])
    if node.operation == "exp":
        # Each factor alone must stay far from overflow, so b is taken about its mean.
        middle, spread = float(np.mean(b.value)), np.ptp(b.value)
        if not spread < _WIDEST_EXPONENT:
            return Separated({}, node)
        key: Key = graph.apply("exp", a + middle), None
        return Separated({key: graph.apply("exp", b - middle)}, graph.number(0.0))
    sine, cosine = graph.apply("sin", b), graph.apply("cos", b)
    shapes = (cosine, sine) if node.operation == "sin" else (-sine, cosine)
    keys: list[Key] = [(graph.apply(name, a), None) for name in ("sin", "cos")]
    return Separated(dict(zip(keys, shapes, strict=True)), graph.number(0.0))
