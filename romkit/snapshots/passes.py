"""Passes: read every block on the workers, reduce there, and send back something small."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from romkit.arrays import Array
from romkit.errors import StoreError
from romkit.parallel import INLINE, Executor, require_executor
from romkit.snapshots.sets import Blocks, Snapshots


class Step(Protocol):
    """What a pass does to a block: it returns a row for each state, and may add to `total`."""

    def __call__(self, states: Array, first_row: int, total: Array) -> Array: ...


def run_pass(
    snapshots: Snapshots, step: Step, executor: Executor, total_rows: int = 0
) -> tuple[Array, Array]:
    """The rows that `step` returns, stacked, and the (total_rows, N) sum that it builds."""
    count = len(snapshots.blocks.starts) - 1
    # A task sends back its own sum, so there are few tasks where those sums are large.
    tasks = min(count, require_executor(executor).workers * (1 if total_rows else 4))
    edges = np.linspace(0, count, tasks + 1).round().astype(int).tolist()
    shares = [range(start, stop) for start, stop in pairwise(edges)]
    total, rows = np.zeros((total_rows, snapshots.dim)), []
    for some_rows, some_total in executor.map(_Share(snapshots.blocks, step, total.shape), shares):
        rows.append(some_rows)
        total += some_total
    stacked = np.concatenate(rows)
    if not (np.isfinite(stacked).all() and np.isfinite(total).all()):
        raise StoreError("The snapshots hold NaN or infinite values.")
    return stacked, total


def each_block(
    snapshots: Snapshots, function: Callable[[Array], Array], executor: Executor = INLINE
) -> Array:
    """`function` of every block of states, stacked."""
    return run_pass(snapshots, lambda states, first_row, total: function(states), executor)[0]


def sketch(snapshots: Snapshots, size: int, seed: int, executor: Executor = INLINE) -> Array:
    """`size` random combinations of the snapshots, the same however they are split into blocks."""
    return run_pass(snapshots, Sketch(seed), executor, size)[1]


def add_product(total: Array, left: Array, right: Array, factor: float = 1.0) -> None:
    """total += factor · left @ right, with no temporary. `total` must be C-contiguous."""
    if total.size and left.size:
        dgemm(factor, right.T, left.T, 1.0, total.T, overwrite_c=True)


@dataclass(frozen=True, eq=False)
class _Share:
    blocks: Blocks
    step: Step
    total_shape: tuple[int, ...]

    def __call__(self, share: range) -> tuple[Array, Array]:
        total, starts = np.zeros(self.total_shape), self.blocks.starts
        rows = [self.step(self.blocks.read(block), int(starts[block]), total) for block in share]
        return np.concatenate(rows), total


@dataclass(frozen=True)
class Sketch:
    """Adds random combinations of the states to the total. Each `draw` has weights of its own."""

    seed: int
    draw: int = 0

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        stream = np.random.PCG64([self.seed, 0x5EED + self.draw]).advance(first_row * len(total))
        weights = np.random.Generator(stream).random((len(states), len(total))) - 0.5
        add_product(total, weights.T, states)
        return np.empty((len(states), 0))
