"""How large a residual round-off alone can leave.

A state solves an equation if it would do so exactly after a change in its last digits: its backward
error is then at round-off (Oettli and Prager, 1964). Each equation is held to its own terms, and each
field to its own size, so no unit matters.

For a nonlinear term, the last digits really are changed, at random (Vignes, 1993), and the term is
evaluated again. A derivative would overrate the effect where the term is steep, as √u is at 0, and
would miss what cancels inside it, as in log(1 + u).
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from romkit.equations.graph import OPERATIONS
from romkit.equations.integrals import Integral, Integrand
from romkit.inputs.arrays import Array, Indices, Sparse

ROUND_OFF = 1e-13
"""The relative change of a number that counts as round-off, after the many operations of a solve."""

UNDERFLOW = 1e-280
"""An equation whose terms are smaller has lost its digits, and reads 0 = 0."""

DRAWS = 3
"""Of the random changes. By chance, one alone may change nearly nothing at some point."""

_OF_RANGE = 1e-11  # the change of a field that is allowed, relative to its largest minus its least
_EXACT = ("less", "sign")  # operations whose results are never rounded


def uncertainties(states: Array, known: Array, fields: Sequence[Indices]) -> Array:
    """By how much each entry of states (…, N) may be changed. They were found as `known` + w.

    An offset, as of an absolute pressure, adds only the digits that it takes from the numbers.
    """
    found = ROUND_OFF * (np.abs(states) + np.abs(known))
    for entries in fields:
        ranges = np.ptp(states[..., entries], axis=-1, keepdims=True)
        found[..., entries] = found[..., entries].max(axis=-1, keepdims=True) + _OF_RANGE * ranges
    return found


class IntegralRounding:
    """The round-off in an integral, tested with each basis function."""

    def __init__(self, integral: Integral) -> None:
        self._integral = integral

    @cached_property
    def _trials(self) -> list[Sparse]:
        return [abs(each) for each in self._integral.trials]

    @cached_property
    def _tests(self) -> list[Sparse]:
        return [abs(each) for each in self._integral.tests]

    def __call__(self, row: Array, state: Array, uncertainty: Array, draw: int) -> Array:
        """At a whole state (N,), whose entries may change by `uncertainty`."""
        integral = self._integral
        shape = -1, 1, len(integral.weights)
        jets = np.array([each @ state for each in integral.trials]).reshape(shape)
        spreads = np.array([each @ uncertainty for each in self._trials]).reshape(shape)
        inputs = integral.integrand.inputs(row[None], integral.data, jets)
        changes = flux_changes(integral.integrand, inputs, spreads, draw)
        pairs = zip(changes, self._tests, strict=True)
        return np.asarray(sum(np.abs(each[0] * integral.weights) @ test for each, test in pairs))


def flux_changes(
    integrand: Integrand, inputs: Sequence[Array], spreads: Array, draw: int
) -> list[Array]:
    """How far each flux (k, P) moves when the jets, and all that is computed from them, are rounded.

    spreads: (B, k, P), the most by which each jet changes.
    draw: chooses the random changes.
    """
    program = integrand.fluxes
    points = spreads.shape[2]
    registers = [*inputs, *program.numbers]
    noise = random_changes(points + len(registers) + len(program.operations), draw)
    jets = range(len(inputs) - len(spreads), len(inputs))
    for at, spread in zip(jets, spreads, strict=True):
        registers[at] = registers[at] + spread * noise[at : at + points]

    # Parameters and positions stay exact, or a switch at t = 1 would seem to be round-off.
    changed = set(jets)
    for name, operands in zip(program.operations, program.operands.tolist(), strict=True):
        at = len(registers)
        result = OPERATIONS[name](*(registers[each] for each in operands if each >= 0))
        if name not in _EXACT and changed.intersection(operands):
            changed.add(at)
            result = result * (1 + ROUND_OFF * noise[at : at + points])
        registers.append(result)

    changes = []
    for at, flux in zip(program.results, program(inputs), strict=True):
        change = np.abs(registers[at] - flux) + np.zeros(spreads.shape[1:])
        change[~np.isfinite(change)] = 0.0  # the changed state left the flux's domain
        changes.append(change + ROUND_OFF * np.abs(flux))
    return changes


@lru_cache(maxsize=4 * DRAWS)
def random_changes(count: int, draw: int) -> Array:
    """Numbers between −1 and 1, the same at each call."""
    return np.random.default_rng(draw).uniform(-1, 1, count)
