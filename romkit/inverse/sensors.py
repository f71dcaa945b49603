"""A set of sensors, and the observation space W_m that their Riesz representers span."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.arrays import Array, as_real, as_rows
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.inverse.functionals import Kind, SensorModel
from romkit.inverse.layouts import interior_grid
from romkit.product import InnerProduct

INDEPENDENCE = 1e-10
"""A representer closer than this, relatively, to the span of the others adds nothing to them."""


@dataclass(frozen=True, eq=False)
class Sensors:
    """m linear functionals ℓᵢ as the rows of an (m, N) matrix, with names and perhaps positions."""

    functionals: Array
    names: tuple[str, ...]
    positions: Array | None = None

    @classmethod
    def of(cls, matrix: ArrayLike, names: Sequence[str] = ()) -> Self:
        """Sensors from their (m, N) matrix, dense or sparse."""
        dense = sparse.csr_array(matrix).toarray() if sparse.issparse(matrix) else matrix
        functionals = as_rows(dense, "The sensor matrix")
        return cls(functionals, _names(names, len(functionals)))

    @classmethod
    def at(
        cls,
        geometry: Geometry | None,
        positions: ArrayLike | int = 25,
        kind: Kind = "gaussian",
        *,
        width: float | None = None,
        component: int = 0,
        names: Sequence[str] = (),
    ) -> Self:
        """Sensors at `positions` (m, d), or that many on a grid inside the domain."""
        model = SensorModel.of(geometry, kind, width, component)
        if isinstance(positions, int):
            positions = interior_grid(model.geometry, positions)
        if model.geometry.dim == 1:
            positions = np.reshape(positions, (-1, 1))
        points = as_rows(positions, "The sensors' positions", model.geometry.dim)
        labels = _names(names, len(points))
        first: dict[tuple[float, ...], str] = {}
        for name, point, inside in zip(
            labels, points, model.geometry.contains(points), strict=True
        ):
            place = ", ".join(f"{x:g}" for x in point)
            if not inside:
                raise InputError(f"The sensor '{name}' at ({place}) lies outside the domain.")
            if (twin := first.setdefault(tuple(point), name)) != name:
                raise InputError(f"The sensors '{twin}' and '{name}' are in one place, ({place}).")
        return cls(model.functionals(points), labels, points)

    def __len__(self) -> int:
        return len(self.functionals)

    def read(self, states: ArrayLike) -> Array:
        """The exact readings (…, m) of states (…, N)."""
        return as_real(states, "The states") @ self.functionals.T

    def representers(self, product: InnerProduct) -> Array:
        """The ωᵢ with ⟨ωᵢ, v⟩ = ℓᵢ(v), (m, N)."""
        if self.functionals.shape[1] != product.dim:
            raise InputError(
                f"The sensors act on states of {self.functionals.shape[1]} entries, but these "
                f"have {product.dim}: the sensor matrix must be m × {product.dim}."
            )
        return product.riesz(self.functionals)

    def observation_space(self, product: InnerProduct) -> Array:
        """An orthonormal basis of W_m, (m, N). Dependent sensors are refused by name."""
        basis, kept = product.gram_schmidt(self.representers(product), tolerance=INDEPENDENCE)
        for index in np.setdiff1d(np.arange(len(self)), kept):
            if not self.functionals[index].any():
                raise InputError(
                    f"The sensor '{self.names[index]}' reads zero for every state: it lies on a "
                    "boundary held at zero, or covers no node. Move or widen it."
                )
            raise InputError(
                f"The sensors are linearly dependent: '{self.names[index]}' reads a combination of "
                "those before it. Remove it, or use fewer or narrower sensors, or a finer mesh."
            )
        return basis


def _names(names: Sequence[str], count: int) -> tuple[str, ...]:
    if not len(names):
        return tuple(f"s{index + 1}" for index in range(count))
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} sensors.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"Two sensors are named '{repeated[0]}'.")
    return tuple(names)
