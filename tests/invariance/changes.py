"""The ways to write one problem differently, and a seeded draw of how far each goes."""

from enum import Enum, auto

import numpy as np


class Change(Enum):
    SOLUTION_UNIT = auto()
    FIELD_UNITS = auto()  # one for each field
    EQUATION_UNIT = auto()
    BLOCK_UNITS = auto()  # one for the equations of each field; a constraint may change its sign
    ROW_UNITS = auto()  # one for each row of a matrix
    PARAMETER_UNITS = auto()
    TIME_UNIT = auto()
    LENGTH_UNIT = auto()
    SENSOR_UNITS = auto()  # one for each sensor
    SOLUTION_OFFSET = auto()
    # The same, where it brings nodes that were held at zero into the state.
    HELD_ZERO_OFFSET = auto()
    PARAMETER_OFFSETS = auto()
    FAR_MESH = auto()
    UNKNOWN_ORDER = auto()  # with their equations; on a mesh, the order of vertices and cells
    FIELD_ORDER = auto()
    EQUATION_ORDER = auto()  # of the rows alone
    TERM_ORDER = auto()
    PARAMETER_ORDER = auto()
    SNAPSHOT_ORDER = auto()
    SENSOR_ORDER = auto()
    NAMES = auto()


# Some are symbols or functions elsewhere, and their alphabetical order is not that of their use.
_NAMES = ["E", "T", "gamma", "Re", "nu_2", "beta", "k10", "k9", "S", "Inlet", "zeta", "N"]


class Wording:
    """The units, offsets, orders and names of a problem. With no changes, they are the plain ones.

    A draw depends only on the seed, the change and the label. So a change is the same alone as it
    is among others, and a failure can be traced to it.
    """

    def __init__(self, seed, changes):
        self.seed = seed
        self.changes = frozenset(changes)

    def units(self, change, count=(), decades=6):
        """Factors between 10^−decades and 10^decades."""
        if change not in self.changes:
            return np.ones(count)
        return 10 ** self._random(change).uniform(-decades, decades, count)

    def offsets(self, change, count=(), decades=(2, 4)):
        """Mostly positive shifts, as multiples of the size of what is shifted."""
        if change not in self.changes:
            return np.zeros(count)
        random = self._random(change)
        return 10 ** random.uniform(*decades, count) * random.choice([1, 1, -1], count)

    def sign(self, change):
        return self._random(change, "sign").choice([1, -1]) if change in self.changes else 1

    def order(self, change, count, label=""):
        """A permutation. If the change is made, it is not the identity."""
        order = np.arange(count)
        random = self._random(change, label)
        while change in self.changes and count > 1 and (order == np.arange(count)).all():
            order = random.permutation(count)
        return order

    def names(self, plain):
        """A name for each of the plain ones."""
        if Change.NAMES not in self.changes:
            return dict(zip(plain, plain, strict=True))
        drawn = self._random(Change.NAMES).permutation(_NAMES).tolist()
        return dict(zip(plain, drawn[: len(plain)], strict=True))

    def _random(self, change, label=""):
        return np.random.default_rng([self.seed, *change.name.encode(), *label.encode()])
