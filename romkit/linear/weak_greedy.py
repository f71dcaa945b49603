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
from romkit.expressions import evaluate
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
_UNSTABLE = 1e-2  # a relative error, at a solution that the space holds, which is no round-off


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
    Where the problem is nearly singular, round-off alone makes a large bound. Such candidates are
    passed over, so the greedy ends short of its target only when every residual is round-off.

    candidates: parameters (k, p); or a number of random ones to draw afresh at each step, which suits
        many parameters (Cohen, Dahmen, DeVore and Nichols, 2020).
    size: the most modes.
    tolerance: stop once every bound, over the largest norm of a solution so far, is below it.
        With no bound, the residuals are scaled by the true errors at the picks, and a full solve at
        the most suspect candidate must confirm the stop.
    """
    target, box = Target(size, tolerance), require_affine(problem).parameters
    fixed = box.rows(candidates) if np.ndim(candidates) else None
    require_executor(executor)
    space = _GrowingSpace(problem, size or 25)

    picks: list[int] = []
    thetas: list[Array] = []
    bounds: list[float] = []
    stop: Stop | None = None
    while stop is None:
        pool = fixed
        if pool is None:
            pool = box.sample(cast(int, candidates), seed=(seed, 2, len(picks)))
        largest, pick = _worst(space.reductor.system(), pool, space.rounding, executor)
        if not np.isfinite(largest):
            assert pick is not None
            raise SolveError(
                f"The error bound is not finite at {box.describe(pool[pick])}: the "
                "problem is not coercive there."
            )
        bounds[len(picks) :] = [largest]
        allowed = (tolerance or 0.0) * space.largest_norm
        is_met = tolerance is not None and len(picks) > 0 and space.gain * largest <= allowed
        if is_met and not space.is_certified:
            pick = _least_stable(space.reductor.system(), pool)
            is_met = space.measure(pool[pick]) <= allowed
        if is_met:
            stop = "tolerance"
        elif len(picks) == size:
            stop = "size"
        elif pick is None:
            stop = space.why_full
        elif space.grow(pool[pick]):
            picks.append(pick)
            thetas.append(pool[pick])
        elif space.why_full == "unstable":
            stop = "unstable"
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
    """The reduced space, and the full solutions that it was built from.

    gain: the most that a true error has been over its indicator; 1 where that is a bound.
    rounding: the backward error up to which a reduced solution is known to be exact; else negative.
    why_full: why the latest solution that added nothing did not.
    """

    def __init__(self, problem: Problem, expected_solves: int) -> None:
        with ThreadPoolExecutor(1) as thread:  # two set-ups that spend their time outside the GIL
            solver = thread.submit(problem.solver, expected_solves)
            self.reductor, self._solve = Reductor(problem), solver.result()
        self._problem = problem
        self.solutions: dict[bytes, Array] = {}
        self._picked: set[bytes] = set()
        self.added: list[Array] = []
        self.largest_norm = 0.0
        self.is_certified = self.reductor.model().certified
        self.gain = 1.0 if self.is_certified else 0.0
        self.rounding = -1.0
        self.why_full: Stop = "rank"

    def grow(self, theta: Array) -> bool:
        """Add one mode from the solution at θ, unless the space already holds that."""
        inner = self._problem.product
        is_repeat = theta.tobytes() in self._picked and self._problem.times is None
        self._picked.add(theta.tobytes())
        states = self._solution(theta)
        if not self.is_certified:
            self.measure(theta)
        norm = float(root_mean_square(inner.norms(states)))
        self.largest_norm = max(self.largest_norm, norm)
        new = states if len(states) == 1 else self._first_missing_mode(states, norm)
        if not is_repeat and self.reductor.extend(new):
            self.added.append(new)
            return True

        self.why_full = "repeated_pick" if is_repeat else "rank"
        if not self.measure(theta) <= _UNSTABLE * norm:
            self.why_full = "unstable"
        backward_error = _measured(self.reductor.system(), theta[None])[1][0]
        self.rounding = max(2 * self.rounding, 2 * backward_error, ROUND_OFF)
        return False

    def measure(self, theta: Array) -> float:
        """The true error of the reduced solution at θ."""
        model = self.reductor.model()
        misses = model.predict(theta) - self._solution(theta)
        error = float(root_mean_square(self._problem.product.norms(misses)))
        indicator = _measured(model.system, theta[None])[0][0]
        if not self.is_certified and indicator > 0 and error > ROUND_OFF * self.largest_norm:
            self.gain = max(self.gain, error / indicator)
        return error

    def _solution(self, theta: Array) -> Array:
        if (key := theta.tobytes()) not in self.solutions:
            self.solutions[key] = self._solve(theta[None]).reshape(-1, self._problem.dim)
        return self.solutions[key]

    def _first_missing_mode(self, states: Array, norm: float) -> Array:
        inner = self._problem.product
        missed = states - self.reductor.coordinates(states) @ self.reductor.modes
        if inner.norms(missed).max() <= ROUND_OFF * norm:
            return states[:0]
        return pod(missed, 1, product=inner).modes


def _worst(
    system: ReducedSystem, pool: Array, rounding: float, executor: Executor
) -> tuple[float, int | None]:
    """The largest bound, or NaN; and the candidate with the largest that is not due to `rounding`."""
    if not len(pool):
        raise InputError("The weak greedy needs at least one candidate.")
    size = min(ceil(len(pool) / executor.workers), 2**17 // pool.shape[1])
    if len(pool) * system.steps <= _FEW:
        executor, size = INLINE, len(pool)
    shares = list(batches(len(pool), size))
    worst_of = partial(_worst_of, system, rounding)
    largest, real, rows = np.array(list(executor.map(worst_of, [pool[each] for each in shares]))).T
    best = int(real.argmax())
    return float(largest.max()), None if real[best] < 0 else shares[best].start + int(rows[best])


def _worst_of(system: ReducedSystem, rounding: float, thetas: Array) -> tuple[float, float, int]:
    """The largest bound; the largest not due to rounding, or −1; and the row of that."""
    bounds, backward_errors = _measured(system, thetas)
    real = np.where((backward_errors <= rounding) & np.isfinite(bounds), -1.0, bounds)
    return float(bounds.max()), float(real.max()), int(real.argmax())


def _least_stable(system: ReducedSystem, pool: Array) -> int:
    """The candidate whose residual the inverse of its reduced operator could amplify most."""
    estimates = []
    for thetas in (pool[rows] for rows in batches(len(pool), _FEW)):
        matrices = np.tensordot(evaluate(system.coefficients, thetas), system.matrices, 1)
        if system.mass is not None:
            matrices += system.mass / system.steps
        least = np.linalg.svd(matrices, compute_uv=False)[:, -1]
        estimates.append(system.solve(thetas)[1] / np.maximum(least, np.finfo(float).tiny))
    return int(np.concatenate(estimates).argmax())


def _measured(system: ReducedSystem, thetas: Array) -> tuple[Array, Array]:
    """The bounds, and the backward errors ‖r‖ / (‖f‖ + ‖A‖‖uₙ‖), which no conditioning inflates."""
    coordinates, residuals = system.solve(thetas)
    sizes = system.term_sizes(thetas, coordinates)
    return system.bounds(thetas, residuals), residuals / np.maximum(sizes, np.finfo(float).tiny)
