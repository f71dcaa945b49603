"""A snapshot set: a sequence of blocks of rows, in memory or in a store."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import (
    Array,
    Indices,
    as_real,
    as_rows,
    is_no_value,
    require_finite,
    require_memory,
)
from romkit.errors import InputError
from romkit.fields import UNNAMED, kept_entries
from romkit.geometry import Geometry
from romkit.masks import placed, product_with_gaps
from romkit.names import find_columns, note_order
from romkit.parameters import named_rows, numbered
from romkit.product import InnerProduct

log = logging.getLogger(__name__)

BLOCK_BYTES = 2**24


class Blocks(Protocol):
    """What a worker needs to read snapshots."""

    @property
    def starts(self) -> Indices:
        """The first row of each block, and then the number of rows."""

    def read(self, block: int) -> Array:
        """The rows of one block, as an array that the caller may overwrite."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    """K states of V, in memory or in a store.

    product, geometry: those of the states.
    parameters: (K, p), called `names`; p is 0 where they are unknown.
    """

    blocks: Blocks
    product: InnerProduct
    parameters: Array
    names: tuple[str, ...] = ()
    geometry: Geometry | None = None

    @classmethod
    def of(
        cls,
        states: "ArrayLike | Snapshots",
        product: Any = None,
        *,
        parameters: ArrayLike | None = None,
        names: Sequence[str] = (),
        geometry: Geometry | ArrayLike | None = None,
    ) -> "Snapshots":
        """Wrap an array (K, N), or replace these parts of a set.

        Entries of an array that are NaN or masked in every row, or whose weight is zero, are gaps.
        They are left out, with a note, and `product.with_gaps` puts them back.

        product: an InnerProduct, its matrix, or its weights; by default the Euclidean one.
        parameters: (K, p), called `names`, or else by their own titles, or theta1, theta2, …
        geometry: a Geometry, or the coordinates (N, d) of a state's entries.
        """
        if isinstance(states, Snapshots):
            snapshots = states if product is None else _measured_by(states, product)
        else:
            snapshots = _wrapped(states, product)
        if parameters is not None:
            rows, names = named_rows(parameters, len(snapshots), names)
            if len(rows) != len(snapshots):
                raise InputError(
                    f"There are {len(rows)} rows of parameters for {len(snapshots)} snapshots."
                )
            snapshots = replace(snapshots, parameters=rows, names=())
        if len(names):
            if len(names) != (count := snapshots.parameters.shape[1]):
                raise InputError(f"There are {len(names)} names for {count} parameters.")
            snapshots = replace(snapshots, names=tuple(names))
        if geometry is not None:
            snapshots = replace(snapshots, geometry=placed(geometry, snapshots.product))
        return snapshots

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, index: Any) -> Array:
        """As an array would give them. Only the rows asked for are read."""
        first, *rest = index if isinstance(index, tuple) else (index,)
        sliced = first is ... or isinstance(first, slice)
        wanted = np.arange(len(self))[first if sliced else np.asarray(first)]
        places = slice(None) if sliced else np.arange(wanted.size).reshape(wanted.shape)
        found: Array = self.take(wanted.ravel())[places, *rest]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.take(), dtype)

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return self.product.dim

    def solved_parameters(self, names: Sequence[str], times: Array | None = None) -> Array:
        """θ of each solve, in the order of `names`: once only, where rows are trajectories at `times`."""
        rows = self.parameters if times is None else self.parameters[:: len(times)]
        if self.names != numbered(len(self.names)):
            if places := find_columns(self.names, names, "The snapshots' table of parameters"):
                return rows[:, places]
            note_order(self.names, names, "the snapshots' parameters")
        return rows if times is None else rows[:, :-1]

    def take(self, rows: ArrayLike | None = None) -> Array:
        """These rows as an array (k, N), in the order asked for; by default, all of them."""
        wanted = np.arange(len(self)) if rows is None else self._checked(rows)
        require_memory(len(wanted) * self.dim, 8, f"Reading {len(wanted):,} snapshots at once")
        starts = self.blocks.starts
        owners = np.searchsorted(starts, wanted, side="right") - 1
        states = np.empty((len(wanted), self.dim))
        for block in np.unique(owners).tolist():
            here = owners == block
            states[here] = self.blocks.read(block)[wanted[here] - starts[block]]
        return states

    def select(self, rows: ArrayLike) -> "Snapshots":
        """The set of these rows, in increasing order. Nothing is read or copied."""
        kept = np.unique(self._checked(rows))
        if not len(kept):
            raise InputError("There are no snapshots.")
        blocks = _Selection(self.blocks, kept)
        return Snapshots(blocks, self.product, self.parameters[kept], self.names, self.geometry)

    def transformed(self, function: Callable[[Array, slice], Array], dim: int) -> "Snapshots":
        """The set of `function(states, their rows)` in Euclidean ℝ^dim, computed as blocks are read."""
        blocks = _Transformed(self.blocks, function)
        return Snapshots(blocks, InnerProduct.euclidean(dim), self.parameters, self.names)

    def about(self, origin: Array | None) -> "Snapshots":
        """The set of the differences from one state, if one is given."""
        if origin is None:
            return self
        blocks = _Transformed(self.blocks, lambda states, rows: np.subtract(states, origin, states))
        return Snapshots(blocks, self.product, self.parameters, self.names, self.geometry)

    def require_parameters(self) -> Self:
        """The set, if it is known where its states were computed."""
        if not self.parameters.shape[1]:
            raise no_parameters()
        return self

    def _checked(self, rows: ArrayLike) -> Indices:
        try:
            return np.atleast_1d(
                np.arange(len(self))[np.asarray(rows)] if np.size(rows) else np.arange(0)
            )
        except IndexError:
            raise InputError(f"Rows are whole numbers between 0 and {len(self) - 1}.") from None


def no_parameters() -> InputError:
    """The refusal of snapshots that do not know where they were computed."""
    return InputError(
        "This needs the snapshots' parameters: give problem.parameters (and "
        "problem.test_parameters for problem.test_snapshots) or, in Python, "
        "Snapshots.of(states, parameters=...)."
    )


def in_space(states: "ArrayLike | Snapshots", product: InnerProduct) -> Snapshots:
    """The states as a set with this product, if they have the length that it acts on."""
    if not isinstance(states, Snapshots):
        states = np.atleast_2d(as_real(states, "The snapshots"))
        if states.shape[-1] == len(kept_entries(product.fields_or_whole)):
            states = product.without_gaps(states)
        states = _in_memory(as_rows(states, "The snapshots"), None)
    snapshots = states
    if snapshots.dim != product.dim:
        raise InputError(
            f"Expected snapshots as rows of {product.dim} values, but these are "
            f"{len(snapshots)} rows of {snapshots.dim}."
        )
    if snapshots.product is not product and not same_layout(snapshots.product, product):
        raise InputError(
            "These snapshots have other fields, or other gaps, than the basis or model."
        )
    if snapshots.product.name not in ("euclidean", product.name):
        log.warning(
            f"These snapshots have the product {snapshots.product.name}, but are measured in "
            f"that of the basis or model, {product.name}."
        )
    return replace(snapshots, product=product)


def same_layout(one: InnerProduct, other: InnerProduct) -> bool:
    """False if both have fields, and an entry of a state means something else in each."""
    if not one.fields or not other.fields:
        return True
    if len(one.fields) > 1 and [f.name for f in one.fields] != [f.name for f in other.fields]:
        return False
    ours, theirs = kept_entries(one.fields), kept_entries(other.fields)
    return bool(ours.all() or theirs.all() or np.array_equal(ours, theirs))


def _measured_by(snapshots: Snapshots, given: Any) -> Snapshots:
    """The set with another product, which keeps its fields."""
    fields = snapshots.product.fields
    if not fields or (isinstance(given, InnerProduct) and given.fields):
        return replace(snapshots, product=InnerProduct.of(given, snapshots.dim))
    product = product_with_gaps(given, {each.name: each.flags for each in fields})
    if product.dim != snapshots.dim:
        raise InputError("Weights of zero leave entries out: give them when the set is made.")
    return replace(snapshots, product=product)


def _wrapped(states: ArrayLike, product: Any) -> Snapshots:
    array = np.atleast_2d(as_real(states, "The snapshots"))
    if array.ndim != 2 or not array.size:
        return _in_memory(as_rows(states, "The snapshots"), None)  # which says what is wrong
    present = ~is_no_value(array[0])
    present[~present] = ~is_no_value(array[:, ~present]).all(axis=0)
    if not present.any():
        require_finite(array, "The snapshots")
    if not isinstance(product, InnerProduct) or not (product.fields or present.all()):
        product = product_with_gaps(product, {UNNAMED: present})
        if gaps := len(present) - product.dim:
            log.warning(
                f"{gaps:,} of the {len(present):,} entries have no value in any snapshot, or no "
                "weight, and are left out. product.with_gaps puts them back."
            )
        else:
            product = replace(product, fields=())
    kept = kept_entries(product.fields_or_whole)
    if product.dim < len(kept) == len(present):
        require_finite(np.where(kept, array, 0.0), "The snapshots")
        array = array[:, kept]
    return _in_memory(as_rows(array, "The snapshots"), product)


def _in_memory(array: Array, product: InnerProduct | None) -> Snapshots:
    if not array.size:
        raise InputError("There are no snapshots.")
    blocks = _InMemory(array, max(BLOCK_BYTES // array[0].nbytes, 1))
    return Snapshots(blocks, InnerProduct.of(product, array.shape[1]), np.empty((len(array), 0)))


def block_starts(count: int, rows: int) -> Indices:
    """The `starts` of `count` rows in blocks of `rows`."""
    return np.append(np.arange(0, count, rows), count)


@dataclass(frozen=True, eq=False)
class _InMemory:
    states: Array
    rows: int

    @property
    def starts(self) -> Indices:
        return block_starts(len(self.states), self.rows)

    def read(self, block: int) -> Array:
        return self.states[block * self.rows : (block + 1) * self.rows].copy()


class _Selection:
    def __init__(self, whole: Blocks, rows: Indices) -> None:
        self._whole = whole
        owners = np.searchsorted(whole.starts, rows, side="right") - 1
        self._offsets = rows - whole.starts[owners]
        self._blocks, firsts = np.unique(owners, return_index=True)
        self.starts = np.append(firsts, len(rows))

    def read(self, block: int) -> Array:
        offsets = self._offsets[self.starts[block] : self.starts[block + 1]]
        return np.asarray(self._whole.read(int(self._blocks[block]))[offsets])


class _Transformed:
    def __init__(self, source: Blocks, function: Callable[[Array, slice], Array]) -> None:
        self._source, self._function, self.starts = source, function, source.starts

    def read(self, block: int) -> Array:
        return self._function(self._source.read(block), slice(*self.starts[block : block + 2]))
