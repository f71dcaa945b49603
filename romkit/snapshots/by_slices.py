"""Passes over the snapshots by slices of the unknowns, and the choice of when to make them.

A task reads one slice of many snapshots, and the same slice of the basis. Sums over the snapshots
stay on disk, as sliced arrays. Sums over the unknowns are small, and are added among the workers.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, StoreError
from romkit.inputs.arrays import Array, add_product, batches, ranges
from romkit.parallel import INLINE, Executor, require_executor
from romkit.slices.sliced import Rows, Sliced, on_slices
from romkit.slices.slicing import WIDEST, Slicing
from romkit.slices.tiles import Tiles
from romkit.slices.windows import Window
from romkit.space.blocks import Selection
from romkit.space.sets import Snapshots
from romkit.storage.scratch import Scratch

Set = TypeVar("Set", bound=Snapshots)

_COPIES = 8  # of a basis, or of its slice, that a process holds during a pass
# A basis that fits in memory is still sliced if it exceeds both of these.
_TRAFFIC = 2**31  # bytes that would go from the driver to all the workers, in each pass
_WORTH_SLICING = 2**26  # bytes of the basis itself
_MEMORY_SHARE = 4  # the copies of a slice may fill a quarter of a process's memory
_NARROWEST = 2**10  # the fewest unknowns in a slice, however little memory there is
_AT_ONCE = 64  # snapshots that a task reads together


class Step(Protocol):
    """What a pass does to a block: it returns a row for each state, and may add to `total`."""

    def __call__(self, states: Array, first_row: int, total: Array) -> Array: ...


def sliced_if_large(snapshots: Set, vectors: int, executor: Executor) -> Set:
    """Slice a store, if so many vectors would crowd a process or the driver's connection."""
    size = 8 * vectors * snapshots.dim
    if snapshots.slicing or snapshots.blocks.stored is None or size < _WORTH_SLICING / _COPIES:
        return snapshots
    memory = min(require_executor(executor).memory, INLINE.memory)
    bytes_per_unknown = _COPIES * 8 * vectors
    affordable_width = memory // (_MEMORY_SHARE * bytes_per_unknown)
    width = max(min(affordable_width, WIDEST), _NARROWEST)
    slices = ceil(snapshots.dim / width)
    if _COPIES * size > memory:
        return snapshots.sliced(slices)
    if size > _WORTH_SLICING and size * executor.workers > _TRAFFIC:
        with suppress(InputError):  # a store that is only for reading can do without
            return snapshots.sliced(slices)
    return snapshots


def sliced_like(snapshots: Set, basis: Rows, executor: Executor) -> Set:
    """The snapshots, sliced if the basis is sliced or is too large to be used whole."""
    if snapshots.slicing or not isinstance(basis, Sliced):
        return sliced_if_large(snapshots, len(basis), executor)
    width = basis.slicing.width if len(basis.slicing) > 1 else min(WIDEST, snapshots.dim)
    try:
        slicing = snapshots.sliced().slicing
    except InputError:  # the store is only for reading
        slicing = basis.slicing
    assert slicing is not None
    return replace(snapshots, slicing=replace(slicing, width=width))


def slicing_of(snapshots: Snapshots, executor: Executor) -> Slicing:
    """The slicing of a sliced set, with the executor that will work on it. It checks the chunks."""
    slicing = snapshots.slicing
    stored = snapshots.blocks.stored
    assert slicing is not None
    if stored is not None:
        stored.check_all(require_executor(executor))
    # Workers cannot see this process's own folder of temporary files.
    is_private = slicing.folder == Slicing.alone(1).folder
    return slicing.on(INLINE if is_private else executor)


def states_at(snapshots: Snapshots, rows: ArrayLike, executor: Executor) -> Rows:
    """As `take`. Those of a sliced set are not read yet."""
    if snapshots.slicing is None:
        return snapshots.take(rows)
    distinct, places = np.unique(np.asarray(rows, dtype=np.intp), return_inverse=True)
    source = Selection(snapshots.blocks, distinct)
    states: Sliced = Sliced.of(source, len(distinct), slicing_of(snapshots, executor))[places]
    return states


