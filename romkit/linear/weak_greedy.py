"""The weak greedy, which solves in full only what it picks; for trajectories, the POD-greedy."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import ROUND_OFF, Array, batches, root_mean_square
from romkit.errors import InputError, SolveError
from romkit.linear.basis import Basis, Stop, all_zero, check_target, report_stop
from romkit.linear.galerkin import Reductor, require_affine
from romkit.linear.pod import pod
from romkit.linear.reduced import GalerkinModel, ReducedSystem
from romkit.parallel import INLINE, Executor
from romkit.problems.base import Problem

_FEW = 4000  # reduced solves that take less time than a round trip to the workers


@dataclass(frozen=True, eq=False)
class WeakGreedy:
    """parameters: the pick for each mode. bounds: the largest over the candidates, for n = 1, 2, …"""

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
    tolerance: stop once every bound, over the largest norm of a solution so far, is below it.
    """
    check_target(size, tolerance)
    inner, box = require_affine(problem).product, problem.parameters
    fixed = None if isinstance(candidates, int) else box.rows(candidates)
    with ThreadPoolExecutor(1) as thread:  # two set-ups that spend their time outside the GIL
        solver = thread.submit(problem.solver, size or 25)
        reductor, solve, trajectories = Reductor(problem), solver.result(), dict[bytes, Array]()
    added, scale = [], 0.0
    picks: list[int] = []
    picked, bounds = [], []
    while True:
        pool = (
            box.sample(candidates, seed=(seed, 2, len(picks)))
            if isinstance(candidates, int)
            else fixed
        )
        assert pool is not None
        pick, bound = _worst(reductor.system(), pool, executor)
        if not np.isfinite(bound):
            raise SolveError(
                f"The error bound is not finite at {box.describe(pool[pick])}: the "
                "problem is not coercive there."
            )
        bounds.append(bound)
        stop: Stop = "tolerance"
        if tolerance is not None and picks and bound <= tolerance * scale:
            break
        if len(picks) == size:
            stop = "size"
            break
        key, stop = pool[pick].tobytes(), "repeated_pick"
        if key in trajectories and problem.times is None:
            break
        if key not in trajectories:
            trajectories[key] = solve(pool[pick, None]).reshape(-1, problem.dim)
        states, stop = trajectories[key], "rank"
        scale = max(scale, float(root_mean_square(inner.norms(states))))
        if len(states) > 1:
            missed = states - reductor.coordinates(states) @ reductor.modes
            if inner.norms(missed).max() <= ROUND_OFF * scale:
                break
            states = pod(missed, 1, product=inner).modes
        if not reductor.extend(states):
            break
        added.append(states)
        picks.append(pick)
        picked.append(pool[pick])
    if not picks:
        raise all_zero()
    model = reductor.model()
    basis = Basis(
        method="weak_greedy",
        modes=inner.gram_schmidt(np.vstack(added))[0] if model.lifting else model.modes,
        product=inner,
        stop=stop,
        geometry=problem.geometry,
        picks=None if fixed is None else np.array(picks),
    )
    report_stop(basis, size, tolerance)
    return WeakGreedy(basis, model, np.array(picked), np.array(bounds[1:]), len(trajectories))


def _worst(system: ReducedSystem, pool: Array, executor: Executor) -> tuple[int, float]:
    """The candidate with the largest bound, or one whose bound is NaN."""
    if not len(pool):
        raise InputError("The weak greedy needs at least one candidate.")
    if len(pool) * system.steps <= _FEW:
        return _worst_of(system, pool)
    shares = list(
        batches(len(pool), min(-(-len(pool) // executor.workers), 2**18 // pool.shape[1] // 2))
    )
    found = list(executor.map(partial(_worst_of, system), [pool[share] for share in shares]))
    best = int(np.argmax([bound for _, bound in found]))
    return shares[best].start + found[best][0], found[best][1]


def _worst_of(system: ReducedSystem, parameters: Array) -> tuple[int, float]:
    bounds = system.bounds(parameters, system.solve(parameters)[1])
    return int(bounds.argmax()), float(bounds.max())
