"""Calling a user's `solve(theta)`, on one process or on each MPI rank, and checking its result."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romkit.errors import InputError, SolveError
from romkit.fem.numbering import Landmarks, places_in
from romkit.fem.spaces import values_of
from romkit.inputs.arrays import Array, Indices, as_real
from romkit.problems.base import Share
from romkit.problems.factory import Factory
from romkit.problems.in_place import with_own_states
from romkit.problems.scratch import own_scratch


@dataclass(frozen=True, eq=False)
class UserSolver:
    """All that a process needs to build the user's solver. `shape` is (N,), or (T, N).

    landmarks: those of the driver's Firedrake space, whose order of unknowns is the stored one.
    """

    factory: Factory
    landmarks: Landmarks | None
    shape: tuple[int, ...]
    ranks: int = 1

    def __call__(self, rank: int) -> Share:
        built = self.factory()
        places = self._places(built, rank)
        shape = (*self.shape[:-1], len(places))
        # With no Firedrake space, only the result of rank 0 is stored.
        is_discarded = rank > 0 and self.landmarks is None

        def solve(theta: Array) -> Array:
            with own_scratch():
                returned = built.solve(theta.copy())
                if not is_discarded:
                    if len(shape) > 1 and shape[0] > 1:
                        returned = with_own_states(returned)
                    return self._checked(np.array(as_array(returned)), shape)
                for _ in returned if isinstance(returned, Iterator) else ():
                    pass  # a generator does its work as it is read, on every rank
                return np.empty(shape)

        return Share(lambda parameters: np.array([solve(theta) for theta in parameters]), places)

    def _places(self, built: Any, rank: int) -> Indices:
        if self.landmarks is None:
            return np.arange(0 if rank else self.shape[-1])
        if (size := built.space.comm.size) != self.ranks:
            raise InputError(
                f"The solver's space is on {size} of the {self.ranks} MPI ranks. Build its mesh "
                "on COMM_WORLD."
            )
        return places_in(self.landmarks, built.space)

    def _checked(self, solution: Array, shape: tuple[int, ...]) -> Array:
        steps = 1 if len(shape) == 1 else shape[0]
        has_its_steps = steps == 1 or solution.shape[:1] == (steps,)
        if solution.size == steps * shape[-1] and has_its_steps:
            return solution.reshape(shape)
        if self.ranks > 1 and self.landmarks is not None:
            advice = (
                f"A rank holds only a part of the {self.shape[-1]} unknowns: return the function."
            )
        elif len(shape) > 1:
            advice = (
                f"Every run must give a state for each of the solver's {steps} `times`. Repeat the "
                "last state of one that ends early, or import the runs with problem=data."
            )
        else:
            advice = "A solver that returns trajectories must have the attribute `times`."
        raise SolveError(
            f"solve(theta) returned the shape {solution.shape}, where {shape} is expected. {advice}"
        )


def as_array(solution: Any) -> Array:
    """An array, a Firedrake function, or a list or generator of either."""
    if hasattr(solution, "subfunctions"):
        return values_of(solution)
    if isinstance(solution, list | tuple | deque | Iterator):
        # Copies, one by one: a generator may yield the same array again and again.
        solution = [np.array(as_array(each)) for each in solution]
    return as_real(solution, "The result of solve(theta)")
