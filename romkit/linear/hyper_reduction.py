"""Hyper-reduction by empirical quadrature: choosing the few points at which N is evaluated.

1. The training states are the projections of solutions; where those are few, also the reduced
   solutions at more parameters, which cost no full solve.
2. The workers form their full residuals, whose leading directions become the probes, and see at which
   points the integrands are large. Candidates are drawn accordingly.
3. The workers integrate each state's integrand in full against each mode and probe, and return its
   values at the candidates. Nothing of the size of the mesh comes back for a state.
4. `Cubature` picks points until what the quadrature does to the solution is a fraction of what the
   basis does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from romkit.arrays import Array, Indices, root_mean_square, row_norms, some_rows
from romkit.equations.equation import Equation
from romkit.equations.integrals import Integral
from romkit.equations.stepping import imbalances
from romkit.errors import InputError
from romkit.linear.cubature import Cubature
from romkit.linear.hyper_reduced import HyperReducedSystem
from romkit.linear.reductor import Reductor
from romkit.orthonormal import span
from romkit.parallel import INLINE, Executor
from romkit.problems.affine import EquationProblem, require_equation
from romkit.problems.base import Problem
from romkit.solvers.full import FullDynamics

_SHARE = 0.1  # of the basis's error, which the quadrature may add
_CAUTION = 2.0  # the indicator over the error, on average: it should rather be high than low
_FLOOR = 1e-12  # of the states' norms: no smaller error is sought
_RETRIES = 2  # with a tenth of the tolerance, while that lowers the model's error
_RUNS_PER_MODE = 8  # with fewer solutions, reduced ones make up the number
_MOST_STATES = 600
_SURVEYED_STATES = 150
_CANDIDATES = 3000
_LEAST_CANDIDATES = 300  # of each integral
_LEAST_PROBES = 4
_WORTH_SHARING = 2e7  # evaluations of an integrand, below which the workers are not troubled


def reductor_for(problem: Problem, *, residuals: bool = True, bounds: bool = True) -> Reductor:
    """The reductor that suits a problem's equation."""
    problem = require_equation(problem)
    if problem.equation.integrals:
        return HyperReductor(problem)
    return Reductor(problem, residuals=residuals, bounds=bounds)


@dataclass(frozen=True, eq=False)
class _Run:
    """A parameter, its trajectory's coordinates (steps, modes), and the steps that are trained on."""

    theta: Array
    coordinates: Array
    steps: Indices


