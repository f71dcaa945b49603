"""When a basis is to stop growing, and what to say if it stops short of that."""

import logging
from dataclasses import dataclass
from numbers import Real

from romkit.errors import InputError, require_count
from romkit.linear.basis import Basis
from romkit.linear.centring import note_offset

log = logging.getLogger(__name__)

_OPEN_ENDED = 128  # the modes to plan for, where only a tolerance is given
_SPARE = 10  # vectors to plan for beyond the modes


@dataclass(frozen=True)
class Truncation:
    """The most modes, a relative error to reach, or both."""

    size: int | None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.size is None and self.tolerance is None:
            raise InputError("Give a size, a tolerance, or both.")
        if self.size is not None:
            require_count("The size of a basis", self.size)
        is_share = isinstance(self.tolerance, Real) and 0 < float(self.tolerance) < 1
        if self.tolerance is not None and not is_share:
            raise InputError(
                f"The tolerance is a relative error between 0 and 1, not {self.tolerance!r}."
            )

    def limit(self, rank: int) -> int:
        """The most modes that a space of this dimension gives."""
        return min(self.size or rank, rank)

    def vectors(self, count: int) -> int:
        """About how many will be worked with at once, for so many snapshots."""
        return min(self.size or _OPEN_ENDED, count) + _SPARE

    def report(self, basis: Basis) -> Basis:
        """Say so where the basis is not what was asked for."""
        name = basis.method.replace("pod", "POD").replace("_", " ")
        count = len(basis)
        if basis.stop == "rank":
            asked = f"{self.size} were" if self.size else f"a tolerance of {self.tolerance:g} was"
            log.warning(
                f"The {name} basis is truncated to {count} modes, the numerical rank; {asked} asked for."
            )
        elif basis.stop == "repeated_pick":
            log.warning(
                f"The {name} stopped at {count} modes: it picked a parameter again, and "
                "every candidate's residual is round-off."
            )
        elif basis.stop == "unstable":
            log.warning(
                f"The {name} stopped at {count} modes, and its model is not to be trusted: it misses "
                "a solution that lies in its own space. The problem is not coercive, or is nearly "
                "singular."
            )
        elif basis.stop == "size" and self.tolerance is not None:
            log.warning(
                f"The {name} basis reached its size, {count}, before the tolerance {self.tolerance:g}."
            )
        elif basis.stop == "tolerance" and self.tolerance is not None:
            note_offset(basis, self.tolerance)
        return basis


def all_zero() -> InputError:
    return InputError(
        "Every snapshot is zero, or all equal the mean that is taken out, so there is no basis to find."
    )
