"""Hyper-reduction by empirical quadrature: choosing the few points at which N is evaluated.

N is the part of the equation that is not affine. A probe is a test vector beyond the modes, with which
the online model senses its residual. A run is a parameter with its reduced solution.

1. The training states are the projections of solutions, and the reduced solutions at more parameters,
   which cost no full solve. Among those are the extremes of the integrands' arguments, where a term
   may first come into play. Each is perturbed by about its error, so that the Jacobian holds too.
2. The workers form their full residuals, whose leading directions become the probes, and see at which
   points the integrands are large. Candidates are drawn accordingly.
3. The workers integrate each state's integrand in full against each mode and probe, and return its
   values at the candidates. Nothing of the size of the mesh comes back for a state.
4. `Cubature` picks points until what the quadrature does to the solution is a fraction of what the
   basis does. An integral that is idle in every state gets a coarse rule, in case it acts later.
5. The indicator is scaled by the full residuals at parameters that none of this has seen.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, root_mean_square, row_norms, some_rows
from romkit.linear.calibration import CAUTION, Solutions, compare_sizes
from romkit.linear.cubature import Cubature
from romkit.linear.extremes import Extremes, sampled_steps
from romkit.linear.hyper_reduced import HyperReducedSystem
from romkit.linear.integrands import Run, Sampler, map_over_runs, survey_residuals
from romkit.linear.reductor import Reductor
from romkit.parallel import Executor
from romkit.problems.affine import EquationProblem, require_equation
from romkit.problems.base import Problem
from romkit.solvers.full import FullDynamics
from romkit.space.orthonormal import span

log = logging.getLogger(__name__)

_SHARE = 0.1  # of the basis's error, which the quadrature may add
_TOLERANCE = 1e-10  # the loosest of Newton's method, which parameter estimation differentiates
_PERTURBATION = 2.0  # of the training states, in units of the basis's error
_RETRIES = 2  # with a tenth of the tolerance, while that lowers the model's error
_RUNS_PER_MODE = 8  # with fewer solutions, reduced ones make up the number
# The fewest reduced solutions to train on beside the full ones. As many scale the indicator.
_NEW_RUNS = 24
_MOST_STATES = 600  # that the quadrature is trained on
_SURVEYED_STATES = 150  # the most whose residuals choose the probes and the candidates
_CANDIDATES = 3000  # points that are first offered to the cubature
_GROWTH = 4  # of their number, each time that they cannot meet the tolerance
_ENOUGH_CANDIDATES = 16 * _CANDIDATES  # beyond this, their number grows no more
_LEAST_CANDIDATES = 300  # of each integral
_IDLE_POINTS = 64  # of the coarse rule for an integral that no state can train
_LEAST_PROBES = 4
_CORNERS = 8  # of the box, at random
_EXTREMES = 8  # the most that stretch an argument, and the most that take a new branch
_ROUNDS = 3  # the most trainings with the extremes, whose states move once a new term acts on them
_MOVED = 20  # in units of the basis's error: an extreme state that moves so far is trained on again
_SKETCH = 16  # random combinations, which give a norm to some 20%
_LEAST_GAIN = 0.1  # of the least singular value of an inverse Jacobian
_LEAST_SHARE = 0.5  # a residual over what the probes see of it; less is the quadrature's noise
_WORTHWHILE = 0.8  # a finer rule is kept if it brings the model's error below this share


def reductor_for(problem: Problem, *, residuals: bool = True, bounds: bool = True) -> Reductor:
    """The reductor that suits a problem's equation."""
    problem = require_equation(problem)
    if problem.equation.integrals:
        return HyperReductor(problem)
    return Reductor(problem, residuals=residuals, bounds=bounds)


