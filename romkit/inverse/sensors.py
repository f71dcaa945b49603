"""A set of sensors, and the observation space W_m that their Riesz representers span."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.arrays import Array, as_rows, as_states, leading_true
from romkit.choices import SensorKind
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.inverse.functionals import SensorModel
from romkit.inverse.layouts import as_positions, interior_grid
from romkit.orthonormal import gram_schmidt
from romkit.product import InnerProduct
from romkit.snapshots.passes import each_block
from romkit.snapshots.sets import Snapshots

INDEPENDENCE = 1e-10
"""A representer closer than this, relatively, to the span of the others adds nothing to them."""


@dataclass(frozen=True, eq=False)
class Sensors:
    """m linear `functionals` ℓᵢ as the rows of an (m, N) matrix, with their `names`.

    positions, fields, components: for sensors that were placed, where each stands and what it reads.
    """

    functionals: Array
    names: tuple[str, ...]
    positions: Array | None = None
    fields: tuple[str, ...] = ()
    components: tuple[int, ...] = ()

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
        kind: SensorKind = "gaussian",
        *,
        width: float | None = None,
        component: int | Sequence[int] = 0,
        names: Sequence[str] = (),
        field: str | Sequence[str | None] | None = None,
    ) -> Self:
        """Sensors at `positions` (m, d), or that many on a grid inside the domain.

        kind: ∫ v exp(−|x − xᵢ|² / 2 width²); v(xᵢ); or the mean of v within `width` of xᵢ.
        width: by default, a tenth of the domain's longest side.
        field, component: what v is; one for all, or one for each sensor. By default, the first.
        """
        model_of = cache(partial(SensorModel.of, geometry, kind, width))
        space = model_of(0, np.ravel(np.array(field, dtype=object))[0]).geometry
        if np.ndim(positions) == 0:
            positions = interior_grid(space, cast(int, positions))
        points = as_positions(positions, space.dim, "The sensors' positions")
        labels = _names(names, len(points))
        components = _for_each(component, len(points), "components")
        models = list(map(model_of, components, _for_each(field, len(points), "fields")))
        functionals = np.empty((len(points), space.unknowns))
        for model in dict.fromkeys(models):
            rows = [row for row, each in enumerate(models) if each is model]
            _require_distinct_and_inside(model.geometry, points[rows], [labels[at] for at in rows])
            functionals[rows] = model.functionals(points[rows])
        fields = tuple(each.geometry.name for each in models)
        return cls(functionals, labels, points, fields, tuple(components))

    def __len__(self) -> int:
        return len(self.functionals)

    def read(self, states: ArrayLike | Snapshots) -> Array:
        """The exact readings (…, m) of states (…, N), or of each snapshot of a set."""
        if isinstance(states, Snapshots):
            return each_block(states, self.read)
        return as_states(states, self.functionals.shape[1]) @ self.functionals.T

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
        basis, kept = gram_schmidt(product, self.representers(product), tolerance=INDEPENDENCE)
        if len(kept) == len(self):
            return basis
        first = leading_true(kept == np.arange(len(kept)))
        if not self.functionals[first].any():
            raise InputError(
                f"The sensor '{self.names[first]}' reads zero for every state: it lies on a "
                "boundary held at zero, or covers no node. Move or widen it."
            )
        raise InputError(
            f"The sensors are linearly dependent: '{self.names[first]}' reads a combination of "
            "those before it. Remove it, or use fewer or narrower sensors, or a finer mesh."
        )


def _for_each(given: Any, count: int, what: str) -> list[Any]:
    """One value for all the sensors, or one for each."""
    if np.ndim(given) == 0:
        return [given] * count
    if len(given) != count:
        raise InputError(f"There are {len(given)} {what} for {count} sensors.")
    return list(given)


def _require_distinct_and_inside(geometry: Geometry, points: Array, names: list[str]) -> None:
    first: dict[tuple[float, ...], str] = {}
    for name, point, inside in zip(names, points, geometry.contains(points), strict=True):
        place = ", ".join(f"{x:g}" for x in point)
        if not inside:
            gap = ", or by a gap in the data" if geometry.has_gaps else ""
            raise InputError(f"The sensor '{name}' at ({place}) lies outside the domain{gap}.")
        if (twin := first.setdefault(tuple(point), name)) != name:
            raise InputError(f"The sensors '{twin}' and '{name}' are in one place, ({place}).")


def _names(names: Sequence[str], count: int) -> tuple[str, ...]:
    if not len(names):
        return tuple(f"s{index + 1}" for index in range(count))
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} sensors.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"Two sensors are named '{repeated[0]}'.")
    return tuple(names)
