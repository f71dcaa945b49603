"""From UFL's expressions to romkit's graphs, which need no Firedrake from then on."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from romkit.equations.graph import Graph, Node
from romkit.errors import InputError

Component = tuple[int, ...]
Leaf = Callable[[Any, Component, int | None], Node]
"""The node of a terminal's component, or of its derivative along an axis."""

_OPERATIONS = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "**",
    "MinValue": "min",
    "MaxValue": "max",
    "Ln": "log",
    "AndCondition": "*",
    "OrCondition": "max",
} | {
    name: name.lower()
    for name in (
        "Abs",
        "Sqrt",
        "Exp",
        "Sin",
        "Cos",
        "Tan",
        "Sinh",
        "Cosh",
        "Tanh",
        "Asin",
        "Acos",
        "Atan",
    )
}


def lowered(expression: Any) -> Any:
    """With indices in place of tensor algebra, and derivatives only of terminals."""
    from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
    from ufl.algorithms.apply_derivatives import apply_derivatives
    from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

    return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(expression)))


def untranslatable(what: str, term: Any) -> InputError:
    return InputError(
        f"romkit cannot translate {what}, in the term {str(term)[:150]}. Write the form without it, "
        "or give a solver with solve(theta), for a regression."
    )


class Translator:
    """Gives a component of a `lowered` expression. Terminals that are no numbers go to `leaf`."""

    def __init__(self, graph: Graph, leaf: Leaf) -> None:
        self._graph, self._leaf = graph, leaf
        self._known: dict[Any, tuple[Any, Node]] = {}

    def __call__(
        self, expression: Any, component: Component = (), indices: Mapping[int, int] | None = None
    ) -> Node:
        """indices: the value of each free index, by its count."""
        indices = indices or {}
        key = id(expression), component, *(indices[each] for each in free_indices(expression))
        if key not in self._known:  # the expression is kept, so that its id stays its own
            self._known[key] = expression, self._translated(expression, component, indices)
        return self._known[key][1]

    def _translated(
        self, expression: Any, component: Component, indices: Mapping[int, int]
    ) -> Node:
        graph = self._graph
        operands = expression.ufl_operands

        def scalar(operand: Any) -> Node:
            return self(operand, component if operand.ufl_shape else (), indices)

        match kind := type(expression).__name__:
            case "Zero":
                return graph.number(0.0)
            case "IntValue" | "FloatValue":
                return graph.number(float(expression))
            case "Identity":
                return graph.number(component[0] == component[1])
            case "Variable":
                return scalar(operands[0])
            case "Indexed":
                fixed = (indices[i.count()] if hasattr(i, "count") else int(i) for i in operands[1])
                return self(operands[0], tuple(fixed), indices)
            case "ComponentTensor":
                own = {index.count(): at for index, at in zip(operands[1], component, strict=True)}
                return self(operands[0], (), {**indices, **own})
            case "IndexSum":
                index = operands[1][0].count()
                places = range(expression.dimension())
                return graph.total(
                    [self(operands[0], component, {**indices, index: at}) for at in places]
                )
            case "ListTensor":
                return self(operands[component[0]], component[1:], indices)
            case "Grad" if operands[0].ufl_operands:
                raise untranslatable("a second derivative", expression)
            case "Grad":
                return self._leaf(operands[0], component[:-1], component[-1])
            case "LT" | "GT" | "LE" | "GE" | "EQ" | "NE":
                return self._comparison(kind, *(self(each, (), indices) for each in operands))
            case "NotCondition":
                return graph.number(1.0) - self(operands[0], (), indices)
            case "Conditional":
                return graph.apply(
                    "where", self(operands[0], (), indices), *map(scalar, operands[1:])
                )
        if kind in _OPERATIONS:
            return graph.apply(_OPERATIONS[kind], *map(scalar, operands))
        if operands:
            raise untranslatable(kind, expression)
        return self._leaf(expression, component, None)

    def _comparison(self, kind: str, left: Node, right: Node) -> Node:
        below = self._graph.apply("less", left, right)
        above = self._graph.apply("less", right, left)
        one = self._graph.number(1.0)
        found = {
            "LT": below,
            "GT": above,
            "LE": one - above,
            "GE": one - below,
            "NE": below + above,
        }
        return found.get(kind) or one - below - above


def determinant(matrix: list[list[Node]]) -> Node:
    if len(matrix) == 1:
        return matrix[0][0]
    terms = (entry * cofactor(matrix, 0, column) for column, entry in enumerate(matrix[0]))
    return reduce(Node.__add__, terms)


def cofactor(matrix: list[list[Node]], row: int, column: int) -> Node:
    if len(matrix) == 1:
        return matrix[0][0].graph.number(1.0)
    minor = [line[:column] + line[column + 1 :] for at, line in enumerate(matrix) if at != row]
    return determinant(minor) * (-1.0) ** (row + column)


def free_indices(expression: Any) -> Any:
    """The counts of its free indices. A condition does not tell them."""
    if type(expression).__name__.endswith(("Condition", "LT", "GT", "LE", "GE", "EQ", "NE")):
        return [each for operand in expression.ufl_operands for each in free_indices(operand)]
    return expression.ufl_free_indices
