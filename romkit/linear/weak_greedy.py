"""The weak greedy, which solves in full only what it picks; for trajectories, the POD-greedy."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import ROUND_OFF, Array, batches, root_mean_square
from romkit.errors import InputError, SolveError
from romkit.linear.basis import Basis, Stop
from romkit.linear.pod import pod
from romkit.linear.reduced import GalerkinModel, ReducedSystem
from romkit.linear.reductor import Reductor
from romkit.linear.target import Target, all_zero
from romkit.orthonormal import gram_schmidt
from romkit.parallel import INLINE, Executor, require_executor
from romkit.problems.affine import require_affine
from romkit.problems.base import Problem

_FEW = 4000  # reduced solves that take less time than a round trip to the workers


@dataclass(frozen=True, eq=False)
class WeakGreedy:
    """The `basis` that the weak greedy built, and the Galerkin `model` on it.

    parameters: the pick for each mode.
    bounds: the largest over the candidates, for n = 1, 2, …
    solves: how many full solves it took.
    """

    basis: Basis
    model: GalerkinModel
    parameters: Array
    bounds: Array
    solves: int


def weak_greedy(
    problem: Problem,
    candidates: ArrayLike | int,
    size: int | None = None,
    *,
    tolerance: float | None = None,
    seed: int = 0,
    executor: Executor = INLINE,
) -> WeakGreedy:
    """Add the full solution at the candidate with the largest error bound, again and again.

    From a trajectory it adds the first POD mode of what the space misses (Haasdonk and Ohlberger, 2008).

    candidates: parameters (k, p); or a number of random ones to draw afresh at each step, which suits
        many parameters (Cohen, Dahmen, DeVore and Nichols, 2020).
    size: the most modes.
    tolerance: stop once every bound, over the largest norm of a solution so far, is below it.
    """
    target, box = Target(size, tolerance), require_affine(problem).parameters
    fixed = box.rows(candidates) if np.ndim(candidates) else None
    require_executor(executor)
    space = _GrowingSpace(problem, size or 25)

    picks: list[int] = []
    thetas, bounds = [], []
    stop: Stop | None = None
    while stop is None:
        pool = fixed
        if pool is None:
            pool = box.sample(cast(int, candidates), seed=(seed, 2, len(picks)))
        pick, bound = _worst(space.reductor.system(), pool, executor)
        if not np.isfinite(bound):
            raise SolveError(
                f"The error bound is not finite at {box.describe(pool[pick])}: the "
                "problem is not coercive there."
            )
        bounds.append(bound)
        if tolerance is not None and picks and bound <= tolerance * space.largest_norm:
            stop = "tolerance"
        elif len(picks) == size:
            stop = "size"
        elif (stop := space.grow(pool[pick])) is None:
            picks.append(pick)
            thetas.append(pool[pick])
    if not picks:
        raise all_zero()

    model = space.reductor.model()
    modes = model.modes
    if model.lifting:  # the model's modes lack the Dirichlet values, which a basis must span
        modes = gram_schmidt(problem.product, np.vstack(space.added))[0]
    basis = Basis(
        method="weak_greedy",
        modes=modes,
        product=problem.product,
        stop=stop,
        geometry=problem.geometry,
        picks=None if fixed is None else np.array(picks),
    )
    solves = len(space.solutions)
    return WeakGreedy(target.report(basis), model, np.array(thetas), np.array(bounds[1:]), solves)


class _GrowingSpace:
    """The reduced space, and the full solutions that it was built from."""

    def __init__(self, problem: Problem, expected_solves: int) -> None:
        with ThreadPoolExecutor(1) as thread:  # two set-ups that spend their time outside the GIL
            solver = thread.submit(problem.solver, expected_solves)
            self.reductor, self._solve = Reductor(problem), solver.result()
        self._problem = problem
        self.solutions: dict[bytes, Array] = {}
        self.added: list[Array] = []
        self.largest_norm = 0.0

    def grow(self, theta: Array) -> Stop | None:
        """Add one mode from the solution at θ, or say why it has none to give."""
        inner, key = self._problem.product, theta.tobytes()
        if key not in self.solutions:
            self.solutions[key] = self._solve(theta[None]).reshape(-1, inner.dim)
        elif self._problem.times is None:
            return "repeated_pick"
        states = self.solutions[key]
        self.largest_norm = max(self.largest_norm, float(root_mean_square(inner.norms(states))))
        if len(states) > 1:
            missed = states - self.reductor.coordinates(states) @ self.reductor.modes
            if inner.norms(missed).max() <= ROUND_OFF * self.largest_norm:
                return "rank"
            states = pod(missed, 1, product=inner).modes
        if not self.reductor.extend(states):
            return "rank"
        self.added.append(states)
        return None


def _worst(system: ReducedSystem, pool: Array, executor: Executor) -> tuple[int, float]:
    """The candidate with the largest bound, or one whose bound is NaN."""
    if not len(pool):
        raise InputError("The weak greedy needs at least one candidate.")
    if len(pool) * system.steps <= _FEW:
        return _worst_of(system, pool)
    shares = list(
        batches(len(pool), min(ceil(len(pool) / executor.workers), 2**17 // pool.shape[1]))
    )
    found = list(executor.map(partial(_worst_of, system), [pool[share] for share in shares]))
    best = int(np.argmax([bound for _, bound in found]))
    return shares[best].start + found[best][0], found[best][1]


def _worst_of(system: ReducedSystem, parameters: Array) -> tuple[int, float]:
    bounds = system.bounds(parameters, system.solve(parameters)[1])
    return int(bounds.argmax()), float(bounds.max())