class HyperReductor(Reductor):
    """Projects the affine terms exactly, and the integrals on few points."""

    learns = True

    def __init__(self, problem: EquationProblem) -> None:
        super().__init__(problem, residuals=False, bounds=False)
        self._system: HyperReducedSystem | None = None

    def system(self) -> HyperReducedSystem:
        assert self._system is not None, "It has learned nothing yet."
        return self._system

    def learn(self, thetas: Array, coordinates: Array, error: float, executor: Executor) -> None:
        wanted = min(_RUNS_PER_MODE * len(self), _MOST_STATES // min(coordinates.shape[1], 10))
        is_scarce = len(thetas) <= 2 * len(self)  # a space fits its own few states too well
        if is_scarce:
            error = max(error, _SHARE * float(root_mean_square(coordinates[..., -1])))
        error = max(error, _FLOOR * float(root_mean_square(row_norms(coordinates))))
        if self._system is None or len(thetas) >= wanted:
            self._system = _Training(self, thetas, coordinates, error, executor).system(len(thetas))
        if len(thetas) < wanted:
            more = self.problem.parameters.as_sampled(thetas).sample(
                wanted - len(thetas), seed=(0, 6)
            )
            found = self._system.solve(more)[0]
            is_solved = np.isfinite(found[:, -1]).all(axis=1)
            found = np.pad(found, ((0, 0), (0, 0), (0, coordinates.shape[2] - found.shape[2])))
            both = np.vstack([thetas, more[is_solved]]), np.vstack([coordinates, found[is_solved]])
            self._system = _Training(self, *both, error, executor).system(len(thetas))
        gain = self.system().gain
        if not is_scarce:
            miss, residual = _tried(self.system(), thetas, coordinates)
            gain = float(np.hypot(miss, error)) / residual if residual else gain
        self._system = replace(self.system(), gain=_CAUTION * gain)


def _tried(system: HyperReducedSystem, thetas: Array, coordinates: Array) -> tuple[float, float]:
    """The root mean squares of its distances from these projections, and of its residuals.

    A failure counts as all wrong.
    """
    rows = some_rows(len(thetas), _SURVEYED_STATES // min(coordinates.shape[1], 10))
    found, residuals = system.solve(thetas[rows])
    misses = row_norms(np.nan_to_num(found) - coordinates[rows])
    return float(root_mean_square(misses)), float(
        root_mean_square(np.nan_to_num(residuals, posinf=0))
    )


class _Training:
    """One choice of points, from these states."""

    def __init__(
        self,
        reductor: Reductor,
        thetas: Array,
        coordinates: Array,
        error: float,
        executor: Executor,
    ) -> None:
        self._reductor, self._equation, self._error = reductor, reductor.equation, error
        self._thetas, self._coordinates = thetas, coordinates
        points = sum(len(each.weights) for each in self._equation.integrals)
        states = min(coordinates.shape[0] * coordinates.shape[1], _MOST_STATES)
        self._executor = executor if points * states > _WORTH_SHARING else INLINE
        self._modes = reductor.space.modes
        probes, self._importance, residual = self._survey()
        self._gain = error / residual if residual else 1.0
        self._tests = np.vstack([self._modes, probes])

    def system(self, solved: int) -> HyperReducedSystem:
        """`solved` is the number of the states, at the start, that come from full solutions."""
        count = _CANDIDATES
        while True:
            candidates = _drawn(self._importance, count)
            cubature, tolerance = self._cubature(candidates)
            is_all = all(
                len(a) == len(b) for a, b in zip(candidates, self._importance, strict=True)
            )
            if cubature.refine(tolerance) or is_all or count > 16 * _CANDIDATES:
                break
            count *= 4
        best = self._on(candidates, cubature.rules())
        miss = self._miss(best, solved)
        for _ in range(_RETRIES if miss > self._error else 0):
            tolerance /= 10
            cubature.refine(tolerance)
            finer = self._on(candidates, cubature.rules())
            if not (finer_miss := self._miss(finer, solved)) < 0.8 * miss:
                break
            best, miss = finer, finer_miss
            if miss <= self._error:
                break
        return best

    def _miss(self, system: HyperReducedSystem, solved: int) -> float:
        return _tried(system, self._thetas[:solved], self._coordinates[:solved])[0]

    def _runs(self, most: int) -> list[_Run]:
        """At most so many states, of as many runs as can be. Crank–Nicolson also meets the start."""
        count, steps, _ = self._coordinates.shape
        clock, random = self._equation.clock, np.random.default_rng(0)
        instants = np.arange(1) if clock is None else np.arange(int(clock.share == 1), steps + 1)
        rows = some_rows(count, most // min(steps, 5))
        each = max(most // len(rows), 1)
        # A trajectory changes fastest as it begins, so each run gives its first state.
        chosen = (
            np.append(instants[:1], random.permutation(instants[1:])[: each - 1]) for _ in rows
        )
        return [
            _Run(self._thetas[row], self._coordinates[row], own)
            for row, own in zip(rows, chosen, strict=True)
        ]

    def _shares(self, runs: list[_Run]) -> list[list[_Run]]:
        count = min(self._executor.workers, len(runs))
        return [runs[first::count] for first in range(count)]

    def _survey(self) -> tuple[Array, list[Array], float]:
        """The probes, the importance of each point, and the size of a residual that they see."""
        space, count = self._reductor.space, max(len(self._reductor) // 3, _LEAST_PROBES)
        runs = self._runs(_SURVEYED_STATES)
        survey = _Survey(self._equation, self._modes, count + _LEAST_PROBES)
        sketches, squares = zip(*self._executor.map(survey, self._shares(runs)), strict=True)
        sketch = sum(sketches) / np.sqrt(len(runs) * self._coordinates.shape[1] * survey.width)
        if not np.isfinite(sketch).all():
            raise InputError(
                "The equation is not defined at the projection of some training state, as with the "
                "root or the logarithm of a value below zero. Guard it with max(…), or use more modes."
            )
        directions = span(space.product, space.product.riesz(sketch), against=self._modes)
        _, sigma, rotation = np.linalg.svd(sketch @ directions.T, full_matrices=False)
        reach = (
            np.random.default_rng(0).normal(size=(_LEAST_PROBES, len(self._modes))) @ self._modes
        )
        importance = [
            each.weights
            * np.sqrt(sum(own))
            * row_norms(np.hstack([test @ self._equation.embedded(reach).T for test in each.tests]))
            for each, own in zip(self._equation.integrals, zip(*squares, strict=True), strict=True)
        ]
        return rotation[:count] @ directions, importance, float(np.linalg.norm(sigma[:count]))

    def _cubature(self, candidates: list[Indices]) -> tuple[Cubature, float]:
        """The problem of matching the integrals, in the units of the solution; and its tolerance."""
        equation, runs = self._equation, self._runs(_MOST_STATES)
        shares = self._shares(runs)
        sampler = _Sampler(equation, self._modes, self._tests, candidates)
        by_share, integrated = zip(*self._executor.map(sampler, shares), strict=True)
        fluxes = [np.vstack(own) for own in zip(*by_share, strict=True)]
        scaling = self._scaling(runs)
        scaled, targets = (
            equation.embedded(scaling @ self._tests),
            np.vstack(integrated) @ scaling.T,
        )
        tests = [
            np.stack([(test[points] @ scaled.T).T for test in each.tests], axis=1)
            for each, points in zip(equation.integrals, candidates, strict=True)
        ]
        tolerance = _SHARE * self._error * np.sqrt(len(targets))
        # The states are nearly dependent, so a few combinations of them say it all.
        sizes = [np.sqrt(np.einsum("iaq,iaq->aq", each, each)) for each in tests]
        weights = [
            each.weights[points]
            for each, points in zip(equation.integrals, candidates, strict=True)
        ]
        flat = np.hstack(
            [
                (f * s * w).reshape(len(f), -1)
                for f, s, w in zip(fluxes, sizes, weights, strict=True)
            ]
        )
        squares, rotation = np.linalg.eigh(flat @ flat.T)
        is_kept = np.cumsum(row_norms(rotation.T @ targets) ** 2) > (_SHARE * tolerance) ** 2
        is_kept |= squares * np.square(targets).sum() > (_SHARE * tolerance) ** 2 * squares[-1]
        rotation = rotation[:, is_kept | (squares == squares[-1])].T
        rotated = [np.tensordot(rotation, each, 1) for each in fluxes]
        return Cubature(rotated, tests, rotation @ targets), float(tolerance)

    def _scaling(self, runs: list[_Run]) -> Array:
        """From tested residuals to errors: a usual inverse Jacobian for the modes, the gain for probes."""
        clock, size, inverses = self._equation.clock, len(self._modes), []
        for run in runs[:: max(len(runs) // 5, 1)]:
            dynamics, state = (
                FullDynamics(self._equation, run.theta),
                run.coordinates[-1:] @ self._modes,
            )
            jacobian = dynamics.jacobian(-1, 1 / clock.end if clock else 0.0, 1.0, state)
            inverses.append(np.linalg.pinv(self._modes @ (jacobian @ self._modes.T)))
        scaling = self._gain * np.eye(len(self._tests))
        scaling[:size, :size] = np.linalg.qr(np.vstack(inverses), mode="r") / np.sqrt(len(inverses))
        return scaling

    def _on(
        self, candidates: list[Indices], rules: list[tuple[Indices, Array]]
    ) -> HyperReducedSystem:
        equation, box, modes = self._equation, self._reductor.problem.parameters, self._modes
        trials = np.vstack([equation.offsets.vectors, equation.embedded(modes)])
        integrals = tuple(
            each.at(offered[points], weights, trials, equation.embedded(self._tests))
            for each, offered, (points, weights) in zip(
                equation.integrals, candidates, rules, strict=True
            )
            if len(points)
        )

        def tested(terms: tuple[Array, ...]) -> Array:
            blocks = [self._tests @ (term @ modes.T) for term in terms]
            return np.array(blocks).reshape(len(terms), len(self._tests), len(modes))

        affine = replace(
            self._reductor.affine_system(),
            matrices=tested(equation.operator.terms),
            masses=tested(equation.mass.terms),
            loads=equation.loads.vectors @ self._tests.T,
            counts=tuple(self._reductor.space.counts),
        )
        search, rows = box.for_search(), some_rows(len(self._thetas), _MOST_STATES)
        system = HyperReducedSystem(
            affine,
            integrals,
            equation.offsets.coefficients,
            equation.offsets.roles,
            search,
            search.to_unit(self._thetas[rows]),
            self._coordinates[rows, :1],
            self._gain,
        )
        return system if equation.clock else system.with_slopes()


def _drawn(importance: list[Array], count: int) -> list[Indices]:
    """Of each integral, some points: half of them where it is large, and half anywhere."""
    random, total = np.random.default_rng(0), sum(each.sum() for each in importance) or 1.0
    everywhere, drawn = sum(map(len, importance)), []
    for own in importance:
        chances = own / total + 1 / everywhere
        size = min(max(round(count * chances.sum() / 2), _LEAST_CANDIDATES), len(own))
        drawn.append(
            np.sort(random.choice(len(own), size, replace=False, p=chances / chances.sum()))
        )
    return drawn


def _fluxes_in(run: _Run, equation: Equation, modes: Array) -> Iterator[list[Array]]:
    """For each step that is trained on, the fluxes of each integral."""
    dynamics = FullDynamics(equation, run.theta)
    for step in run.steps.tolist():
        is_start = equation.clock is not None and step == 0  # where w is zero
        state = dynamics.state(step, (run.coordinates[step - 1] * (not is_start))[None] @ modes)
        yield [each.fluxes(dynamics.rows[step], state) for each in equation.integrals]


@dataclass(frozen=True, eq=False)
class _Survey:
    """Gives `width` random combinations of some runs' residuals, and Σ F² at each point."""

    equation: Equation
    modes: Array
    width: int

    def __call__(self, runs: list[_Run]) -> tuple[Array, list[Array]]:
        equation, sketch = self.equation, np.zeros((self.width, self.modes.shape[1]))
        squares = [np.zeros(len(each.weights)) for each in equation.integrals]
        with np.errstate(all="ignore"):
            for run in runs:
                states = (run.coordinates @ self.modes)[None]
                residuals = imbalances(equation.clock, FullDynamics(equation, run.theta), states)[0]
                random = np.random.default_rng(list(run.theta.tobytes()))  # whoever has this run
                sketch += random.normal(size=(self.width, len(residuals))) @ residuals
                for fluxes in _fluxes_in(run, equation, self.modes):
                    for total, own in zip(squares, fluxes, strict=True):
                        total += np.square(own).sum(axis=0)
        return sketch, squares


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Gives each integral's fluxes at its candidates (states, A, p), and all of N against the tests."""

    equation: Equation
    modes: Array
    tests: Array
    candidates: list[Indices]

    def __call__(self, runs: list[_Run]) -> tuple[list[Array], Array]:
        integrals, sampled, targets = self.equation.integrals, [], []
        for fluxes in (each for run in runs for each in _fluxes_in(run, self.equation, self.modes)):
            force = sum(map(Integral.tested, integrals, fluxes), np.zeros(self.equation.size))
            targets.append(self.tests @ force[self.equation.free])
            sampled.append([own[:, at] for own, at in zip(fluxes, self.candidates, strict=True)])
        return [np.array(own) for own in zip(*sampled, strict=True)], np.array(targets)
