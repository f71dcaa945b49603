"""The named fields of a state: which entries each has, its weight, and its gaps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Mask
from romkit.printing import Brief

UNNAMED = "u"
"""What the one field of a state is called, where nothing gives it a name."""


@dataclass(frozen=True, eq=False)
class Field(Brief):
    """One quantity of a state, such as the velocity or the pressure.

    Attributes
    ----------
    name : str
        What sensors, errors and files call it.
    start, stop : int
        It is `state[start:stop]`.
    weight : float
        The factor of its squared norm in that of the state.
    kept : ndarray of bool, or None
        For data that was read, an array of the field's own shape. It is false at the gaps, such as
        land in a map of the sea, which have no entry in a state.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> sea = romkit.Snapshots.of([[1.0, np.nan, 2.0], [3.0, np.nan, 4.0]])
    >>> (field,) = sea.product.fields
    >>> field.stop, field.kept.tolist()
    (2, [True, False, True])
    """

    name: str
    start: int
    stop: int
    weight: float = 1.0
    kept: Mask | None = None

    def identity(self) -> object:
        return self.name, self.start, self.stop, self.weight, self.kept

    @property
    def entries(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def flags(self) -> Mask:
        """`kept`, whether or not there are gaps."""
        return np.ones(self.stop - self.start, dtype=bool) if self.kept is None else self.kept

    def values(self, states: Array) -> Array:
        """Its part of states (…, N), in its own shape and with NaN in its gaps."""
        values = np.full(states.shape[:-1] + self.flags.shape, np.nan)
        values[..., self.flags] = states[..., self.entries]
        return values


def fields_keeping(kept: Mapping[str, Mask]) -> tuple[Field, ...]:
    """Fields that follow one another, from the values that each keeps."""
    fields = []
    start = 0
    for name, flags in kept.items():
        fields.append(Field(name, start, start + int(flags.sum()), kept=flags))
        start = fields[-1].stop
    return tuple(fields)


def fields_of_ranges(ranges: Any, size: int) -> tuple[Field, ...]:
    """Checked fields from {name: (start, stop)}, which must cover a state of this size once."""
    form = "Fields are given as {name: [start, stop]}, with whole numbers"
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f"{form}, not as {ranges!r:.60}.")
    fields = []
    for name, ends in ranges.items():
        match ends:
            case (Integral() as start, Integral() as stop) if int(start) < int(stop):
                fields.append(Field(str(name), int(start), int(stop)))
            case _:
                raise InputError(f"{form} and start < stop, but '{name}' is {ends!r:.60}.")
    fields.sort(key=lambda field: field.start)
    if [0, *(field.stop for field in fields)] != [*(field.start for field in fields), size]:
        listed = ", ".join(f"{each.name} [{each.start}, {each.stop}]" for each in fields)
        raise InputError(
            f"The fields ({listed}) must cover the {size} unknowns once: each starts where the "
            "one before stops, and the first at 0."
        )
    return tuple(fields)


def kept_entries(fields: Sequence[Field]) -> Mask:
    """Which values of all these fields, one after another, are entries of a state."""
    return np.concatenate([field.flags.ravel() for field in fields])
