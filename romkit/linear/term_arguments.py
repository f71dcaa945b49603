"""The values that the arguments of an equation's integrands take in reduced states.

An argument is a jet, which is a value or a derivative of the state at a point, or the gap of a switch.
A switch is an operation with two branches, such as max(a, b). The sign of its gap, a − b, says which
branch it takes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from romkit.equations.integrals import Integral
from romkit.equations.program import Program
from romkit.inputs.arrays import Array, batches, some_rows

_POINTS = 2000  # the most of each integral that are looked at
_IN_CACHE = 2**16  # values of one argument in a batch
_SWITCHES = ("max", "min", "less", "abs", "sign")


class TermArguments:
    """The arguments of these integrals, for states that are combinations of the `vectors`.

    is_gap: which of them are gaps of switches.
    """

    def __init__(self, integrals: Sequence[Integral], vectors: Array) -> None:
        self._parts = []
        is_gap: list[bool] = []
        for integral in integrals:
            points = some_rows(len(integral.weights), _POINTS)
            reduced = integral.at(points, integral.weights[points], vectors, vectors[:0])
            switches = _switches(integral.integrand.fluxes)
            self._parts.append((reduced, switches))
            is_gap += [False] * len(integral.trials) + [True] * len(switches)
        self.is_gap = np.array(is_gap, dtype=bool)

    def ranges(self, rows: Array, coordinates: Array) -> tuple[Array, Array]:
        """The least and the largest value of each argument over the points, (k, arguments).

        rows, coordinates: the variables (θ and t) and the coordinates of k states.
        """
        low, high = np.empty((2, len(rows), len(self.is_gap)))
        with np.errstate(all="ignore"):
            for some in batches(len(rows), _IN_CACHE // _POINTS):
                for column, values in enumerate(self._values(rows[some], coordinates[some])):
                    low[some, column] = np.fmin.reduce(values, axis=1)
                    high[some, column] = np.fmax.reduce(values, axis=1)
        return low, high

    def _values(self, rows: Array, coordinates: Array) -> list[Array]:
        """Each argument, (k, points)."""
        values: list[Array] = []
        for reduced, switches in self._parts:
            jets = coordinates @ reduced.trials[:, : coordinates.shape[1]]
            values += list(jets)
            if switches:
                sides = tuple(register for each in switches for register in each)
                program = replace(reduced.integrand.fluxes, results=sides)
                found = program(reduced.integrand.inputs(rows, reduced.data, jets))
                held = dict(zip(sides, found, strict=True))
                gaps = (held[a] - (held[b[0]] if b else 0.0) for a, *b in switches)
                values += [np.broadcast_to(gap, jets.shape[1:]) for gap in gaps]
        return values


def _switches(program: Program) -> list[list[int]]:
    """The registers of a and b for each switch; of a alone for abs(a) and sign(a)."""
    return [
        [register for register in operands if register >= 0]
        for name, operands in zip(program.operations, program.operands.tolist(), strict=True)
        if name in _SWITCHES
    ]
