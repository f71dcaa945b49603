"""A graph as a list of NumPy operations: what a saved model keeps of the physics. It is no code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from romkit.equations.graph import OPERATIONS, Node
from romkit.inputs.arrays import Array, Indices

_MOST_OPERANDS = 3  # those of "where"


@dataclass(frozen=True, eq=False)
class Program:
    """Its registers are the inputs, then the `numbers`, then the result of each of the `operations`.

    operands: the registers that each operation reads, padded with −1.
    results: the registers that it gives.
    """

    numbers: tuple[float, ...]
    operations: tuple[str, ...]
    operands: Indices
    results: tuple[int, ...]

    def identity(self) -> object:
        return self.numbers, self.operations, self.operands, self.results

    @classmethod
    def of(cls, outputs: Sequence[Node], inputs: Sequence[Node]) -> Self:
        nodes = below(outputs)
        numbers = [each for each in nodes if each.operation == "number"]
        steps = [each for each in nodes if each.operands]
        places = {node: at for at, node in enumerate([*inputs, *numbers, *steps])}
        operands = np.full((len(steps), _MOST_OPERANDS), -1)
        for row, step in zip(operands, steps, strict=True):
            row[: len(step.operands)] = [places[each] for each in step.operands]
        return cls(
            tuple(each.value for each in numbers),
            tuple(each.operation for each in steps),
            operands,
            tuple(places[each] for each in outputs),
        )

    def __call__(self, inputs: Sequence[Array]) -> list[Any]:
        """The results, each in the shape of the inputs that it depends on."""
        registers = [*inputs, *self.numbers]
        for function, first, others in self._steps:
            if len(others) == 1:  # most are, and unpacking would take as long as the arithmetic
                registers.append(function(registers[first], registers[others[0]]))
            else:
                registers.append(function(registers[first], *[registers[at] for at in others]))
        return [registers[at] for at in self.results]

    @cached_property
    def _steps(self) -> list[tuple[Callable[..., Any], int, list[int]]]:
        pairs = zip(self.operations, self.operands.tolist(), strict=True)
        return [
            (OPERATIONS[name], at[0], [each for each in at[1:] if each >= 0]) for name, at in pairs
        ]


def below(outputs: Sequence[Node]) -> list[Node]:
    """These nodes and all that they are made of, each after its operands."""
    visited: dict[Node, None] = {}
    for output in outputs:
        output.ordered(visited)
    return list(visited)
