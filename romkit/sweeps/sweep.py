"""The sweep: solve a problem at many parameters on the workers, into stores."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from math import ceil
from typing import Any, get_args

from numpy.typing import ArrayLike

from romkit.errors import InputError, require_choice, require_count
from romkit.inputs.choices import OnFailure
from romkit.parallel import INLINE, Executor, require_executor
from romkit.problems.base import Problem, require_problem
from romkit.snapshots.store import Sweep, require_room
from romkit.storage.location import Location
from romkit.sweeps.dispatch import Dispatcher
from romkit.sweeps.ledger import Ledger
from romkit.sweeps.presence import announced
from romkit.sweeps.progress import Monitor, Progress, Usage
from romkit.sweeps.tasks import Plan, SweepTask

# Values in a solution. Below this, even a dense factorization ends within Dask's default worker-ttl.
_MAY_TAKE_LONG = 20_000
_SETUP_SHARE = 4  # a solver's optional set-up may keep a quarter of a worker's memory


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
    ranks: int = 1,
) -> Sweep:
    """Solve a problem at each of many parameters, into a store that is named by its fingerprint.

    Slow solves go to the workers singly, and each is safe on disk when it ends. Cheap ones go in
    batches. Whatever is there already is reused: the solves of an earlier or a simultaneous run,
    and the leading ones that another store of the same problem shares with this one.

    Parameters
    ----------
    problem : Problem
        What to solve.
    parameters : array_like (K, p)
        A row for each solve.
    root : str or path
        The folder, or the fsspec URL, under which the store is kept.
    timeout : float, optional
        The seconds that one solve may take.
    on_failure : {"stop", "skip"}
        After a solve has failed twice, raise SolveError, or go on without it.
    verify : bool
        Whether to read the chunks that are reused, to check them. If not, their sizes are trusted.
    progress : callable, optional
        Called with a number of parameters whenever that many more are done or have failed.
    storage_options : dict, optional
        What fsspec needs to reach `root`.
    executor : Executor
        Where the solves run; by default, in this process.
    ranks : int
        The MPI ranks that each solve of a user's solver runs on.

    Returns
    -------
    Sweep
        The snapshots, with the store's path, the failures, and the seconds of each solve.

    Raises
    ------
    InputError
        If there are no parameters, an option is not valid, or the disk has no room for the store.
    SolveError
        If a solve fails twice and `on_failure` is "stop", or if every solve fails.
    StoreError
        If the store cannot be written.
    ClusterError
        If no worker is left, or the solves keep killing them.

    Examples
    --------
    >>> import romkit, tempfile
    >>> problem = romkit.transport(50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = romkit.sweep(problem, problem.parameters.sample(20), folder)
    ...     larger = romkit.sweep(problem, problem.parameters.sample(30), folder)
    >>> larger.solved, larger.reused
    (10, 20)
    """
    reported = 0

    def observe(state: Progress) -> None:
        nonlocal reported
        if progress and state.done + state.failed > reported:
            progress(state.done + state.failed - reported)
            reported = state.done + state.failed

    sweeps, _ = sweep_together(
        problem,
        [parameters],
        Location.of(root, storage_options),
        timeout=timeout,
        on_failure=on_failure,
        verify=verify,
        observer=observe,
        executor=executor,
        ranks=ranks,
    )
    return sweeps[0]


def sweep_together(
    problem: Problem,
    samples: Sequence[ArrayLike],
    root: Location,
    *,
    timeout: float | None,
    on_failure: OnFailure,
    verify: bool,
    observer: Callable[[Progress], object],
    executor: Executor,
    ranks: int,
) -> tuple[list[Sweep], Usage]:
    """`sweep` for several samples, which fill the workers together; and how busy those were."""
    require_choice("on_failure", on_failure, get_args(OnFailure))
    if timeout is not None and not timeout > 0:
        raise InputError(f"The timeout must be a positive number of seconds, not {timeout}.")
    require_count("The number of ranks", ranks)
    require_problem(problem).require_ranks(ranks)
    checked = list(map(problem.checked, samples))
    if not all(map(len, checked)):
        raise InputError("There are no parameters to solve for.")

    memory = require_executor(executor).memory
    stop = on_failure == "stop"
    by_sample = [Ledger(problem, thetas, root, executor, retry=stop) for thetas in checked]
    ledgers = _one_for_each_store(by_sample)
    require_room(root, sum(ledger.missing_bytes for ledger in ledgers))
    total = sum(len(ledger.thetas) for ledger in ledgers)
    done = sum(int(ledger.safe.sum()) for ledger in ledgers)
    failed = sum(int(ledger.failed.sum()) for ledger in ledgers)
    plan = Plan(
        queries=ceil(max(total - done - failed, 1) / executor.workers),
        memory=memory // _SETUP_SHARE,
        ranks=ranks,
        timeout=timeout,
        isolated=timeout is not None or ranks > 1 or _needs_isolation(problem, executor),
        together=timeout is None and not problem.runs_users_code,
        stop=stop,
    )
    monitor = Monitor(total, done, failed, observer)
    dispatcher = Dispatcher(ledgers, plan, verify, monitor)
    task = SweepTask(
        problem, plan, [each.sections for each in ledgers], [each.donors for each in ledgers]
    )
    with announced([each.store for each in ledgers], monitor), closing(task):
        if dispatcher.has_work:
            with executor.crew(task) as crew:
                dispatcher.run(crew)

    sweeps = []
    finished = {ledger.store.location.url: ledger.close() for ledger in ledgers}
    for ledger in by_sample:
        result = finished[ledger.store.location.url]
        if ledger not in ledgers:  # it repeats an earlier sample, whose solves it reuses
            result = replace(result, solved=0, reused=result.solved + result.reused)
        sweeps.append(result)
    return sweeps, monitor.usage()


def _one_for_each_store(ledgers: list[Ledger]) -> list[Ledger]:
    """Equal samples have the same store. The first of their ledgers stands for them all."""
    by_url = {each.store.location.url: each for each in reversed(ledgers)}
    return list(reversed(by_url.values()))


def _needs_isolation(problem: Problem, executor: Executor) -> bool:
    """Whether the solver should run in a process of its own, apart from its worker."""
    if problem.runs_users_code:
        return executor.isolates
    return executor.interrupts and problem.dim * problem.steps >= _MAY_TAKE_LONG
