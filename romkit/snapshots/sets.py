"""A snapshot set: a sequence of blocks of rows, in memory or in a store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, as_rows
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.parameters import numbered
from romkit.product import InnerProduct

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
    """K states of V, with their parameters (K, p); p is 0 where those are unknown."""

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
        geometry: Geometry | None = None,
    ) -> "Snapshots":
        """Wrap an array (K, N). `product` is an InnerProduct, its matrix, or None (Euclidean)."""
        if isinstance(states, Snapshots):
            if product is None:
                return states
            return replace(states, product=InnerProduct.of(product, states.dim))
        array = as_rows(states, "The snapshots")
        if not array.size:
            raise InputError("There are no snapshots.")
        rows = (
            np.empty((len(array), 0))
            if parameters is None
            else as_rows(parameters, "The parameters")
        )
        if len(rows) != len(array):
            raise InputError(
                f"There are {len(rows)} rows of parameters for {len(array)} snapshots."
            )
        blocks = _InMemory(array, max(BLOCK_BYTES // array[0].nbytes, 1))
        product = InnerProduct.of(product, array.shape[1])
        return cls(blocks, product, rows, numbered(rows.shape[1]), geometry)

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return self.product.dim

    def solved_parameters(self, times: Array | None) -> Array:
        """θ of each solve: without t, and once only, where the rows are trajectories at `times`."""
        return self.parameters if times is None else self.parameters[:: len(times), :-1]

    def take(self, rows: ArrayLike) -> Array:
        """A few rows, in the order asked for."""
        wanted, starts = np.asarray(rows, dtype=np.intp), self.blocks.starts
        if len(wanted) and not 0 <= wanted.min() <= wanted.max() < len(self):
            raise InputError(f"The rows must lie between 0 and {len(self) - 1}.")
        owners = np.searchsorted(starts, wanted, side="right") - 1
        states = np.empty((len(wanted), self.dim))
        for block in np.unique(owners).tolist():
            here = owners == block
            states[here] = self.blocks.read(block)[wanted[here] - starts[block]]
        return states

    def select(self, rows: Indices) -> Self:
        """The set of these rows, which must be in increasing order. Nothing is read or copied."""
        return replace(self, blocks=_Selection(self.blocks, rows), parameters=self.parameters[rows])

    def transformed(self, function: Callable[[Array, slice], Array], dim: int) -> "Snapshots":
        """The set of `function(states, their rows)` in Euclidean ℝ^dim, computed as blocks are read."""
        return Snapshots(
            _Transformed(self.blocks, function),
            InnerProduct.euclidean(dim),
            self.parameters,
            self.names,
        )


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
