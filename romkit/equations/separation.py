"""Taking the affine part out of a formula: Σ c(θ, t) · s(x) · (1, or one jet of the state) + a rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romkit.equations.cancellation import Ranges, Samples
from romkit.equations.graph import Depends, Node

_MOST_TERMS = 48  # beyond which hyper-reduction is the cheaper way
_WIDEST_EXPONENT = 100  # the largest range of b for which exp(a + b) is split, far from overflow
_OFF_CENTRE = 10  # how many times its terms must exceed a sum for centring to be worth it
_SAME_SHAPE = 1e-15  # the relative difference that round-off alone makes

Key = tuple[Node, Node | None]
"""A coefficient c, and a jet or none."""


@dataclass(frozen=True)
class Separated:
    """Each of the `terms` maps a coefficient and a jet to its shape s."""

    terms: dict[Key, Node]
    rest: Node

    def __len__(self) -> int:
        return len(self.terms) + (not self.rest.equals(0))

    def summands(self) -> list[Node]:
        return [*_products(self.terms), self.rest]

    def whole(self) -> Node:
        return self.rest.graph.total(self.summands())


def separate(formula: Node, ranges: Ranges) -> Separated:
    """As far as sums, products and the addition theorems allow without cancellation.

    If some product would cancel when multiplied out, the formula is taken apart again with its sums
    centred, as in x − a = (x − x₀) + (x₀ − a). A product that cancels even so stays in the rest.
    """
    samples = Samples(formula, ranges)
    parts, has_cancelled = _taken_apart(formula, ranges.names, samples, centre=False)
    return _taken_apart(formula, ranges.names, samples, centre=True)[0] if has_cancelled else parts


def _taken_apart(
    formula: Node, names: Sequence[str], samples: Samples, *, centre: bool
) -> tuple[Separated, bool]:
    """The parts, and whether a product was kept whole since it would cancel."""
    found: dict[Node, Separated] = {}
    has_cancelled = False
    for node in formula.ordered():
        operands = [found[each] for each in node.operands]
        is_expanded = node.operation == "*" and all(len(each) > 1 for each in operands)
        if is_expanded and samples.cancels(node, *(each.summands() for each in operands)):
            found[node], has_cancelled = Separated({}, node), True
            continue
        parts = _separated(node, operands)
        if centre and len(parts) > 1 and samples.growth(node, parts.summands()) > _OFF_CENTRE:
            parts = _centred(_merged(parts))
        has_formulas = all(c.expression(names) is not None for c, _ in parts.terms)
        is_worth_it = 0 < len(parts.terms) <= _MOST_TERMS and has_formulas
        found[node] = parts if is_worth_it or node.equals(0) else Separated({}, node)
    return found[formula], has_cancelled


def _merged(parts: Separated) -> Separated:
    """With one term for all whose shapes are multiples of each other: a x − b x = (a − b) x."""
    terms: list[tuple[Node, Node | None, Node]] = []
    for (coefficient, jet), shape in parts.terms.items():
        for at, (earlier, earlier_jet, earlier_shape) in enumerate(terms):
            if jet is earlier_jet and (ratio := _ratio(shape, earlier_shape)) is not None:
                terms[at] = earlier + coefficient * ratio, jet, earlier_shape
                break
        else:
            terms.append((coefficient, jet, shape))
    return _of_terms(terms, parts.rest)


def _ratio(shape: Node, other: Node) -> float | None:
    """The number that takes the other shape to this one, if there is one."""
    values, others = np.broadcast_arrays(np.atleast_1d(shape.value), other.value)
    at = abs(others).argmax()
    ratio = float(values[at] / others[at])
    return ratio if np.allclose(values, ratio * others, rtol=_SAME_SHAPE, atol=0) else None


def _centred(parts: Separated) -> Separated:
    """Σ c s = Σ c (s − s₀) + (Σ c s₀) · 1, where each s₀ is the middle of the shape s."""
    graph = parts.rest.graph
    terms: list[tuple[Node, Node | None, Node]] = []
    for jet in dict.fromkeys(jet for _, jet in parts.terms):
        own = [(c, shape, _middle(shape)) for (c, at), shape in parts.terms.items() if at is jet]
        if len(own) == 1:
            terms.append((own[0][0], jet, own[0][1]))
            continue
        terms += [(c, jet, shape - middle) for c, shape, middle in own]
        terms.append((graph.total([c * middle for c, _, middle in own]), jet, graph.number(1.0)))
    return _of_terms(terms, parts.rest)


def _middle(shape: Node) -> float:
    """Near the middle of its values, and with few digits, since it enters a coefficient's text."""
    low, high = float(np.min(shape.value)), float(np.max(shape.value))
    if not 0 < high - low < np.inf:
        return low
    return round((low + high) / 2, 1 - int(np.floor(np.log10(high - low))))


def _of_terms(terms: Sequence[tuple[Node, Node | None, Node]], rest: Node) -> Separated:
    """From triples of a coefficient, a jet and a shape."""
    zero, one = rest.graph.number(0.0), rest.graph.number(1.0)
    found = Separated({}, rest)
    for c, jet, shape in terms:
        term = {(c, jet): shape} if c.depends else {(one, jet): c * shape}
        found = _sum(found, Separated(term, zero))
    return found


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
