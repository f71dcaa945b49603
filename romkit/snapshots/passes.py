"""Passes: read every block on the workers, reduce there, and send back something small."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from romkit.inputs.arrays import Array, add_product
from romkit.parallel import INLINE, Executor, require_executor
from romkit.slices.sliced import Rows
from romkit.snapshots.by_slices import Step, require_finite_sums, summed
from romkit.space.blocks import Blocks
from romkit.space.sets import Snapshots

_TASKS_PER_WORKER = 4  # in a pass that builds no sum
_SKETCH_STREAM = 0x5EED  # keeps a sketch's random numbers apart from others of the same seed


def run_pass(
    snapshots: Snapshots, step: Step, executor: Executor, total_rows: int = 0
) -> tuple[Array, Array]:
    """The rows that `step` returns, stacked, and the (total_rows, N) sum that it builds."""
    count = len(snapshots.blocks.starts) - 1
    # A task sends back its own sum, so there are few tasks where those sums are large.
    tasks_per_worker = 1 if total_rows else _TASKS_PER_WORKER
    tasks = min(count, require_executor(executor).workers * tasks_per_worker)
    edges = np.linspace(0, count, tasks + 1).round().astype(int).tolist()
    shares = [range(start, stop) for start, stop in pairwise(edges)]
    total = np.zeros((total_rows, snapshots.dim))
    rows = []
    for some_rows, some_total in executor.map(_Share(snapshots.blocks, step, total.shape), shares):
        rows.append(some_rows)
        total += some_total
    stacked = np.concatenate(rows)
    require_finite_sums(stacked, total)
    return stacked, total


def each_block(
    snapshots: Snapshots, function: Callable[[Array], Array], executor: Executor = INLINE
) -> Array:
    """`function` of every block of states, stacked."""
    return run_pass(snapshots, lambda states, first_row, total: function(states), executor)[0]


def total_of(snapshots: Snapshots, step: Step, rows: int, executor: Executor) -> Rows:
    """The sum (rows, N) of a step that treats every entry of a state alike, whole or by slices."""
    if snapshots.slicing:
        return summed(snapshots, step, rows, executor)
    return run_pass(snapshots, step, executor, rows)[1]


def sketch(snapshots: Snapshots, size: int, seed: int, executor: Executor = INLINE) -> Rows:
    """`size` random combinations of the snapshots, the same however they are split into blocks."""
    return total_of(snapshots, Sketch(seed), size, executor)


@dataclass(frozen=True, eq=False)
class _Share:
    """One task of a pass: the step, on each of a range of blocks."""

    blocks: Blocks
    step: Step
    total_shape: tuple[int, ...]

    def __call__(self, share: range) -> tuple[Array, Array]:
        total = np.zeros(self.total_shape)
        starts = self.blocks.starts
        rows = [self.step(self.blocks.read(block), int(starts[block]), total) for block in share]
        return np.concatenate(rows), total


@dataclass(frozen=True)
class Sketch:
    """Adds random combinations of the states to the total. Each `draw` has weights of its own."""

    seed: int
    draw: int = 0

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        stream = np.random.PCG64([self.seed, _SKETCH_STREAM + self.draw])
        stream.advance(first_row * len(total))  # past the weights of the earlier snapshots
        weights = np.random.Generator(stream).random((len(states), len(total))) - 0.5
        add_product(total, weights.T, states)
        return np.empty((len(states), 0))
