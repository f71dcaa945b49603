"""The workers' share of hyper-reduction: the full residuals and integrands of reduced states."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romkit.equations.equation import Equation
from romkit.equations.integrals import Integral
from romkit.equations.stepping import imbalances
from romkit.inputs.arrays import Array, Indices
from romkit.linear.reductor import Reductor
from romkit.parallel import INLINE, Executor
from romkit.solvers.full import FullDynamics

_WORTH_SHARING = 2e7  # evaluations of an integrand, below which the workers are not troubled


@dataclass(frozen=True, eq=False)
class Run:
    """A parameter, its trajectory's coordinates (steps, modes), and the steps that are trained on."""

    theta: Array
    coordinates: Array
    steps: Indices


def map_over_runs(task: "_Survey | Sampler", runs: list[Run], executor: Executor) -> list[Any]:
    """Deal the runs out among the workers, and return the task's result on each share."""
    points = sum(len(each.weights) for each in task.equation.integrals)
    if points * sum(max(len(run.steps), 1) for run in runs) < _WORTH_SHARING:
        executor = INLINE
    count = min(executor.workers, len(runs))
    return list(executor.map(task, [runs[first::count] for first in range(count)]))


def survey_residuals(
    reductor: Reductor, runs: list[Run], width: int, executor: Executor
) -> tuple[Array, list[Array]]:
    """Rows whose squares add up to about the residuals' mean square; and Σ F² for each integral."""
    survey = _Survey(reductor.equation, reductor.space.modes, width)
    sketches, squares = zip(*map_over_runs(survey, runs, executor), strict=True)
    sketch = sum(sketches) / np.sqrt(len(runs) * len(runs[0].coordinates) * width)
    return sketch, [sum(own) for own in zip(*squares, strict=True)]


def _fluxes_in(run: Run, equation: Equation, modes: Array) -> Iterator[list[Array]]:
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

    def __call__(self, runs: list[Run]) -> tuple[Array, list[Array]]:
        equation = self.equation
        sketch = np.zeros((self.width, self.modes.shape[1]))
        squares = [np.zeros(len(each.weights)) for each in equation.integrals]
        with np.errstate(all="ignore"):
            for run in runs:
                states = (run.coordinates @ self.modes)[None]
                residuals = imbalances(equation.clock, FullDynamics(equation, run.theta), states)[0]
                random = np.random.default_rng(list(run.theta.tobytes()))  # the same on any worker
                sketch += random.normal(size=(self.width, len(residuals))) @ residuals
                for fluxes in _fluxes_in(run, equation, self.modes):
                    for total, own in zip(squares, fluxes, strict=True):
                        total += np.square(own).sum(axis=0)
        return sketch, squares


@dataclass(frozen=True, eq=False)
class Sampler:
    """Gives each integral's fluxes at its candidates (states, A, p), and all of N against the tests."""

    equation: Equation
    modes: Array
    tests: Array
    candidates: list[Indices]

    def __call__(self, runs: list[Run]) -> tuple[list[Array], Array]:
        integrals = self.equation.integrals
        sampled = []
        targets = []
        with np.errstate(all="ignore"):
            for fluxes in (
                each for run in runs for each in _fluxes_in(run, self.equation, self.modes)
            ):
                for own in fluxes:  # a state may have been perturbed out of a formula's domain
                    own[~np.isfinite(own)] = 0.0
                force = sum(map(Integral.tested, integrals, fluxes), np.zeros(self.equation.size))
                targets.append(self.tests @ force[self.equation.free])
                sampled.append(
                    [own[:, at] for own, at in zip(fluxes, self.candidates, strict=True)]
                )
        return [np.array(own) for own in zip(*sampled, strict=True)], np.array(targets)
