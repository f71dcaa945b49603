"""The weak greedy, which solves in full only what it picks; for trajectories, the POD-greedy."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, SolveError
from romkit.inputs.arrays import ROUND_OFF, Array, batches, root_mean_square, row_norms
from romkit.linear.basis import Basis, Stop
from romkit.linear.calibration import Solutions
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.hyper_reduction import reductor_for
from romkit.linear.pod import pod
from romkit.linear.reduced import System
from romkit.linear.reliability import judged, snapshots_of, warning_of
from romkit.linear.truncation import Truncation, all_zero
from romkit.parallel import INLINE, Executor, require_executor
from romkit.printing import Brief
from romkit.problems.affine import EquationProblem, require_equation
from romkit.problems.base import Problem
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.weights import checked_weights, weigh_fields
from romkit.space.orthonormal import gram_schmidt
from romkit.space.sets import Snapshots
from romkit.space.trajectories import Trajectories

_FEW = 4000  # reduced solves that take less time than a round trip to the workers
_BATCH_ENTRIES = 2**17  # the most numbers in a batch of candidates for one worker
_EXPECTED_SOLVES = 25  # what the solver plans for, where only a tolerance is given
_TO_BALANCE = 3  # full solves that tell how much each field varies
_FALLEN = 0.1  # of the error that a quadrature was chosen for: below this, it is chosen again
_UNSTABLE = 1e-2  # a relative error, at a solution that the space holds, which is no round-off
_MOST_ROUNDING = 1e-7  # and a backward error there which is none, however ill the conditioning


@dataclass(frozen=True, eq=False)
class WeakGreedy(Brief):
    """The result of `weak_greedy`: a basis, its Galerkin model, and the record of the picks.

    Attributes
    ----------
    basis : Basis
        The modes, one for each pick.
    model : GalerkinModel
        The Galerkin model on that basis.
    parameters : ndarray (n, p)
        The parameter that was picked for each mode.
    bounds : ndarray (n,)
        The largest error bound, or indicator, over the candidates, for n = 1, 2, …
    solves : int
        How many full solves it took.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> result = romkit.weak_greedy(problem, problem.parameters.sample(50), 5)
    >>> result.model.size, result.parameters.shape, result.solves
    (5, (5, 4), 5)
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
    weights: Mapping[str, float] | Literal["balanced"] | None = None,
) -> WeakGreedy:
    """The weak greedy algorithm: each step adds the solution at the θ of largest error bound.

    Only the picks are solved in full. From a trajectory it adds the first mode of the proper
    orthogonal decomposition (POD) of what the space misses, which is the POD-greedy.

    Where the problem is nearly singular, round-off alone makes a large bound. Such candidates are
    passed over, so the greedy ends short of its target only when every residual is round-off.

    Parameters
    ----------
    problem : EquationProblem
        The problem to solve and to project.
    candidates : array_like (k, p) or int
        The parameters to pick from; or a number of random ones to draw afresh at each step, which
        suits many parameters.
    size : int, optional
        The most modes.
    tolerance : float, optional
        Stop once every bound, over the largest norm of a solution so far, is below it. With no
        bound, the residuals are scaled by the true errors at the picks, and a full solve at the
        most suspect candidate must confirm the stop.
    seed : int
        Fixes the random candidates.
    executor : Executor
        Where the bounds of many candidates are computed.
    weights : mapping of str to float, or "balanced", optional
        Those of the fields, as for `weigh_fields`. Balancing them takes three more solves. With
        weights, the tolerance is relative to how far the solutions vary, so that no offset meets it.

    Returns
    -------
    WeakGreedy
        The basis, its Galerkin model, the picks and the bounds.

    Raises
    ------
    InputError
        If the problem has no equation, neither a size nor a tolerance is given, there is no
        candidate, or every solution is zero.
    SolveError
        If the error bound is not finite at a candidate, as the problem is not coercive there.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.2. For the POD-greedy, Haasdonk and Ohlberger (2008). For fresh random candidates,
    Cohen, Dahmen, DeVore and Nichols (2020).

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> result = romkit.weak_greedy(problem, problem.parameters.sample(50), tolerance=1e-2)
    >>> result.basis.stop, bool(result.bounds[-1] < result.bounds[0] / 10)
    ('tolerance', True)
    """
    target = Truncation(size, tolerance)
    problem = require_equation(problem)
    box = problem.parameters
    fixed = box.rows(candidates) if np.ndim(candidates) else None
    require_executor(executor)
    space = _GrowingSpace(problem, size or _EXPECTED_SOLVES, executor, weights)

    picks: list[int] = []
    thetas: list[Array] = []
    bounds: list[float] = []
    stop: Stop | None = None
    while stop is None:
        pool = fixed
        if pool is None:
            pool = box.sample(cast(int, candidates), seed=(seed, 2, len(picks)))
        if not len(pool):
            raise InputError("The weak greedy needs at least one candidate.")

        # Find the candidate with the largest bound.
        if space.reductor.learns and not picks:  # no indicator yet: start nearest the centre
            if space.picked:
                raise all_zero()
            largest = np.inf
            pick: int | None = int(row_norms(box.to_unit(pool) - 0.5).argmin())
        else:
            largest, pick = _worst_candidate(
                space.reductor.system(), pool, space.rounding, space.spent, executor
            )
        if not np.isfinite(largest) and not space.reductor.learns:
            assert pick is not None
            raise SolveError(
                f"The error bound is not finite at {box.describe(pool[pick])}: the "
                "problem is not coercive there."
            )
        bounds[len(picks) :] = [largest]  # replaces the last one if that step added no mode

        # Stop, or add the solution at that candidate.
        allowed = (tolerance or 0.0) * (space.largest_norm if weights is None else space.spread)
        is_met = tolerance is not None and len(picks) > 0 and space.gain * largest <= allowed
        if is_met and not space.is_certified:
            pick = _least_stable(space.reductor.system(), pool)
            is_met = space.true_error(pool[pick]) <= allowed
        if is_met:
            stop = "tolerance"
        elif len(picks) == size:
            stop = "size"
        elif pick is None:
            stop = space.stall_reason
        elif space.grow(pool[pick]):
            picks.append(pick)
            thetas.append(pool[pick])
        elif space.stall_reason == "unstable":
            stop = "unstable"
    if not picks:
        raise all_zero()

    if not np.isfinite(bounds[-1]):
        stop = "unstable"
    model = space.final_model()
    if stop == "unstable":
        model = model.with_warning(warning_of("it fails at a parameter that the greedy picked"))
    if not space.is_certified and not space.reductor.learns:
        # The indicator has come to the units of the error only with the final model.
        assert pool is not None
        largest = _worst_candidate(model.system, pool, -1.0, space.spent, executor)[0]
        gain = largest / bounds[-1] if bounds[-1] else space.reductor.affine_system().gain
        bounds = [gain * each for each in bounds]
    modes = model.modes
    if model.lifting or len(modes) != model.size:  # a basis has whole states, and one for each pick
        modes = space.whole_modes(thetas)
    basis = Basis(
        method="weak_greedy",
        modes=modes,
        product=model.product,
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
    stall_reason: why the space did not grow, the last time that a solution added nothing.
    """

    def __init__(
        self,
        problem: EquationProblem,
        expected_solves: int,
        executor: Executor,
        weights: Mapping[str, float] | str | None,
    ) -> None:
        self._problem = problem
        self._executor = executor
        self.solutions: dict[bytes, Array] = {}
        self.picked: set[bytes] = set()
        with ThreadPoolExecutor(1) as thread:  # two set-ups that spend their time outside the GIL
            self._solver = thread.submit(problem.solver, expected_solves)
            if weights is not None:
                self._weigh(None if weights == "balanced" else weights)
            self.reductor = reductor_for(self._problem)
        self.largest_norm = 0.0
        self.is_certified = not self.reductor.learns and self.reductor.model().certified
        self.gain = 1.0 if self.is_certified else 0.0
        self.rounding = -1.0
        self._learned_error = 0.0
        self.stall_reason: Stop = "rank"

    def grow(self, theta: Array) -> bool:
        """Add one mode from the solution at θ, unless the space already holds that."""
        inner = self._problem.product
        is_repeat = theta.tobytes() in self.picked and self._problem.times is None
        self.picked.add(theta.tobytes())
        states = self._solution(theta)
        if not self.is_certified and (len(self.reductor) or not self.reductor.learns):
            self.true_error(theta)
        norm = float(root_mean_square(inner.norms(states)))
        self.largest_norm = max(self.largest_norm, norm)
        if len(states) > 1:
            states = self._first_mode(self.reductor.space.missed(states), norm)
        if not is_repeat and self.reductor.extend(states):
            if self.reductor.learns:
                self._learn(self._projected_solutions())
            return True
        if self.reductor.learns and not len(self.reductor):
            return False

        self._catch_up()
        self.stall_reason = "repeated_pick" if is_repeat else "rank"
        backward_error = _bounds_and_backward_errors(self.reductor.system(), theta[None])[1][0]
        # A stable projection gives back a solution that its space holds with a backward error of
        # round-off. A quadrature on few points adds its own error, so there only the true one counts.
        is_rounding = self.reductor.learns or backward_error <= _MOST_ROUNDING
        if not (self.true_error(theta) <= _UNSTABLE * norm and is_rounding):
            self.stall_reason = "unstable"
        self.rounding = max(2 * self.rounding, 2 * backward_error, ROUND_OFF)
        return False

    @property
    def spread(self) -> float:
        """The largest distance of a solution so far from their mean."""
        if not self.solutions:
            return 0.0
        states = np.vstack(list(self.solutions.values()))
        return float(self._problem.product.norms(states - states.mean(axis=0)).max())

    @property
    def spent(self) -> Array:
        """Picks that have no more to give: their indicator is that of the quadrature alone."""
        is_spent = self.reductor.learns and self._problem.times is None
        rows = [np.frombuffer(key) for key in self.picked if is_spent]
        return np.reshape(rows, (len(rows), self._problem.parameters.dim))

    def final_model(self) -> GalerkinModel:
        """With its indicator scaled by the solutions, and a warning if they show it to be poor."""
        reductor, problem = self.reductor, self._problem
        if not reductor.calibrates:
            return reductor.model()
        self._catch_up()
        solutions = self._projected_solutions()
        if not reductor.learns:
            reductor.learn(solutions, self._executor)
        reductor.report()
        states = snapshots_of(problem, solutions.thetas, np.array(list(self.solutions.values())))
        held = Trajectories.of(states, problem.parameters.names, problem.times)
        projection = project_by_field(states, reductor.frame())
        return judged(reductor.model(), held, projection, solutions.fitted_modes)

    def true_error(self, theta: Array) -> float:
        """The error of the reduced solution at θ. It raises `gain` if the indicator was too low."""
        model = self.reductor.model()
        misses = model.decode(model.evaluate(theta).coordinates[0]) - self._solution(theta)
        error = float(root_mean_square(self._problem.product.norms(misses)))
        indicator = _bounds_and_backward_errors(model.system, theta[None])[0][0]
        if (
            not self.is_certified
            and 0 < indicator < np.inf
            and error > ROUND_OFF * self.largest_norm
        ):
            self.gain = max(self.gain, error / indicator)
        return error

    def _learn(self, solutions: Solutions) -> None:
        self.reductor.learn(solutions, self._executor)
        self._learned_error = solutions.expected_error
        self.gain = 1.0  # the new indicator is in the units of an error

    def _catch_up(self) -> None:
        """Choose a finer quadrature, if later solutions show the space to be better than foreseen."""
        if self.reductor.learns:
            solutions = self._projected_solutions()
            if solutions.expected_error < _FALLEN * self._learned_error:
                self._learn(solutions)

    def _solution(self, theta: Array) -> Array:
        if (key := theta.tobytes()) not in self.solutions:
            self.solutions[key] = self._solver.result()(theta[None]).reshape(-1, self._problem.dim)
        return self.solutions[key]

    def whole_modes(self, thetas: list[Array]) -> Array:
        """For each pick, the leading direction of what those before it leave of its solution."""
        inner = self._problem.product
        modes = np.empty((0, self._problem.dim))
        for states in map(self._solution, thetas):
            if len(states) > 1:
                states = self._first_mode(states - inner.inner(states, modes) @ modes, 0.0)
            modes = np.vstack([modes, gram_schmidt(inner, states, modes)[0]])
        return modes

    def _projected_solutions(self) -> Solutions:
        space = self.reductor.space
        states = list(self.solutions.values())
        missed = [self._problem.product.norms(space.missed(each)) for each in states]
        return Solutions(
            np.array([np.frombuffer(key) for key in self.solutions]),
            np.array(list(map(space.coordinates, states))),
            float(root_mean_square(np.array(missed))),
            tuple(space.counts),
        )

    def _weigh(self, weights: Any) -> None:
        problem = self._problem
        product = problem.product
        given = checked_weights(weights, product)
        if len(given) < len(product.by_field):
            thetas = problem.parameters.sample(_TO_BALANCE, "lhs", seed=(0, 8))
            states = Snapshots.of(np.vstack(list(map(self._solution, thetas))), product)
            product = weigh_fields(states, given).product
        elif given:
            product = product.weighted(given)
        self._problem = replace(problem, product=product)

    def _first_mode(self, states: Array, norm: float) -> Array:
        inner = self._problem.product
        if inner.norms(states).max() <= ROUND_OFF * norm:
            return states[:0]
        return np.asarray(pod(states, 1, product=inner).modes)


def _worst_candidate(
    system: System, pool: Array, rounding: float, spent: Array, executor: Executor
) -> tuple[float, int | None]:
    """The largest bound, or NaN; and the candidate with the largest that is not due to `rounding`."""
    size = min(ceil(len(pool) / executor.workers), _BATCH_ENTRIES // pool.shape[1])
    if len(pool) * (system.clock.steps if system.clock else 1) <= _FEW:
        executor = INLINE
        size = len(pool)
    shares = list(batches(len(pool), size))
    worst_of = partial(_worst_in_batch, system, rounding, spent)
    largest, eligible, rows = np.array(
        list(executor.map(worst_of, [pool[each] for each in shares]))
    ).T
    best = int(eligible.argmax())
    pick = None if eligible[best] < 0 else shares[best].start + int(rows[best])
    return float(largest.max()), pick


def _worst_in_batch(
    system: System, rounding: float, spent: Array, thetas: Array
) -> tuple[float, float, int]:
    """The largest bound; the largest not due to rounding, or −1; and the row of that."""
    bounds, backward_errors = _bounds_and_backward_errors(system, thetas)
    eligible = np.where((backward_errors <= rounding) & np.isfinite(bounds), -1.0, bounds)
    for theta in spent:
        eligible[(thetas == theta).all(axis=1)] = -1.0
    return float(bounds.max()), float(eligible.max()), int(eligible.argmax())


def _least_stable(system: System, pool: Array) -> int:
    """The candidate whose error could be the largest, for all that the reduced operator shows."""
    parts = (pool[rows] for rows in batches(len(pool), _FEW))
    estimates = [
        _bounds_and_backward_errors(system, each)[0] * system.amplifications(each) for each in parts
    ]
    return int(np.concatenate(estimates).argmax())


def _bounds_and_backward_errors(system: System, thetas: Array) -> tuple[Array, Array]:
    coordinates, residuals = system.solve(thetas)
    return system.bounds(thetas, residuals), system.backward_errors(thetas, coordinates, residuals)
