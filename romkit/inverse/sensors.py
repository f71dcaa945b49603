"""A set of sensors, and the observation space W_m that their Riesz representers span."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.errors import InputError
from romkit.inputs.arrays import (
    ROUND_OFF,
    Array,
    Indices,
    as_real,
    as_rows,
    as_states,
    leading_true,
    require_finite,
)
from romkit.inputs.choices import SensorKind
from romkit.inverse.functionals import SensorModel
from romkit.inverse.layouts import as_positions, interior_grid
from romkit.printing import Brief
from romkit.slices.products import gramian
from romkit.slices.sliced import LARGE, Rows, Sliced, computed, on_slices
from romkit.slices.slicing import Slicing
from romkit.snapshots.passes import each_block
from romkit.snapshots.projection import coordinates_in
from romkit.space.orthonormal import in_order
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots

INDEPENDENCE = 1e-10
"""A representer closer than this, relatively, to the span of the others adds nothing to them."""

_FLOAT_BYTES = 8
_FOLD = 1021  # a long functional is laid in rows of this prime length
_SUMS = 32  # and so many random sums of those rows stand for it


@dataclass(frozen=True, eq=False)
class Sensors(Brief):
    """A set of m sensors, each a linear functional ℓᵢ of the state.

    Make one with `Sensors.at` from positions, or with `Sensors.of` from a matrix.

    Attributes
    ----------
    functionals : ndarray or Sliced (m, N)
        The ℓᵢ as rows. From 512 MiB on, the matrix of placed sensors or of a sparse input is a
        `Sliced` one, whose rows are formed when they are needed.
    names : tuple of str
        One for each sensor.
    positions : ndarray (m, d) or None
        Where each sensor stands, if they were placed.
    fields : tuple of str
        The field that each sensor reads, if they were placed; else empty.
    components : tuple of int
        The component of that field, likewise.

    References
    ----------
    Mula and Somacal's tutorial, section 3.1.

    Examples
    --------
    >>> import romkit
    >>> sensors = romkit.Sensors.of([[1, 0, 0], [0, 0.5, 0.5]], names=["inlet", "mean"])
    >>> sensors.read([2.0, 4.0, 6.0])
    array([2., 5.])
    >>> geometry = romkit.bump(16).geometry
    >>> probe = romkit.Sensors.at(geometry, [[0.3, 0.6]], "point")
    >>> probe.read(geometry.coordinates[:, 0]).round(6)  # of the state v(x, y) = x
    array([0.3])
    """

    functionals: Rows
    names: tuple[str, ...]
    positions: Array | None = None
    fields: tuple[str, ...] = ()
    components: tuple[int, ...] = ()

    @classmethod
    def of(cls, matrix: ArrayLike, names: Sequence[str] = ()) -> Self:
        """Sensors from the matrix of their functionals.

        Parameters
        ----------
        matrix : array_like or sparse matrix (m, N)
            Row i, times a state, is the reading of sensor i.
        names : sequence of str, optional
            One for each sensor, all different. By default "s1", "s2", ….

        Returns
        -------
        Sensors
            They have no positions.

        Raises
        ------
        InputError
            If the matrix is not real and finite, or the names are repeated or not m in number.
        """
        if sparse.issparse(matrix):
            rows = sparse.csr_array(matrix)

            def row(index: int) -> Array:
                values = as_real(rows[[index]].toarray(), "The sensor matrix")
                require_finite(values, "The sensor matrix", first_row=index)
                return np.asarray(values[0])

            functionals = computed(row, *rows.shape)
        else:
            functionals = as_rows(matrix, "The sensor matrix")
        return cls(functionals, _names(names, len(functionals)))

    @classmethod
    def at(
        cls,
        geometry: Geometry | None,
        positions: ArrayLike | int | os.PathLike[str] = 25,
        kind: SensorKind = "gaussian",
        *,
        width: float | None = None,
        component: int | Sequence[int] = 0,
        names: Sequence[str] = (),
        field: str | Sequence[str | None] | None = None,
    ) -> Self:
        """Sensors at positions xᵢ in the domain.

        Parameters
        ----------
        geometry : Geometry
            That of a problem, a snapshot set or a basis.
        positions : array_like (m, d), int or path
            The xᵢ; or their number, for a grid inside the domain, or an even spread if none fits;
            or a table with the columns x, y, z, and perhaps name, field and component.
        kind : {"gaussian", "point", "average"}
            What is read of a field v: ∫ v exp(−|x − xᵢ|² / 2 width²), which is not normalized;
            v(xᵢ); or the mean of v within `width` of xᵢ.
        width : float, optional
            By default, a tenth of the domain's longest side.
        component : int or sequence of int
            The component of the field that is read: one for all, or one for each sensor.
        names : sequence of str, optional
            One for each sensor, all different. By default "s1", "s2", ….
        field : str or sequence of str, optional
            The field that is read: one for all, or one for each sensor. By default, the first.

        Returns
        -------
        Sensors
            With their positions, fields and components.

        Raises
        ------
        InputError
            If there is no geometry, a position is outside the domain, or two sensors read the same
            quantity in one place.
        """
        if isinstance(positions, str | os.PathLike):
            listed = _listed_in(positions, geometry, kind, component, field)
            listed["names"] = names if len(names) else listed["names"]
            return cls.at(geometry, kind=kind, width=width, **listed)
        model_of = cache(partial(SensorModel.of, geometry, kind, width))
        space = model_of(0, np.ravel(np.array(field, dtype=object))[0]).geometry
        if np.ndim(positions) == 0:
            positions = interior_grid(space, cast(int, positions))
        points = as_positions(positions, space.dim, "The sensors' positions")
        labels = _names(names, len(points))
        components = _for_each(component, len(points), "components")
        models = list(map(model_of, components, _for_each(field, len(points), "fields")))
        # The sensors that read one component of one field are built together.
        groups = [
            np.flatnonzero([each is model for each in models]) for model in dict.fromkeys(models)
        ]
        for rows in groups:
            where = models[rows[0]].geometry
            _require_distinct_and_inside(where, points[rows], [labels[at] for at in rows])
        functionals: Rows
        if _FLOAT_BYTES * len(points) * space.unknowns < LARGE:
            functionals = np.empty((len(points), space.unknowns))
            for rows in groups:
                functionals[rows] = models[rows[0]].functionals(points[rows])
        else:
            shape = len(points), space.unknowns
            functionals = computed(lambda at: models[at].functionals(points[[at]])[0], *shape)
        fields = tuple(each.geometry.name for each in models)
        return cls(functionals, labels, points, fields, tuple(components))

    def __len__(self) -> int:
        return len(self.functionals)

    def read(self, states: ArrayLike | Snapshots) -> Array:
        """The exact readings ℓᵢ(u) of states.

        Parameters
        ----------
        states : array_like (…, N) or Snapshots
            One state, several, or a set.

        Returns
        -------
        ndarray (…, m)
            The readings of each state, with no noise.
        """
        if isinstance(states, Snapshots):
            if isinstance(self.functionals, Sliced):
                self._require_length(states.dim)
                plain = replace(states, product=InnerProduct.euclidean(states.dim))
                return coordinates_in(plain, self.functionals)
            return each_block(states, self.read)
        if isinstance(states, Sliced):
            return gramian(states, on_slices(self.functionals, states.slicing))
        states = as_states(states, self.functionals.shape[1])
        if isinstance(self.functionals, Sliced):
            readings = self.functionals @ states.reshape(-1, states.shape[-1]).T
            return np.asarray(readings).T.reshape(*states.shape[:-1], len(self))
        return states @ self.functionals.T

    def representers(self, product: InnerProduct) -> Rows:
        """The Riesz representers: the ωᵢ with ⟨ωᵢ, v⟩ = ℓᵢ(v) for every v.

        Parameters
        ----------
        product : InnerProduct
            That of V.

        Returns
        -------
        ndarray or Sliced (m, N)
            The ωᵢ as rows; `Sliced` if the functionals are.

        Raises
        ------
        InputError
            If the product is for states of another length.
        """
        self._require_length(product.dim)
        if isinstance(rows := self.functionals, Sliced):
            return computed(lambda index: product.riesz(rows[index]), *rows.shape)
        return product.riesz(rows)

    def check(self, product: InnerProduct) -> None:
        """Refuse sensors that do not fit the states, or are dependent.

        Large ones are judged by short random sums of their entries, which keep any exact dependence.
        """
        if not isinstance(self.functionals, Sliced):
            self.observation_space(product)
            return
        self._require_length(product.dim)
        weights = np.random.default_rng(0).normal(size=(_SUMS, product.dim // _FOLD + 1))

        def folded(row: Array) -> Array:
            whole, rest = np.split(row, [len(row) - len(row) % _FOLD])
            sums = weights[:, :-1] @ whole.reshape(-1, _FOLD)
            sums[:, : len(rest)] += weights[:, -1:] * rest
            return sums.ravel()

        short = np.array([folded(np.asarray(row)) for row in self.functionals])
        plain = InnerProduct.euclidean(short.shape[1])
        self._require_all(in_order(plain, short, ROUND_OFF)[1])

    def observation_space(self, product: InnerProduct, slicing: Slicing | None = None) -> Rows:
        """An orthonormal basis of the observation space W_m = span {ω₁, …, ω_m}.

        Parameters
        ----------
        product : InnerProduct
            That of V.
        slicing : Slicing, optional
            The slices on which to compute it, if not in memory.

        Returns
        -------
        ndarray or Sliced (m, N)
            The representers, orthonormalized in their order.

        Raises
        ------
        InputError
            If a sensor reads zero, or a combination of those before it. The message names it.
        """
        representers = self.representers(product)
        rows = np.asarray(representers) if slicing is None else on_slices(representers, slicing)
        basis, kept = in_order(product, rows, INDEPENDENCE)
        self._require_all(kept)
        return basis

    def _require_length(self, dim: int) -> None:
        if self.functionals.shape[1] != dim:
            raise InputError(
                f"The sensors act on states of {self.functionals.shape[1]} entries, but these "
                f"have {dim}: the sensor matrix must be m × {dim}."
            )

    def _require_all(self, kept: Indices) -> None:
        if len(kept) == len(self):
            return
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


def _listed_in(
    file: str | os.PathLike[str],
    geometry: Geometry | None,
    kind: SensorKind,
    component: Any,
    field: Any,
) -> dict[str, Any]:
    """A table of sensors as arguments of `Sensors.at`. `component` and `field` fill its empty cells."""
    from romkit.io.positions import read_positions

    if np.ndim(component) or np.ndim(field):
        raise InputError(f"Give the field and component of each sensor as columns of {file}.")
    place = geometry and geometry.of_field(field)
    table = read_positions(Path(file), place, kind)
    fields = [own or field for own in table.fields]
    # `component` is that of `field`, and means nothing to a row with another field.
    usual = (component if place and own in (None, place.name) else 0 for own in fields)
    pairs = zip(table.components, usual, strict=True)
    components = [default if given is None else given for given, default in pairs]
    return {
        "positions": table.points,
        "names": table.names,
        "field": fields,
        "component": components,
    }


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
