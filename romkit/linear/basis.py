"""A reduced basis, and its errors against n."""

import logging
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, as_real, root_mean_square
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.parallel import INLINE, Executor
from romkit.product import InnerProduct
from romkit.snapshots.passes import Projection, project
from romkit.snapshots.sets import Snapshots

log = logging.getLogger(__name__)

Stop = Literal["size", "tolerance", "rank", "repeated_pick"]


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """Absolute errors in the V norm against n: the largest over a set, and the root mean square."""

    n: Indices
    worst: Array
    average: Array

    @classmethod
    def of(cls, errors: Array, n: ArrayLike | None = None) -> Self:
        """From an error for each state (row) and each n (column); n is 1, 2, ... unless given."""
        sizes = np.arange(1, errors.shape[1] + 1) if n is None else np.asarray(n)
        return cls(sizes, errors.max(axis=0), root_mean_square(errors, axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """V-orthonormal `modes` (n, N), whose leading rows span the nested spaces V₁ ⊂ V₂ ⊂ …

    stop: why there are no more modes.
    training: the training snapshots, in a basis that starts with the modes.
    singular_values: of a POD, scaled by 1/√K.
    picks: of a greedy, the rows that it chose.
    """

    method: str
    modes: Array
    product: InnerProduct
    stop: Stop
    geometry: Geometry | None = None
    training: Projection | None = None
    singular_values: Array | None = None
    picks: Indices | None = None

    def __len__(self) -> int:
        return len(self.modes)

    def encode(self, states: ArrayLike) -> Array:
        """The coordinates (…, n) of the orthogonal projection of states (…, N)."""
        return as_real(states, "The states") @ self.product.apply(self.modes).T

    def decode(self, coordinates: ArrayLike) -> Array:
        """The states with these leading coordinates."""
        leading = as_real(coordinates, "The coordinates")
        return leading @ self.modes[: leading.shape[-1]]

    def errors(
        self, snapshots: ArrayLike | Snapshots | None = None, *, executor: Executor = INLINE
    ) -> ErrorCurve:
        """The projection errors of `snapshots`, or else of the training set, for every n."""
        if snapshots is not None:
            projection = project(Snapshots.of(snapshots, self.product), self.modes, executor)
        elif self.training is not None:
            projection = self.training
        else:
            raise InputError("This basis was built without snapshots: pass some to measure it on.")
        return ErrorCurve.of(projection.errors()[:, 1 : len(self) + 1])


def check_target(size: int | None, tolerance: float | None) -> None:
    """Refuse a size and a tolerance that ask for no basis."""
    if size is None and tolerance is None:
        raise InputError("Give a size, a tolerance, or both.")
    if size is not None and size < 1:
        raise InputError(f"The size of a basis must be at least 1, not {size}.")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, not {tolerance}.")


def report_stop(basis: Basis, size: int | None, tolerance: float | None) -> Basis:
    """Say so where a basis is not what was asked for."""
    name, count = basis.method.replace("pod", "POD").replace("_", " "), len(basis)
    if basis.stop == "rank":
        asked = f"{size} were asked for" if size else f"a tolerance of {tolerance:g} was asked for"
        log.warning(f"The {name} basis is truncated to {count} modes, the numerical rank; {asked}.")
    elif basis.stop == "repeated_pick":
        log.warning(
            f"The {name} stopped at {count} modes: it picked a parameter again, so "
            "only round-off is left."
        )
    elif basis.stop == "size" and tolerance is not None:
        log.warning(
            f"The {name} basis reached its size, {count}, before the tolerance {tolerance:g}."
        )
    return basis


def all_zero() -> InputError:
    return InputError("Every snapshot is zero, so there is no basis to find.")
