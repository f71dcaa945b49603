"""A solver in processes of its own, so that a crash or a hang costs one solve and no more.

Its worker stays free to enforce the limits, and to send the heartbeat that a solve which holds
the interpreter's lock would starve.
"""

import shutil
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from math import inf
from typing import Any

import numpy as np

from romkit.errors import SolveError, WorkerFault
from romkit.inputs.arrays import Array, Indices
from romkit.problems.base import Recipe
from romkit.sweeps.limits import Limits, MemoryWatch, OverLimit
from romkit.sweeps.processes import SolverProcesses
from romkit.sweeps.transcript import Transcript

_SHOWN = 1500  # characters of what a failed set-up printed


class SetUpFailed(WorkerFault, SolveError):
    """A worker cannot build the solver, so it would fail every solve that it was given."""


class IsolatedSolver:
    """Solves on `ranks` processes, which start on first use and again after they are lost.

    transcript: what the latest solve printed.
    setup_seconds: how long the latest start took.
    """

    def __init__(self, recipe: Recipe, dim: int, ranks: int = 1) -> None:
        self.transcript = Transcript()
        self.setup_seconds = 0.0
        self._recipe = recipe
        self._dim = dim
        self._ranks = ranks
        self._processes: SolverProcesses | None = None
        self._places: list[Indices] = []
        self._numbers = count()

    def prepare(self, limits: Limits) -> None:
        """Start the processes, unless they are running. The timeout is for solves, not for this."""
        attempts_left = 2
        while self._processes is None:
            attempts_left -= 1
            try:
                self._start(replace(limits, timeout=inf))
            except OverLimit:
                raise
            except (SolveError, OSError) as error:
                if not attempts_left:
                    printed = str(self.transcript)[-_SHOWN:].strip()
                    raise SetUpFailed(
                        f"The solver cannot be set up: {error}"
                        + (f"\nIt printed:\n{printed}" if printed else "")
                    ) from None

    def solve(self, parameters: Array, limits: Limits, meanwhile: Callable[[], None]) -> Array:
        """The solutions, once it is prepared. `meanwhile` is called several times a second."""
        assert self._processes is not None
        scratch = self._processes.scratch / str(next(self._numbers))
        self.transcript.clear()
        self._processes.send((parameters, str(scratch)))
        try:
            parts = self._answers(limits, meanwhile)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        solutions = np.empty((*parts[0].shape[:-1], self._dim))
        for places, part in zip(self._places, parts, strict=True):
            solutions[..., places] = part
        return solutions

    def close(self, gently: bool = True) -> None:
        """End the processes."""
        if self._processes is not None:
            self._finalizer.detach()
            self._processes.stop(gently)
            self._processes = None

    def _start(self, limits: Limits) -> None:
        start = time.monotonic()
        self.transcript.clear()
        self._processes = processes = SolverProcesses(self._recipe, self._ranks, self.transcript)
        self._finalizer = weakref.finalize(self, processes.stop)
        self._memory = MemoryWatch(processes.family)
        try:
            self._places = self._answers(limits, lambda: None)
            if len(np.unique(np.concatenate(self._places))) != self._dim:
                raise SolveError(
                    f"Its ranks do not hold the {self._dim:,} unknowns of the driver's."
                )
        except SolveError:
            self.close(gently=False)
            raise
        processes.discard_recipe()
        self.setup_seconds = time.monotonic() - start

    def _answers(self, limits: Limits, meanwhile: Callable[[], None]) -> list[Any]:
        assert self._processes is not None
        start = time.monotonic()

        def check() -> None:
            limits.check_time(start)
            self._memory.check(limits.memory)
            meanwhile()

        try:
            return self._processes.answers(check)
        except BaseException as error:
            # A lone process that answered with an error is sound. Other ranks may be stuck.
            if self._ranks > 1 or type(error) is not SolveError:
                self.close(gently=False)
            raise
