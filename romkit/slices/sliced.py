"""An array of long rows that stays on disk, and is read a slice at a time.

It is a small matrix of weights times some stored rows. So picking, stacking, scaling, adding and
combining rows change only the weights, and the algorithms are written once for NumPy's arrays and
for these. A combination is rounded anew each time that it is read: one that cancels must be `materialized`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, prod
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import Array, add_product, as_real, batches, require_memory
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.slices.slicing import Slicing
from romkit.slices.tiles import TILE_ROWS, Tiles
from romkit.slices.windows import Computed, Shifted, Source, Window
from romkit.storage.location import Location
from romkit.storage.scratch import Scratch

LARGE = 2**29
"""The bytes from which a result stays on disk, unless the user says otherwise."""

_AT_ONCE = 2**22  # values that are read, or formed, together


@dataclass(frozen=True, eq=False, repr=False)
class Sliced(Brief, NDArrayOperatorsMixin):
    """Modes or states (…, N) that stay on disk, in place of a NumPy array.

    Picking rows, and `coordinates @ modes`, read nothing and give another such array. `np.asarray`
    reads one, and so does any other use of it as an array.

    Attributes
    ----------
    shape : tuple of int
        The shape of the array that it stands for.

    Examples
    --------
    >>> import numpy as np, romkit, tempfile
    >>> states = np.exp(-np.outer(np.linspace(1, 3, 40), np.linspace(0, 1, 5000)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     modes = romkit.pod(romkit.Snapshots.of(states).sliced(4, folder=folder), 3).modes
    ...     modes, np.asarray(modes[0]).shape
    (Sliced(3 × 5,000, in 4 slices), (5000,))
    """

    # The array is Σᵢ weights[i] @ (the rows of sources[i]), and its shape is (*leading, N).
    sources: tuple[Source, ...]
    weights: tuple[Array, ...]  # for each source, (*leading, its number of rows)
    leading: tuple[int, ...]
    slicing: Slicing = field(compare=False)

    dtype = np.dtype(np.float64)

    def identity(self) -> object:
        return self.sources, self.weights, self.leading

    @classmethod
    def of(cls, source: Source, count: int, slicing: Slicing) -> Sliced:
        """The first `count` rows of a source."""
        return cls((source,), (np.eye(count),), (count,), slicing)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that it stands for."""
        return *self.leading, self.slicing.dim

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return 8 * self.size

    @property
    def rows(self) -> Sliced:
        """The same array as a matrix (k, N), with its leading axes flattened."""
        return self._mapped(lambda weights: weights.reshape(prod(self.leading), weights.shape[-1]))

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:,}" for side in self.shape)
        return f"Sliced({sides}, in {len(self.slicing):,} slices)"

    def __getitem__(self, index: Any) -> Any:
        """An index of the leading axes alone gives a Sliced. One that picks entries reads them."""
        parts = index if isinstance(index, tuple) else (index,)
        if any(np.ndim(part) > 1 and np.asarray(part).dtype == bool for part in parts):
            return np.asarray(self)[index]
        axes_indexed = sum(part is not None and part is not ... for part in parts)
        if axes_indexed <= len(self.leading) and not any(part is ... for part in parts):
            return self._mapped(lambda weights: weights[index])
        if self.leading and isinstance(parts[0], int | np.integer):
            return self[parts[0]][parts[1:]]
        if not self.leading or not isinstance(parts[0], slice) or len(parts) != self.ndim:
            return np.asarray(self)[index]
        return self[parts[0]].at(np.arange(self.slicing.dim)[parts[-1]])[:, *parts[1:-1]]

    def __iter__(self) -> Iterator[Any]:
        if not self.leading:
            return iter(np.asarray(self))
        return (self[row] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        require_memory(self.size, 8, f"Reading all of {self!r}")
        if len(self.slicing) == 1:
            return np.asarray(self.within(self.slicing.window(0)), dtype)
        values = np.empty(self.shape)
        for window in self.windows():
            values[..., window.start : window.stop] = self.within(window)
        return np.asarray(values, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Sliced) for each in options.get("out", ())):
            raise InputError("A sliced array cannot be changed in place: take np.asarray of it.")
        if method == "__call__" and not options and len(inputs) == 2:
            found = _without_reading(ufunc, *inputs)
            if found is not None:
                return found
        return getattr(ufunc, method)(*map(in_memory, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"A sliced array has no attribute '{name}'.")
        return getattr(np.asarray(self), name)

    def windows(self) -> Iterator[Window]:
        return map(self.slicing.window, range(len(self.slicing)))

    def within(self, window: Window) -> Array:
        """Its values in a window, (…, len(window))."""
        values = np.zeros((prod(self.leading), len(window)))
        at_once = max(_AT_ONCE // max(len(window), 1), 1)
        for source, weights in zip(self.sources, self.weights, strict=True):
            weights = weights.reshape(len(values), -1)
            read = source.cut(window)
            used = np.flatnonzero(weights.any(axis=0))
            for rows in (used[part] for part in batches(len(used), at_once)):
                found = read(rows)
                if len(self.sources) == 1 and np.array_equal(weights[:, used], np.eye(len(rows))):
                    return found.reshape(*self.leading, len(window))  # just the stored rows
                add_product(values, weights[:, rows], found)
        return values.reshape(*self.leading, len(window))

    def at(self, entries: ArrayLike) -> Array:
        """Its values at these entries, from the slices that hold them."""
        wanted = np.asarray(entries)
        values = np.empty((*self.leading, wanted.size))
        flat = wanted.ravel()
        owners = flat // self.slicing.width
        for index in np.unique(owners).tolist():
            window = self.slicing.window(index)
            here = owners == index
            values[..., here] = self.within(window)[..., flat[here] - window.start]
        return values.reshape((*self.leading, *wanted.shape))

    def entries(self, part: slice) -> Sliced:
        """These consecutive entries of each row, such as one field."""
        sources = tuple(Shifted(each, part.start) for each in self.sources)
        slicing = replace(self.slicing, dim=part.stop - part.start)
        return replace(self, sources=sources, slicing=slicing)

    def materialized(self, rows: int = TILE_ROWS) -> Sliced:
        """The same values, formed once and kept in a scratch folder, `rows` to a tile."""
        if not self.size:
            return self
        tiles = self.write(Scratch(self.slicing.folder), rows)
        return Sliced.of(tiles, tiles.count, self.slicing).shaped(self.leading)

    def shaped(self, leading: tuple[int, ...]) -> Sliced:
        return self._mapped(lambda weights: weights.reshape(*leading, weights.shape[-1]))

    def write(self, place: Location | Scratch, rows: int = TILE_ROWS) -> Tiles:
        """Have the workers write it as a Zarr array (k, N), with `rows` to a tile."""
        flat = self.rows
        slicing = self.slicing
        shape = len(flat), slicing.dim
        tiles = Tiles.create(place, shape, slicing.width, rows, flat._token)
        at_once = tiles.rows * ceil(2 * _AT_ONCE / (tiles.rows * slicing.width))

        def write_slice(index: int) -> None:
            for part in batches(len(flat), at_once):
                tiles.write(part.start, index, flat[part].within(slicing.window(index)))

        slicing.each(write_slice)
        return tiles

    @property
    def _token(self) -> str | None:
        """The token of the tiles that it is an exact copy of, if there are any."""
        match self.sources:
            case (Tiles() as tiles,) if np.array_equal(self.weights[0], np.eye(tiles.count)):
                is_alike = tiles.width == self.slicing.width and tiles.rows > 1
                return tiles.token if is_alike else None
        return None

    def _mapped(self, function: Callable[[Array], Array]) -> Sliced:
        """Apply a linear function to the weights, and drop the sources that no row then needs."""
        leading = function(np.empty((*self.leading, 0))).shape[:-1]
        return _pruned(self.sources, map(function, self.weights), leading, self.slicing)


Rows: TypeAlias = Array | Sliced
Kind = TypeVar("Kind", bound=Rows)


def on_slices(rows: Rows, slicing: Slicing) -> Sliced:
    """The rows as the workers of this slicing can read them. Those in memory are written out."""
    if isinstance(rows, Sliced) and not any(isinstance(each, Computed) for each in rows.sources):
        return replace(rows, slicing=slicing)
    leading = rows.shape[:-1]
    if not rows.size:
        return Sliced((), (), leading, slicing)
    flat = rows.rows if isinstance(rows, Sliced) else rows.reshape(-1, slicing.dim)
    at_once = min(max(_AT_ONCE // slicing.dim, 1), TILE_ROWS)
    tiles = Tiles.create(Scratch(slicing.folder), (len(flat), slicing.dim), slicing.width, at_once)
    for part in batches(len(flat), tiles.rows):
        values = np.asarray(flat[part])
        for index, columns in enumerate(batches(slicing.dim, slicing.width)):
            tiles.write(part.start, index, values[:, columns])
        del values
    return Sliced.of(tiles, len(flat), slicing).shaped(leading)


def computed(row: Callable[[int], Array], count: int, dim: int) -> Rows:
    """The rows that a function gives: in memory, or if they are large, whenever they are needed."""
    if 8 * count * dim < LARGE:
        return np.array([row(index) for index in range(count)]).reshape(count, dim)
    return Sliced.of(Computed(row), count, Slicing.alone(dim))


def stacked(parts: Sequence[Kind]) -> Kind:
    """As `np.vstack`. If any part is sliced, the others go to its slices."""
    first = next((each for each in parts if isinstance(each, Sliced)), None)
    if first is None:
        return cast(Kind, np.vstack(parts))
    flat = [on_slices(each, first.slicing).rows for each in parts]
    count = sum(map(len, flat))
    placed = []  # each part in its own rows of the result, with zeros in the others
    start = 0
    for each in flat:
        placed.append(np.eye(count, len(each), -start) @ each)
        start += len(each)
    return cast(Kind, sum(placed[1:], placed[0]))


def materialized(rows: Kind) -> Kind:
    """Rows that are the same to the last bit whenever they are read."""
    return cast(Kind, rows.materialized() if isinstance(rows, Sliced) else rows)


def run_by(rows: Kind, executor: Executor = INLINE) -> Kind:
    """The same rows. If they are sliced, this executor does any work on them."""
    if isinstance(rows, Sliced):
        return cast(Kind, replace(rows, slicing=rows.slicing.on(executor)))
    return rows


def in_memory(rows: Any) -> Any:
    """A sliced array read whole, and anything else as it is."""
    return np.asarray(rows) if isinstance(rows, Sliced) else rows


def combine(coordinates: ArrayLike, modes: Rows, mean: Rows | None = None) -> Rows:
    """ū + Σᵢ cᵢ vᵢ, for coordinates (…, n) on the first n of the modes."""
    leading = np.atleast_1d(as_real(coordinates, "The coordinates"))
    if leading.shape[-1] > len(modes):
        raise InputError(
            f"There are {leading.shape[-1]} coordinates in a row, but only {len(modes)} modes."
        )
    states = leading @ modes[: leading.shape[-1]]
    if mean is not None and isinstance(states, Sliced) and not isinstance(mean, Sliced):
        mean = Sliced.of(Computed(np.atleast_2d(mean).__getitem__), 1, states.slicing)[0]
    return states if mean is None else states + mean


def _pruned(sources: Any, weights: Any, leading: tuple[int, ...], slicing: Slicing) -> Sliced:
    """A Sliced of only those sources whose weights are not all zero."""
    pairs = [(source, own) for source, own in zip(sources, weights, strict=True) if own.any()]
    return Sliced(
        tuple(each for each, _ in pairs), tuple(own for _, own in pairs), leading, slicing
    )


def _without_reading(ufunc: Any, left: Any, right: Any) -> Any:
    """The result of an operation that needs no whole row; else None."""
    if isinstance(left, Sliced) and isinstance(right, Sliced):
        is_sum = ufunc in (np.add, np.subtract) and left.slicing.dim == right.slicing.dim
        return _sum(left, right, 1.0 if ufunc is np.add else -1.0) if is_sum else None
    rows = left if isinstance(left, Sliced) else right
    other = np.asarray(right if rows is left else left)
    if other.dtype.kind not in "fiub":
        return None
    if ufunc is np.matmul and rows is right and rows.ndim == 2:
        return rows._mapped(lambda weights: other @ weights)
    if ufunc is np.matmul and rows is left and other.ndim <= 2 and len(other) == rows.shape[-1]:
        return _times_columns(rows, other)
    is_scaling = ufunc is np.multiply or (ufunc is np.divide and rows is left)
    if is_scaling and other.shape[-1:] in [(), (1,)]:
        return rows._mapped(lambda weights: ufunc(weights, other))
    return None


def _sum(left: Sliced, right: Sliced, factor: float) -> Sliced:
    """left + factor · right. A source that both have gets the sum of its weights."""
    leading = np.broadcast_shapes(left.leading, right.leading)
    sources = {id(each): each for each in (*left.sources, *right.sources)}
    totals: dict[int, Any] = dict.fromkeys(sources, np.zeros((*leading, 1)))
    for rows, sign in [(left, 1.0), (right, factor)]:
        for source, weights in zip(rows.sources, rows.weights, strict=True):
            totals[id(source)] = totals[id(source)] + sign * weights
    return _pruned(sources.values(), totals.values(), leading, left.slicing)


def _times_columns(rows: Sliced, columns: Array) -> Array:
    """rows @ columns, in this process."""
    flat = rows.rows
    products = np.zeros((len(flat), *columns.shape[1:]))
    for window in rows.windows():
        for part in batches(len(flat), 4 * _AT_ONCE // len(window)):
            products[part] += flat[part].within(window) @ columns[window.start : window.stop]
    return products.reshape((*rows.leading, *columns.shape[1:]))
