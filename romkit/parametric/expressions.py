"""Arithmetic in named parameters, read without running any code."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, Self

import numpy as np

from romkit.errors import InputError, unknown
from romkit.inputs.arrays import Array

MAX_LENGTH = 2000  # characters in a formula
MAX_DEPTH = 100  # nested operations, which are read by recursion

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs")
} | {"atan": np.arctan, "min": np.minimum, "max": np.maximum}
UFUNCS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    **FUNCTIONS,
}
_HINTS = {  # for a name that is unknown in this formula, but allowed in others
    "t": "t is the time, which a formula knows only if the problem has `time`.",
    "u": "u may stand only in a conductivity, a source, a flux or a Robin condition.",
}
_CONSTANTS = {"pi": np.pi}
_MAY_BE_HIDDEN = ("t", "x", "y", "z", "u")  # by a parameter, which comes first among the names
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|[^\W\d]\w*")


@dataclass(frozen=True)
class Expression:
    """A formula such as "2 * k**2", evaluated for many parameters at once."""

    text: str
    names: tuple[str, ...]

    def identity(self) -> object:
        return self.text, self.names

    @classmethod
    def of(
        cls, formula: Self | str | float, names: Sequence[str], what: str = "The expression"
    ) -> Self:
        """Check a formula or a number; `what` names it in the error."""
        if isinstance(formula, cls):
            return formula
        if isinstance(formula, bool) or not isinstance(formula, str | int | float | np.number):
            raise InputError(f"{what} must be a number or a formula as text, such as '2*k'.")
        expression = cls(str(formula).strip(), tuple(names))
        try:
            if len(expression.text) > MAX_LENGTH:
                raise InputError(f"it is longer than {MAX_LENGTH} characters.")
            expression(np.empty((0, len(names))))
            expression._require_one_meaning()
        except InputError as error:
            raise InputError(f"{what} '{expression.text[:60]}' cannot be used: {error}") from None
        return expression

    def __call__(self, parameters: Array) -> Array:
        """The values (k,) at the rows of `parameters`; NaN or infinite where undefined."""
        values = np.empty(len(parameters))
        with np.errstate(all="ignore"):
            values[:] = self._evaluate(parameters)
        return values

    def __mul__(self, other: Self) -> Self:
        return type(self)(f"({self.text})*({other.text})", max(self.names, other.names, key=len))

    def __neg__(self) -> Self:
        return type(self)("-1", self.names) * self

    @property
    def is_zero(self) -> bool:
        """Whether it is the number 0, or a product with it."""
        return bool(re.fullmatch(r"[-+]?[0.]+|\([^()]*\)\*\([-+]?[0.]+\)", self.text))

    def substitute(self, values: Mapping[str, float]) -> Self:
        """The expression of the other names, with these ones set to numbers."""
        numbers = {name: f"({float(value)!r})" for name, value in values.items()}
        text = _TOKEN.sub(lambda token: numbers.get(token[0], token[0]), self.text)
        return type(self)(text, tuple(name for name in self.names if name not in values))

    def uses(self, *names: str) -> bool:
        """Whether the formula holds any of these names."""
        return any(token[0] in names for token in _TOKEN.finditer(self.text))

    def fold(
        self, name: Callable[[int], Any], number: Callable[[float], Any], apply: Callable[..., Any]
    ) -> Any:
        """Build a value from the formula's tree, from the leaves up.

        `name(place)` gives the value of a name from its place in `names`, `number(value)` that of
        a number, and `apply(operation, *operands)` that of an operation, named as in `UFUNCS`.
        """

        def built(node: ast.expr, depth: int) -> Any:
            if depth > MAX_DEPTH:
                raise _too_deep()
            if isinstance(node, ast.Name):
                return self._leaf(tokens[int(node.id[1:])], name, number)
            operation, operands = _operation(node, tokens)
            parts = [built(operand, depth + 1) for operand in operands]
            if isinstance(node, ast.UnaryOp):
                return apply("*", number(-1.0 if isinstance(node.op, ast.USub) else 1.0), *parts)
            if len(parts) > 2:  # min and max take any number of arguments
                return reduce(partial(apply, operation), parts)
            return apply(operation, *parts)

        tree, tokens = self._parsed()
        return built(tree, 0)

    def _require_one_meaning(self) -> None:
        for name in self.names:
            if self.names.count(name) > 1 and name not in _MAY_BE_HIDDEN and self.uses(name):
                raise InputError(
                    f"more than one parameter or column of the time's table is {name}."
                )

    @cached_property
    def _evaluate(self) -> Callable[[Array], Any]:
        def apply(operation: str, *parts: Callable[[Array], Any]) -> Callable[[Array], Any]:
            function = UFUNCS[operation]
            first, last = parts[0], parts[-1]
            if len(parts) == 1:
                return lambda rows: function(first(rows))
            return lambda rows: function(first(rows), last(rows))

        def name(column: int) -> Callable[[Array], Any]:
            return lambda rows: rows[..., column]

        def number(value: float) -> Callable[[Array], Any]:
            return lambda _: value

        compiled: Callable[[Array], Any] = self.fold(name, number, apply)
        return compiled

    def _parsed(self) -> tuple[ast.expr, list[re.Match[str]]]:
        # Each token becomes `_i` first: then a parameter may be called `lambda`, every number is
        # a float (so 9**9**9 overflows at once), and Python's parser sees nothing but arithmetic.
        tokens: list[re.Match[str]] = []

        def hide(token: re.Match[str]) -> str:
            tokens.append(token)
            return f" _{len(tokens) - 1} "

        source = " ".join(_TOKEN.sub(hide, self.text).replace("^", "**").split())
        if not re.fullmatch(r"[-+*/(), _0-9]+", source):
            raise _not_arithmetic()
        try:
            tree = ast.parse(source, mode="eval")
        except (SyntaxError, RecursionError, MemoryError) as error:
            too_deep = not isinstance(error, SyntaxError) or "nested" in str(error)
            raise (_too_deep() if too_deep else _not_arithmetic()) from None
        return tree.body, tokens

    def _leaf(
        self, token: re.Match[str], name: Callable[[int], Any], number: Callable[[float], Any]
    ) -> Any:
        if token[0] in self.names and not token["number"]:
            return name(self.names.index(token[0]))
        if not token["number"] and token[0] not in _CONSTANTS:
            refusal = unknown("parameter", token[0], dict.fromkeys(self.names))
            raise InputError(f"{refusal} {_HINTS.get(token[0], '')}".strip())
        return number(float(token[0]) if token["number"] else _CONSTANTS[token[0]])

    def __reduce__(self) -> tuple[type[Self], tuple[str, tuple[str, ...]]]:
        return type(self), (self.text, self.names)


def evaluate(expressions: Sequence[Expression], parameters: Array) -> Array:
    """Several expressions side by side: for rows (…, p), the values (…, len(expressions))."""
    values = np.empty((*parameters.shape[:-1], len(expressions)))
    if not expressions:
        return values
    with np.errstate(all="ignore"):
        for column, expression in enumerate(expressions):
            values[..., column] = expression._evaluate(parameters)
    return values


def _operation(node: ast.expr, tokens: list[re.Match[str]]) -> tuple[str, list[ast.expr]]:
    match node:
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(_, operand):
            return "*", [operand]
        case ast.Call(ast.Name(id=hidden), operands, []):
            name = tokens[int(hidden[1:])][0]
            if name not in FUNCTIONS:
                raise unknown("function", name, FUNCTIONS)
            if min(len(operands), 2) != FUNCTIONS[name].nin:
                raise InputError(f"{name} cannot take {len(operands)} arguments.")
            return name, operands
    raise _not_arithmetic()


def _not_arithmetic() -> InputError:
    return InputError(
        "it is not arithmetic. Use numbers, the parameters' names, + - * / ** ( ), pi, and "
        f"{', '.join(FUNCTIONS)}."
    )


def _too_deep() -> InputError:
    return InputError(f"it is nested more than {MAX_DEPTH} operations deep.")
