"""The sweep: solve a problem at many parameters on the workers, each writing its own chunks."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from math import ceil
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, leading_true
from romkit.choices import OnFailure
from romkit.errors import InputError, RomkitError, SolveError, require_choice
from romkit.parallel import INLINE, Executor, require_executor
from romkit.problems.base import Problem, require_problem
from romkit.snapshots.batch import Batch, BatchSolver, SolverPlan
from romkit.snapshots.chunks import Chunks
from romkit.snapshots.sets import Snapshots
from romkit.snapshots.store import Failure, Store, chunk_rows, stores_in, without
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(Snapshots):
    """The snapshots of a store that was just filled, and how that went.

    path, fingerprint: the store's.
    solved, reused: how many parameters were solved (or imported) now, and how many earlier.
    failures: those that could not be solved, whose rows are left out.
    """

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
    timeout: float | None = None,
    on_failure: OnFailure = "stop",
    verify: bool = True,
    progress: Callable[[int], object] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    executor: Executor = INLINE,
) -> Sweep:
    """Solve at each row of `parameters`, into a store under `root` named by its fingerprint.

    Whatever is there already is reused: finished chunks of this store, and the leading rows that
    it shares with another store of the same problem.

    root: a folder, or an fsspec URL with its `storage_options`.
    timeout: the seconds that one solve may take.
    on_failure: after a solve fails twice, raise SolveError or go on without it.
    verify: read finished chunks to check their checksums; else trust their sizes.
    progress: called with the number of parameters in each batch that ends.
    """
    require_choice("on_failure", on_failure, get_args(OnFailure))
    if timeout is not None and not timeout > 0:
        raise InputError(f"The timeout must be a positive number of seconds, not {timeout}.")
    thetas, root = require_problem(problem).checked(parameters), Location.of(root, storage_options)
    if not len(thetas):
        raise InputError("There are no parameters to solve for.")
    memory, steps = require_executor(executor).memory, problem.steps
    store = _store_for(problem, thetas, root, memory)
    store.chunks.location.discard_partial_files()
    present = store.chunks.present()
    store.require_room(len(store.chunks) - len(present))

    sound = present - {failure.rows[0] // store.chunks.rows for failure in store.failures()}
    batches = _batches(store, thetas, steps)
    due = [batch for batch in batches if verify or not sound.issuperset(batch.blocks)]
    unsolved = sum(len(batch.thetas) for batch in due if not present.issuperset(batch.blocks))
    donor, shared = _donor(root, _prefix(problem), store) if unsolved else (None, 0)
    plan = SolverPlan(
        queries=ceil(max(unsolved - shared // steps, 1) / executor.workers),
        memory=memory // 4,
        isolated=timeout is not None or (problem.runs_users_code and executor.isolates),
        timeout=timeout,
    )
    job = BatchSolver(problem, plan, store, donor, shared, stop=on_failure == "stop")

    advance, solved = progress or (lambda count: None), 0
    advance(len(thetas) - sum(len(batch.thetas) for batch in due))
    with closing(executor.completed(job, due)) as finished:
        for index, (count, failures) in finished:
            solved += count
            advance(len(due[index].thetas))
            if failures and job.stop:
                raise SolveError(
                    f"The solve at {problem.parameters.describe(np.array(failures[0].theta))} "
                    f"failed twice:\n{failures[0].error}\n"
                    "Finished work is kept. To go on without it, set train.on_failure=skip."
                )
    return _outcome(problem, thetas, store, solved)


def _prefix(problem: Problem) -> str:
    return re.sub(r"\W+", "_", problem.name, flags=re.ASCII) + "-"


def _store_for(problem: Problem, thetas: Array, root: Location, memory: int) -> Store:
    rows, names = problem.labelled(thetas)
    identity = fingerprint(problem.fingerprint, problem.product, thetas)
    return Store.require(
        root / f"{_prefix(problem)}{identity[:16]}.zarr",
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


def _outcome(problem: Problem, thetas: Array, store: Store, solved: int) -> Sweep:
    failures = store.failures()
    if len(failures) == len(thetas):
        raise SolveError(f"Every solve failed. The first:\n{failures[0].error}")
    if failures:
        log.warning(
            f"{len(failures)} of {len(thetas)} parameters are missing, because their solves "
            f"failed; the errors are in {store.location / 'failures'}. To try them "
            "again, run once with train.on_failure=stop."
        )
    whole = Snapshots(store.chunks, problem.product, *problem.labelled(thetas), problem.geometry)
    return Sweep(
        **vars(without(whole, failures)),
        path=str(store.location),
        fingerprint=store.attributes["fingerprint"],
        solved=solved,
        reused=max(len(thetas) - solved - len(failures), 0),
        failures=tuple(failures),
    )


def _batches(store: Store, thetas: Array, steps: int) -> list[Batch]:
    """Whole chunks and whole trajectories, so that no chunk has two writers."""
    size, span = max(store.chunks.rows // steps, 1), max(steps // store.chunks.rows, 1)
    return [
        Batch(thetas[start : start + size], range(index * span, (index + 1) * span))
        for index, start in enumerate(range(0, len(thetas), size))
    ]


def _donor(root: Location, prefix: str, store: Store) -> tuple[Chunks | None, int]:
    """The other store of this problem that has solved most of these rows, and how many it shares."""
    best: tuple[int, Chunks | None, int] = 0, None, 0
    wanted, rows = store.attributes["problem_fingerprint"], store.content("parameters")
    for other in stores_in(root, prefix):
        same_problem = other.attributes.get("problem_fingerprint") == wanted
        if not same_problem or other.location.url == store.location.url:
            continue
        try:
            theirs = other.content("parameters")[: len(rows)]
        except RomkitError:
            continue
        shared = leading_true((theirs == rows[: len(theirs)]).all(axis=1))
        solved = min(shared, len(other.chunks.present()) * other.chunks.rows) if shared else 0
        if solved > best[0]:
            best = solved, other.chunks, shared
    return best[1:]
