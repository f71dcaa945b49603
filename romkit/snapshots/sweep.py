"""The sweep: solve a problem at many parameters on the workers, each writing its own chunks."""

import logging
import os
import re
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array
from romkit.errors import InputError, RomkitError, SolveError
from romkit.fingerprint import fingerprint
from romkit.location import Location
from romkit.parallel import INLINE, Executor
from romkit.problems.base import Problem
from romkit.snapshots.batch import Batch, BatchSolver, SolverPlan
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.sets import Snapshots
from romkit.snapshots.store import Failure, Store, chunk_rows, stores_in, without

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Sweep:
    """A filled store, and how many parameters were solved now, reused, or could not be solved."""

    snapshots: Snapshots
    path: str
    fingerprint: str
    solved: int
    reused: int
    failures: tuple[Failure, ...] = ()


def sweep(
    problem: Problem,
    parameters: ArrayLike,
    root: str | os.PathLike[str] | Location,
    *,
    executor: Executor = INLINE,
    timeout: float | None = None,
    on_failure: Literal["stop", "skip"] = "stop",
    verify: bool = True,
    progress: Callable[[int], object] = lambda count: None,
) -> Sweep:
    """Solve at each row of `parameters`, into a store under `root` named by its fingerprint.

    Whatever is there already is reused: finished chunks of this store, and the leading rows that
    it shares with another store of the same problem.

    timeout: the seconds that one solve may take.
    on_failure: after a solve fails twice, raise SolveError or go on without it.
    verify: read finished chunks to check their checksums; else trust their sizes.
    progress: called with the number of parameters in each batch that ends.
    """
    thetas, root = problem.checked(parameters), Location.of(root)
    if not len(thetas):
        raise InputError("There are no parameters to solve for.")
    memory = executor.memory
    rows, names = store_rows(problem, thetas)
    identity = fingerprint(problem.fingerprint, problem.product, thetas)
    prefix = re.sub(r"\W+", "_", problem.name, flags=re.ASCII) + "-"
    store = Store.require(
        root / f"{prefix}{identity[:16]}.zarr",
        attributes={
            "fingerprint": identity,
            "problem": problem.name,
            "problem_fingerprint": problem.fingerprint,
            "backend": problem.backend,
        },
        product=problem.product,
        parameters=rows,
        names=names,
        geometry=problem.geometry,
        chunk_rows=chunk_rows(len(rows), problem.dim, memory, problem.steps),
    )
    store.chunks.location.discard_partial_files()
    present = store.chunks.present()
    store.require_room(len(store.chunks) - len(present))
    batches = _batches(store, thetas, problem.steps)
    failed = {failure.rows[0] // store.chunks.rows for failure in store.failures()}
    due = [batch for batch in batches if verify or not present - failed >= set(batch.blocks)]
    unsolved = sum(len(batch.thetas) for batch in due if not present >= set(batch.blocks))
    donor, shared = _donor(root, prefix, store, rows) if unsolved else (None, 0)
    plan = SolverPlan(
        queries=-(-max(unsolved - shared // problem.steps, 1) // executor.workers),
        memory=memory // 4,
        isolated=timeout is not None or (problem.runs_users_code and executor.isolates),
        timeout=timeout,
    )
    job = BatchSolver(problem, plan, store, donor, shared, stop=on_failure == "stop")
    progress(len(thetas) - sum(len(batch.thetas) for batch in due))
    solved = 0
    with closing(executor.completed(job, due)) as finished:
        for index, (count, failures) in finished:
            solved += count
            progress(len(due[index].thetas))
            if failures and on_failure == "stop":
                raise SolveError(
                    f"The solve at {problem.parameters.describe(np.array(failures[0].theta))} "
                    f"failed twice:\n{failures[0].error}\n"
                    "Finished work is kept. To go on without it, set train.on_failure=skip."
                )
    failures = store.failures()
    if len(failures) == len(thetas):
        raise SolveError(f"Every solve failed. The first:\n{failures[0].error}")
    if failures:
        log.warning(
            f"{len(failures)} of {len(thetas)} parameters are missing, because their solves "
            f"failed; the errors are in {store.location / 'failures'}. To try them "
            "again, run once with train.on_failure=stop."
        )
    snapshots = without(
        Snapshots(store.chunks, problem.product, rows, names, problem.geometry), failures
    )
    reused = max(len(thetas) - solved - len(failures), 0)
    return Sweep(snapshots, str(store.location), identity, solved, reused, tuple(failures))


def store_rows(problem: Problem, thetas: Array) -> tuple[Array, tuple[str, ...]]:
    """The parameters of the store's rows: time is one more, where solves give trajectories."""
    names = problem.parameters.names
    if problem.times is None:
        return thetas, names
    times = np.tile(problem.times, len(thetas))
    return np.column_stack([thetas.repeat(problem.steps, axis=0), times]), (*names, "t")


def _batches(store: Store, thetas: Array, steps: int) -> list[Batch]:
    """Whole chunks and whole trajectories, so that no chunk has two writers."""
    size, span = max(store.chunks.rows // steps, 1), max(steps // store.chunks.rows, 1)
    return [
        Batch(thetas[start : start + size], range(index * span, (index + 1) * span))
        for index, start in enumerate(range(0, len(thetas), size))
    ]


def _donor(root: Location, prefix: str, store: Store, rows: Array) -> tuple[Chunks | None, int]:
    """The other store of this problem that has solved most of these rows, and how many it shares."""
    best: tuple[int, Chunks | None, int] = 0, None, 0
    wanted = store.attributes["problem_fingerprint"]
    for other in stores_in(root, prefix):
        if (
            other.location == store.location
            or other.attributes.get("problem_fingerprint") != wanted
        ):
            continue
        try:
            theirs = other.content("parameters")[: len(rows)]
        except RomkitError:
            continue
        shared = int(np.append((theirs == rows[: len(theirs)]).all(axis=1), False).argmin())
        solved = min(shared, len(other.chunks.present()) * other.chunks.rows) if shared else 0
        if solved > best[0]:
            best = solved, other.chunks, shared
    return best[1:]