def summed(snapshots: Snapshots, step: Step, total_rows: int, executor: Executor) -> Sliced:
    """The total of a step that treats every entry of a state alike."""

    def on_slice(index: int) -> tuple[Window, Step]:
        return slicing.window(index), step

    slicing = slicing_of(snapshots, executor)
    return _run(snapshots, slicing, on_slice, total_rows)[1]


def coordinates_of(snapshots: Snapshots, basis: Rows, executor: Executor) -> Array:
    """The inner products of the snapshots with a basis."""
    slicing = slicing_of(snapshots, executor)
    vectors = on_slices(basis, slicing)
    matrix = snapshots.product.slices(slicing)

    def on_slice(index: int) -> tuple[Window, Step]:
        part = matrix[index]
        duals = part.apply(vectors.within(part.window))
        return slicing.window(index), lambda states, first_row, total: states @ duals.T

    return _run(snapshots, slicing, on_slice)[0] if len(basis) else np.empty((len(snapshots), 0))


def projected(
    snapshots: Snapshots,
    basis: Rows,
    executor: Executor,
    step: Callable[[Array], Step] | None = None,
    total_rows: int = 0,
) -> tuple[Array, Array, Sliced]:
    """The coordinates in an orthonormal basis, and the norms of the remainders, in a pass for each.

    The third result is a sum (total_rows, N) over the remainders.

    step: from the coordinates, makes the Step that adds a block of remainders to that sum.
    """
    slicing = slicing_of(snapshots, executor)
    vectors = on_slices(basis, slicing)
    matrix = snapshots.product.slices(slicing)
    coordinates = coordinates_of(snapshots, vectors, executor)
    add = step(coordinates) if step and total_rows else None

    def on_slice(index: int) -> tuple[Window, Step]:
        part = matrix[index]
        modes = vectors.within(part.window)

        def measure(states: Array, first_row: int, total: Array) -> Array:
            add_product(states, coordinates[first_row : first_row + len(states)], modes, -1.0)
            if add:
                add(states[:, : part.window.width], first_row, total)
            return part.squares(states)

        return part.window, measure

    squares, total = _run(snapshots, slicing, on_slice, total_rows)
    return coordinates, np.sqrt(np.maximum(squares, 0.0)), total


def require_finite_sums(*sums: Array) -> None:
    """What is NaN or infinite in the snapshots shows in any sum over them."""
    if not all(np.isfinite(each).all() for each in sums):
        raise StoreError("The snapshots hold NaN or infinite values.")


def _run(
    snapshots: Snapshots,
    slicing: Slicing,
    on_slice: Callable[[int], tuple[Window, Step]],
    total_rows: int = 0,
) -> tuple[Array, Sliced]:
    """The rows that each slice's step returns, added; and the totals that it builds, side by side.

    Where there are more workers than slices, the snapshots are shared out too.
    """
    count = len(snapshots)
    blocks = snapshots.blocks
    workers_per_slice = slicing.executor.workers // len(slicing)
    tasks_per_slice = max(min(workers_per_slice, count // _AT_ONCE), 1)
    shares = ranges(count, ceil(count / tasks_per_slice))
    shape = total_rows, slicing.dim
    totals = [
        Tiles.create(Scratch(slicing.folder), shape, slicing.width) if total_rows else None
        for _ in shares
    ]

    def run(share: range, tiles: Tiles | None, index: int) -> Array:
        window, step = on_slice(index)
        read = blocks.cut(window)
        total = np.zeros((total_rows, window.width))
        groups = [np.array(share[part]) for part in batches(len(share), _AT_ONCE)]
        rows = np.concatenate([step(read(each), int(each[0]), total) for each in groups])
        require_finite_sums(rows, total)
        if tiles:
            tiles.write(0, index, total)
        return rows

    sums = slicing.sums([partial(run, *pair) for pair in zip(shares, totals, strict=True)])
    parts = [Sliced.of(tiles, total_rows, slicing) for tiles in totals if tiles]
    zero = Sliced((), (), (total_rows,), slicing)
    total = sum(parts, zero)
    return np.concatenate(sums), total.materialized() if len(parts) > 1 else total
