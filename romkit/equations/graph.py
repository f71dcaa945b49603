"""Formulas at points, as graphs of operations that can be differentiated and taken apart.

A leaf is a number, a variable (a parameter or the time), data (a value for each point), or a jet (a
value or a derivative of the state there). What depends on data alone is computed at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from typing import Any

import numpy as np

from romkit.parametric.expressions import FUNCTIONS, UFUNCS, Expression


class Depends(Flag):
    NOTHING = 0
    VARIABLES = auto()
    DATA = auto()
    JETS = auto()


def _less(left: Any, right: Any) -> Any:
    return np.less(left, right).astype(float)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(condition != 0, chosen, otherwise)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **UFUNCS,
    "asin": np.arcsin,
    "acos": np.arccos,
    "sign": np.sign,
    "less": _less,
    "where": _where,
}
_INFIX = ("+", "-", "*", "/", "**")
_LONGEST = 300  # letters of a coefficient; this also keeps it from being nested too deeply
_SMALL_POWERS = (2, 3, 4)  # which are quicker as products


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on `operands`; or a leaf of that kind, with its number, index or array."""

    graph: "Graph"
    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None
    depends: Depends = Depends.NOTHING

    def __add__(self, other: "Node | float") -> "Node":
        return self.graph.apply("+", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.graph.apply("-", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.graph.apply("*", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.graph.apply("/", self, other)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.graph.apply("**", self, other)

    def __neg__(self) -> "Node":
        return self * -1.0

    def equals(self, number: float) -> bool:
        return self.operation == "number" and self.value == number

    def ordered(self, visited: dict["Node", None] | None = None) -> list["Node"]:
        """This node and all below it, each after its operands. They are added to any `visited`."""
        visited = {} if visited is None else visited
        pending = [self]
        while pending:
            if missing := [each for each in pending[-1].operands if each not in visited]:
                pending += missing
            else:
                visited[pending.pop()] = None
        return list(visited)

    def derivative(self, leaf: "Node") -> "Node":
        """The derivative of this node with respect to a jet."""
        zero = self.graph.number(0.0)
        found = {leaf: self.graph.number(1.0)}
        for node in self.ordered():
            slopes = [found.get(each, zero) for each in node.operands]
            if not all(slope.equals(0) for slope in slopes):
                found[node] = _chain_rule(node, slopes)
        return found.get(self, zero)

    def expression(self, names: Sequence[str]) -> Expression | None:
        """A node of variables alone as a formula, if one can say it in a few lines."""
        texts: dict[Node, str] = {}
        for node in self.ordered():
            parts = [texts[each] for each in node.operands]
            if node.operation == "variable":
                texts[node] = names[node.value]
            elif node.operation == "number" and np.isfinite(node.value):
                text = repr(node.value).removesuffix(".0")
                texts[node] = f"({text})" if node.value < 0 else text
            elif node.operation in _INFIX:
                texts[node] = f"({node.operation.join(parts)})"
            elif node.operation in FUNCTIONS:
                texts[node] = f"{node.operation}({', '.join(parts)})"
            if not 0 < len(texts.get(node, "")) <= _LONGEST:
                return None
        return Expression(
            texts[self][1:-1] if self.operation in _INFIX else texts[self], tuple(names)
        )


class Graph:
    """Makes nodes, and each only once."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}

    def number(self, value: float) -> Node:
        return self._leaf("number", float(value), Depends.NOTHING)

    def variable(self, column: int) -> Node:
        return self._leaf("variable", column, Depends.VARIABLES)

    def jet(self, key: Any) -> Node:
        return self._leaf("jet", key, Depends.JETS)

    def data(self, values: Any) -> Node:
        """A leaf with a value for each point; a number, if they are all the same."""
        values = np.asarray(values, dtype=float)
        if (values == values.flat[0]).all():
            return self.number(values.flat[0])
        return Node(self, "data", (), values, Depends.DATA)

    def of(self, formula: Expression, leaves: Sequence[Node]) -> Node:
        """A formula, with a node for each of its names."""
        node: Node = formula.fold(leaves.__getitem__, self.number, self.apply)
        return node

    def total(self, terms: Sequence[Node]) -> Node:
        return reduce(Node.__add__, terms, self.number(0.0))

    def apply(self, operation: str, *given: Node | float) -> Node:
        operands = tuple(each if isinstance(each, Node) else self.number(each) for each in given)
        key = operation, *operands
        if key not in self._nodes:
            self._nodes[key] = self._simplified(operation, operands) or self._made(
                operation, operands
            )
        return self._nodes[key]

    def _leaf(self, kind: str, value: Any, depends: Depends) -> Node:
        return self._nodes.setdefault((kind, value), Node(self, kind, (), value, depends))

    def _made(self, operation: str, operands: tuple[Node, ...]) -> Node:
        depends = reduce(Depends.__or__, (each.depends for each in operands))
        if depends & (Depends.VARIABLES | Depends.JETS):
            return Node(self, operation, operands, None, depends)
        with np.errstate(all="ignore"):
            return self.data(OPERATIONS[operation](*(each.value for each in operands)))

    def _simplified(self, operation: str, operands: tuple[Node, ...]) -> Node | None:
        left, right = operands[0], operands[-1]
        if operation == "where" and (operands[1] is right or left.operation == "number"):
            return right if left.equals(0) else operands[1]
        if operation in ("+", "-") and right.equals(0):
            return left
        if operation in ("+", "-") and left.equals(0):
            return right if operation == "+" else -right
        if operation in ("*", "/") and left.equals(0):
            return left
        if operation == "*" and (right.equals(0) or left.equals(1)):
            return right
        if operation in ("*", "/", "**") and right.equals(1):
            return left
        if operation == "*" and left.equals(-1) and right.depends:
            return right * left
        if operation == "*" and right.equals(-1) and left.operation == "*":
            return left.operands[0] if left.operands[1] is right else None
        if operation == "**" and any(map(right.equals, _SMALL_POWERS)):
            half = left ** float(right.value // 2)
            return half * half * (left if right.value % 2 else 1.0)
        return None


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    apply = node.graph.apply
    one = node.graph.number(1.0)
    u, v = node.operands[0], node.operands[-1]
    du, dv = slopes[0], slopes[-1]
    rules: dict[str, Callable[[], Node]] = {
        "+": lambda: du + dv,
        "-": lambda: du - dv,
        "*": lambda: du * v + u * dv,
        "/": lambda: (du - node * dv) / v,
        "**": lambda: v * u ** (v - 1.0) * du + node * apply("log", u) * dv,
        "min": lambda: apply("where", apply("less", v, u), dv, du),
        "max": lambda: apply("where", apply("less", u, v), dv, du),
        "where": lambda: apply("where", u, slopes[1], dv),
        # Where u is at its least, 0, its slope is 0 too: as for |∇u| in a fluid at rest.
        "sqrt": lambda: apply("where", node, du / (node * 2.0), 0.0),
        "exp": lambda: node * du,
        "log": lambda: du / u,
        "log10": lambda: du / (u * np.log(10)),
        "sin": lambda: apply("cos", u) * du,
        "cos": lambda: -apply("sin", u) * du,
        "tan": lambda: (node * node + 1.0) * du,
        "sinh": lambda: apply("cosh", u) * du,
        "cosh": lambda: apply("sinh", u) * du,
        "tanh": lambda: (one - node * node) * du,
        "asin": lambda: du / apply("sqrt", one - u * u),
        "acos": lambda: -du / apply("sqrt", one - u * u),
        "atan": lambda: du / (u * u + 1.0),
        "abs": lambda: apply("sign", u) * du,
        "sign": lambda: one * 0.0,
        "less": lambda: one * 0.0,
    }
    return rules[node.operation]()
