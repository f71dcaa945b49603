"""How the fields of an equation are coupled, where its solver or its projection must know it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from romkit.inputs.arrays import Indices, Mask
from romkit.space.product import InnerProduct


@dataclass(frozen=True, eq=False)
class FreeLevel:
    """Multipliers to which a constant can be added, as to the pressure in a closed box.

    fixing_terms: the terms of the operator that fix the constant, wherever they do not vanish.
    """

    entries: Indices
    fixing_terms: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Structure:
    """What was declared of an equation, or read from its matrices. Entries count among the free ones.

    multipliers: of a saddle point [A Bᵀ; B 0], which entries enforce its constraint.
    shared: the sets of fields that share one reduced space, such as a state and its adjoint. A set
        has a row of entries for each field, and the entries of a column stand for one unknown.
    elliptic: the entries of fields whose equation is stable on such a shared space.
    levels: those that are free somewhere in the box.
    assumptions: all this in words, by topic, for a run's summary.
    """

    multipliers: Mask | None = None
    shared: tuple[Indices, ...] = ()
    elliptic: Mask | None = None
    levels: tuple[FreeLevel, ...] = ()
    assumptions: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether the equation is neither a saddle point nor has fields that share a space."""
        return self.multipliers is None and not self.shared

    def identity(self) -> object:
        levels = [(each.entries, each.fixing_terms) for each in self.levels]
        return self.multipliers, self.shared, self.elliptic, levels


def named_fields(free: Indices, product: InnerProduct) -> dict[str, Indices]:
    """For each field, its places among the free entries, if it has any."""
    ends = {
        each.name: np.searchsorted(free, [each.start, each.stop])
        for each in product.fields_or_whole
    }
    return {name: np.arange(start, stop) for name, (start, stop) in ends.items() if start < stop}


def fields_among(free: Indices, product: InnerProduct) -> list[Indices]:
    """The `named_fields`, without their names."""
    return list(named_fields(free, product).values())