class HyperReductor(Reductor):
    """Projects the affine terms exactly, and the integrals on few points."""

    learns = True

    def __init__(self, problem: EquationProblem) -> None:
        super().__init__(problem, residuals=False, bounds=False)
        self._system: HyperReducedSystem | None = None
        self._new_branch: Array | None = None  # the θ that goes deepest into one
        self._idle = 0  # integrals that have only a coarse rule

    def system(self) -> HyperReducedSystem:
        assert self._system is not None, "It has learned nothing yet."
        return self._system

    def learn(self, solutions: Solutions, executor: Executor) -> None:
        thetas = solutions.thetas
        coordinates = solutions.coordinates
        box = self.problem.parameters.as_sampled(thetas)
        steps = coordinates.shape[1]
        # A first system, trained on the full solutions alone, supplies more training states.
        if self._system is None or self._system.size < len(self) - 1:
            self._system = _Training(self, solutions, thetas, coordinates, executor).system()
        wanted = min(_RUNS_PER_MODE * len(self), _MOST_STATES // min(steps, 10))
        corners = box.from_unit(np.random.default_rng(0).random((_CORNERS, box.dim)).round())
        more = box.sample(max(wanted - len(thetas), _NEW_RUNS), seed=(0, 6))
        more, found, _ = self._solved(np.vstack([np.unique(corners, axis=0), more]))
        both = np.vstack([more, thetas]), np.vstack([found, coordinates])
        self._train_with_extremes(solutions, *both, executor)
        new_thetas = box.sample(_NEW_RUNS // min(steps, 3), seed=(0, 7))
        self._scale_indicator(solutions, new_thetas, executor)
        self._system = replace(self.system(), trend=compare_sizes(self.system(), box)[1])

    def report(self) -> None:
        if self._new_branch is not None:
            log.warning(
                "A max, min, abs or condition in the equation takes a branch at "
                f"{self.problem.parameters.describe(self._new_branch, 4)} that it takes in no training "
                "solution. The quadrature is trained there too, but the basis knows nothing of that "
                "branch: add such parameters to the training set."
            )
        some = f"of the equation's {len(self.equation.integrals)} integrals that are not affine"
        if self._idle:
            log.warning(
                f"The model has only a coarse quadrature for {self._idle} {some}: they are idle in "
                "the training states and at the extremes of the box. If they come into play beyond "
                "the box or the trained time, expect large errors, and watch the indicator."
            )
        if left_out := len(self.equation.integrals) - len(self.system().integrals):
            log.warning(
                f"The model leaves out {left_out} {some}: it meets its tolerance without them in the "
                "training states and at the extremes of the box. Beyond the box or the trained time, "
                "the indicator does not show their effect."
            )

    def _train_with_extremes(
        self, solutions: Solutions, thetas: Array, coordinates: Array, executor: Executor
    ) -> None:
        """Choose the points for these states, and for those that stretch the integrands most."""
        extremes = Extremes(self.model(), self.equation.integrals, solutions.thetas)
        depths = extremes.branch_depth
        self._new_branch = extremes.thetas[depths.argmax()] if depths.any() else None
        steps = sampled_steps(coordinates.shape[1]) + (self.equation.clock is not None)
        runs: list[Run] = []
        far, found, _ = self._solved(extremes.of_terms(_EXTREMES))
        for _ in range(_ROUNDS):
            runs += [Run(*pair, steps) for pair in zip(far, found, strict=True)]
            training = _Training(self, solutions, thetas, coordinates, executor, runs)
            self._system, self._idle = training.system(), training.idle
            if self._new_branch is None:
                break
            # A system that lacks a term puts the states where they would be without it.
            before, found = found, self.system().solve(far)[0]
            has_moved = row_norms(found - before).max(axis=1) > _MOVED * solutions.expected_error
            far, found = far[has_moved], found[has_moved]
            if not len(far):
                break

    def _scale_indicator(self, solutions: Solutions, new_thetas: Array, executor: Executor) -> None:
        """Step 5: set the gain by the full residuals at parameters that were not trained on."""

        def full_residual(thetas: Array, found: Array, _: Array) -> float:
            runs = [Run(*pair, np.arange(0)) for pair in zip(thetas, found, strict=True)]
            sketch = survey_residuals(self, runs, _SKETCH, executor)[0]
            return float(np.sqrt(np.vdot(sketch, self.space.product.riesz(sketch))))

        system = self.system()
        thetas, coordinates, residuals = self._solved(new_thetas)
        probed_residual = float(root_mean_square(residuals)) if len(thetas) else 0.0
        if probed_residual:
            ratio = solutions.error_over_residual(system, full_residual)
            share = full_residual(thetas, coordinates, residuals) / probed_residual
            if ratio and np.isfinite(share):
                self._system = replace(system, gain=CAUTION * ratio * max(share, _LEAST_SHARE))

    def _solved(self, thetas: Array) -> tuple[Array, Array, Array]:
        """The parameters at which the latest system can be solved, its coordinates and residuals."""
        found, residuals = self.system().solve(thetas)
        found = np.pad(found, ((0, 0), (0, 0), (0, len(self.space.modes) - found.shape[2])))
        is_solved = np.isfinite(residuals)
        return thetas[is_solved], found[is_solved], residuals[is_solved]


class _Training:
    """One choice of points, from the states with these coordinates. The `solutions` judge it.

    extremes: runs that are trained on, however many others there are.
    idle: how many integrals of the system have only a coarse rule.
    """

    def __init__(
        self,
        reductor: Reductor,
        solutions: Solutions,
        thetas: Array,
        coordinates: Array,
        executor: Executor,
        extremes: Sequence[Run] = (),
    ) -> None:
        self.idle = 0
        self._extremes = extremes
        self._reductor = reductor
        self._equation = reductor.equation
        self._executor = executor
        self._solutions = solutions
        self._error = solutions.expected_error
        self._thetas = thetas
        self._coordinates = coordinates
        self._modes = reductor.space.modes
        probes, self._importance, residual = self._survey()
        self._inverse = self._usual_inverse(self._runs(_MOST_STATES))
        # Where a term first comes into play, residuals are far above those that go with the basis's
        # error. Their quotient alone would then leave the probes with no say in the quadrature.
        least = _LEAST_GAIN * np.linalg.svd(self._inverse, compute_uv=False)[-1]
        self._gain = float(max(self._error / residual if residual else 0.0, least))
        self._tests = np.vstack([self._modes, probes])

    def system(self) -> HyperReducedSystem:
        count = _CANDIDATES
        while True:
            candidates = _draw_candidates(self._importance, count)
            cubature, tolerance, is_idle = self._cubature(candidates)
            is_all = sum(map(len, candidates)) == sum(map(len, self._importance))
            if cubature.refine(tolerance) or is_all or count > _ENOUGH_CANDIDATES:
                break
            count *= _GROWTH
        rules, self.idle = self._rules(candidates, cubature, is_idle)
        best = self._system_on(rules)
        miss = self._solutions.miss(best)
        for _ in range(_RETRIES if miss > self._error else 0):
            tolerance /= 10
            cubature.refine(tolerance)
            rules, idle = self._rules(candidates, cubature, is_idle)
            finer = self._system_on(rules)
            finer_miss = self._solutions.miss(finer)
            if not finer_miss < _WORTHWHILE * miss:
                break
            best, self.idle = finer, idle
            miss = finer_miss
            if miss <= self._error:
                break
        return best

    def _rules(
        self, candidates: list[Indices], cubature: Cubature, is_idle: list[bool]
    ) -> tuple[list[tuple[Indices, Array]], int]:
        """The points and weights of each integral, and how many of these rules are coarse ones."""
        pairs = zip(candidates, cubature.rules(), strict=True)
        rules = [(offered[points], weights) for offered, (points, weights) in pairs]
        idle = [at for at, (points, _) in enumerate(rules) if is_idle[at] and not len(points)]
        for at in idle:
            rules[at] = _coarse_rule(self._equation.integrals[at].weights)
        return rules, len(idle)

    def _runs(self, most: int) -> list[Run]:
        """So many states, of as many runs as can be, and the extremes. Crank–Nicolson meets t = 0."""
        count, steps, _ = self._coordinates.shape
        clock = self._equation.clock
        random = np.random.default_rng(0)
        instants = np.arange(1) if clock is None else np.arange(int(clock.share == 1), steps + 1)
        rows = some_rows(count, most // min(steps, 5))
        each = max(most // len(rows), 1)
        # A trajectory changes fastest as it begins, so each run gives its first state.
        chosen = (
            np.append(instants[:1], random.permutation(instants[1:])[: each - 1]) for _ in rows
        )
        pairs = zip(rows, chosen, strict=True)
        usual = [Run(self._thetas[row], self._coordinates[row], own) for row, own in pairs]
        return [*usual, *self._extremes]

    def _perturbed(self, runs: list[Run]) -> list[Run]:
        random = np.random.default_rng(0)
        size = _PERTURBATION * self._error / np.sqrt(len(self._modes))
        return [replace(run, coordinates=random.normal(run.coordinates, size)) for run in runs]

    def _survey(self) -> tuple[Array, list[Array], float]:
        """The probes, the importance of each point, and the size of a residual that they see."""
        space = self._reductor.space
        count = max(len(self._reductor) // 3, _LEAST_PROBES)
        runs = self._runs(_SURVEYED_STATES)
        sketch, squares = survey_residuals(
            self._reductor, runs, count + _LEAST_PROBES, self._executor
        )
        if not np.isfinite(sketch).all():
            raise InputError(
                "The equation is not defined at the projection of some training state, as with the "
                "root or the logarithm of a value below zero. Guard it with max(…), or use more modes."
            )
        directions = span(space.product, space.product.riesz(sketch), against=self._modes)
        _, sigma, rotation = np.linalg.svd(sketch @ directions.T, full_matrices=False)
        random_states = (
            np.random.default_rng(0).normal(size=(_LEAST_PROBES, len(self._modes))) @ self._modes
        )
        importance = [
            np.abs(each.weights)
            * np.sqrt(own)
            * row_norms(
                np.hstack([test @ self._equation.embedded(random_states).T for test in each.tests])
            )
            for each, own in zip(self._equation.integrals, squares, strict=True)
        ]
        return rotation[:count] @ directions, importance, float(np.linalg.norm(sigma[:count]))

    def _cubature(self, candidates: list[Indices]) -> tuple[Cubature, float, list[bool]]:
        """The problem of matching the integrals, in the units of the solution; and its tolerance.

        It also tells which integrals are so small in these states that any rule will do for them.
        """
        equation = self._equation
        runs = self._runs(_MOST_STATES)
        sampler = Sampler(equation, self._modes, self._tests, candidates)
        by_share, integrated = zip(
            *map_over_runs(sampler, self._perturbed(runs), self._executor), strict=True
        )
        fluxes = [np.vstack(own) for own in zip(*by_share, strict=True)]
        # From tested residuals to errors: the inverse Jacobian for the modes, the gain for probes.
        scaling = self._gain * np.eye(len(self._tests))
        scaling[: len(self._modes), : len(self._modes)] = self._inverse
        scaled = equation.embedded(scaling @ self._tests)
        targets = np.vstack(integrated) @ scaling.T
        tests = [
            np.stack([(test[points] @ scaled.T).T for test in each.tests], axis=1)
            for each, points in zip(equation.integrals, candidates, strict=True)
        ]
        tolerance = _SHARE * self._error * np.sqrt(len(targets))
        # The states are nearly dependent, so only their leading combinations are matched.
        sizes = [np.sqrt(np.einsum("iaq,iaq->aq", each, each)) for each in tests]
        weights = [
            each.weights[points]
            for each, points in zip(equation.integrals, candidates, strict=True)
        ]
        effects = [
            (flux * size * weight).reshape(len(flux), -1)
            for flux, size, weight in zip(fluxes, sizes, weights, strict=True)
        ]
        is_idle = [
            bool(np.linalg.norm(np.abs(own).sum(axis=1)) <= _SHARE * tolerance * share)
            for own, each, points in zip(effects, equation.integrals, candidates, strict=True)
            for share in [len(points) / len(each.weights)]
        ]
        flat = np.hstack(effects)
        squares, rotation = np.linalg.eigh(flat @ flat.T)
        is_kept = np.cumsum(row_norms(rotation.T @ targets) ** 2) > (_SHARE * tolerance) ** 2
        is_kept |= squares * np.square(targets).sum() > (_SHARE * tolerance) ** 2 * squares[-1]
        rotation = rotation[:, is_kept | (squares == squares[-1])].T
        rotated = [np.tensordot(rotation, each, 1) for each in fluxes]
        return Cubature(rotated, tests, rotation @ targets), float(tolerance), is_idle

    def _usual_inverse(self, runs: list[Run]) -> Array:
        """R, such that ‖R r‖² is the mean of ‖J⁻¹r‖² over the reduced Jacobians J of a few runs."""
        clock = self._equation.clock
        inverses = []
        for run in runs[:: max(len(runs) // 5, 1)]:
            dynamics = FullDynamics(self._equation, run.theta)
            state = run.coordinates[-1:] @ self._modes
            jacobian = dynamics.jacobian(-1, 1 / clock.end if clock else 0.0, 1.0, state)
            matrix = self._modes @ (jacobian @ self._modes.T)
            units = np.maximum(row_norms(matrix), np.finfo(float).tiny)  # of each equation
            inverses.append(np.linalg.pinv(matrix / units[:, None]) / units)
        return np.asarray(np.linalg.qr(np.vstack(inverses), mode="r") / np.sqrt(len(inverses)))

    def _system_on(self, rules: list[tuple[Indices, Array]]) -> HyperReducedSystem:
        """The online system whose integrals use these quadrature rules."""
        equation = self._equation
        box = self._reductor.problem.parameters
        modes = self._modes
        trials = np.vstack([equation.offsets.vectors, equation.embedded(modes)])
        integrals = tuple(
            each.at(points, weights, trials, equation.embedded(self._tests))
            for each, (points, weights) in zip(equation.integrals, rules, strict=True)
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
        search = box.for_search()
        rows = some_rows(len(self._thetas), _MOST_STATES)
        system = HyperReducedSystem(
            affine,
            integrals,
            equation.offsets.coefficients,
            equation.offsets.roles,
            search,
            search.to_unit(self._thetas[rows]),
            self._coordinates[rows, :1],
            self._gain,
            min(_TOLERANCE, _SHARE**2 * self._error / (self._solutions.norm or 1.0)),
        )
        return system if equation.clock else system.with_slopes()


def _coarse_rule(weights: Array) -> tuple[Indices, Array]:
    """Points that stand for equal parts of an integral's domain, one drawn from each."""
    if len(weights) <= _IDLE_POINTS:
        return np.arange(len(weights)), weights
    ends = np.cumsum(np.abs(weights))
    shares = (
        np.arange(_IDLE_POINTS) + np.random.default_rng(0).random(_IDLE_POINTS)
    ) / _IDLE_POINTS
    points = np.searchsorted(ends, shares * ends[-1])
    return points, np.full(_IDLE_POINTS, weights.sum() / _IDLE_POINTS)


def _draw_candidates(importance: list[Array], count: int) -> list[Indices]:
    """Of each integral, some points: half of them where it is large, and half anywhere."""
    random = np.random.default_rng(0)
    total = sum(each.sum() for each in importance) or 1.0
    everywhere = sum(map(len, importance))
    drawn = []
    for own in importance:
        chances = own / total + 1 / everywhere
        size = min(max(round(count * chances.sum() / 2), _LEAST_CANDIDATES), len(own))
        drawn.append(
            np.sort(random.choice(len(own), size, replace=False, p=chances / chances.sum()))
        )
    return drawn
