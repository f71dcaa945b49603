"""Writing a model's fields to a store, through the same sweep as any problem's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array
from romkit.problems.base import Problem, Solver


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoding(Problem):
    """The "problem" whose solution at a row of a table is `function` of it.

    source: whatever decides that function, for the store's fingerprint.
    """

    function: Callable[[Array], Array]
    source: object

    def checked(self, parameters: ArrayLike) -> Array:
        return np.asarray(parameters, dtype=float)  # readings may hold NaN

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        return self.function

    def definition(self) -> object:
        return self.source
