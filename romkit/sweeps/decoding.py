"""Writing a model's fields to a store: through the same sweep as any problem's, or by slices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import StoreError, WorkerFault
from romkit.inputs.arrays import Array, batches
from romkit.parallel import Executor
from romkit.parametric.timeline import Timeline
from romkit.problems.base import Problem, Solver
from romkit.slices.sliced import Sliced, on_slices
from romkit.slices.tiles import TILE_ROWS
from romkit.snapshots.by_slices import sliced_like
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.store import Sweep, require_room
from romkit.space.sets import Snapshots
from romkit.storage.fingerprint import as_saved
from romkit.storage.location import Location
from romkit.sweeps.ledger import store_for

_AT_ONCE = 128  # states that lie in scratch files, on their way to the store


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoding(Problem):
    """The "problem" whose solution at a row of a table is `function` of it.

    source: whatever decides that function, for the store's fingerprint.
    """

    function: Callable[[Array], Array]
    source: object

    def checked(self, parameters: ArrayLike) -> Array:
        return np.asarray(parameters, dtype=float)  # readings may hold NaN

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        return self.function

    def definition(self) -> object:
        return as_saved(self.source)


def store_by_slices(
    problem: Decoding, rows: Array, states: Sliced, root: Location, executor: Executor
) -> Sweep:
    """What a sweep would give, from the solutions as combinations of sliced modes.

    A task for each state would read all the modes. So tasks form one slice of many states, and others
    then gather the slices of a chunk.
    """
    store = store_for(problem, rows, root, executor.memory)
    chunks = store.chunks
    timeline = Timeline.of_solves(len(rows), problem.times)
    whole = Snapshots(
        chunks, problem.product, *problem.snapshot_parameters(rows), timeline=timeline
    )
    slicing = sliced_like(whole, states, executor).slicing
    assert slicing is not None
    states = on_slices(states.rows, slicing.on(executor))
    present = sorted(chunks.present())
    sound = compress(present, list(executor.map(partial(_is_sound, chunks), present)))
    missing = sorted(set(range(len(chunks))) - set(sound))
    chunks_in_scratch = min(len(missing), _AT_ONCE // chunks.rows)
    require_room(root, (len(missing) + chunks_in_scratch) * chunks.chunk_bytes)
    for part in batches(len(missing), max(_AT_ONCE // chunks.rows, executor.workers)):
        spans = [chunks.rows_of(block) for block in missing[part]]
        formed = states[np.concatenate(spans)].materialized(min(chunks.rows, TILE_ROWS))
        items = [(block, at * chunks.rows) for at, block in enumerate(missing[part])]
        list(executor.map(partial(_gather, chunks, formed), items))
    written = sum(len(chunks.rows_of(block)) for block in missing) // problem.steps
    described = vars(whole) | {"geometry": problem.geometry, "slicing": slicing}
    return Sweep(
        **described,
        path=str(store.location),
        fingerprint=store.attributes["fingerprint"],
        solved=written,
        reused=len(rows) - written,
    )


def _is_sound(chunks: Chunks, block: int) -> bool:
    try:
        chunks.check(block)
    except WorkerFault:
        raise
    except StoreError:
        return False
    return True


def _gather(chunks: Chunks, states: Sliced, item: tuple[int, int]) -> None:
    block, first = item
    chunks.write(block, np.asarray(states[first : first + len(chunks.rows_of(block))]))
