"""Arithmetic in named parameters, read without running any code."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from romkit.arrays import Array
from romkit.errors import InputError, unknown

MAX_LENGTH = 2000
MAX_DEPTH = 100

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs")
} | {"atan": np.arctan, "min": np.minimum, "max": np.maximum}
_CONSTANTS = {"pi": np.pi}
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|[^\W\d]\w*")


@dataclass(frozen=True)
class Expression:
    """A formula such as "2 * k**2", evaluated for many parameters at once."""

    text: str
    names: tuple[str, ...]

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
        return type(self)(f"({self.text})*({other.text})", self.names)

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

    @cached_property
    def _evaluate(self) -> Callable[[Array], Any]:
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
        return self._compile(tree.body, tokens, 0)

    def _compile(
        self, node: ast.expr, tokens: list[re.Match[str]], depth: int
    ) -> Callable[[Array], Any]:
        if depth > MAX_DEPTH:
            raise _too_deep()
        match node:
            case ast.Name(id=hidden):
                return self._leaf(tokens[int(hidden[1:])])
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                function, operands = _OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(sign, operand):
                function, operands = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(id=hidden), operands, []):
                name = tokens[int(hidden[1:])][0]
                if name not in _FUNCTIONS:
                    raise unknown("function", name, _FUNCTIONS)
                function = _FUNCTIONS[name]
                if min(len(operands), 2) != function.nin:
                    raise InputError(f"{name} cannot take {len(operands)} arguments.")
            case _:
                raise _not_arithmetic()
        parts = [self._compile(operand, tokens, depth + 1) for operand in operands]
        if function.nin == 1:
            return lambda rows: function(parts[0](rows))
        return lambda rows: reduce(function, (part(rows) for part in parts))

    def _leaf(self, token: re.Match[str]) -> Callable[[Array], Any]:
        if token[0] in self.names and not token["number"]:
            column = self.names.index(token[0])
            return lambda rows: rows[:, column]
        if not token["number"] and token[0] not in _CONSTANTS:
            raise unknown("parameter", token[0], self.names)
        value = float(token[0]) if token["number"] else _CONSTANTS[token[0]]
        return lambda _: value

    def __reduce__(self) -> tuple[type[Self], tuple[str, tuple[str, ...]]]:
        return type(self), (self.text, self.names)


def evaluate(expressions: Sequence[Expression], parameters: Array) -> Array:
    """Several expressions side by side, (k, len(expressions))."""
    values = np.empty((len(parameters), len(expressions)))
    for column, expression in enumerate(expressions):
        values[:, column] = expression(parameters)
    return values


def _not_arithmetic() -> InputError:
    return InputError(
        "it is not arithmetic. Use numbers, the parameters' names, + - * / ** ( ), pi, and "
        f"{', '.join(_FUNCTIONS)}."
    )


def _too_deep() -> InputError:
    return InputError(f"it is nested more than {MAX_DEPTH} operations deep.")
