"""Sweeps. The error is the relative residual of the last solution.

A peer's loop takes the same time for each solve, so it solves a sample, and its time is scaled to
the whole sweep. Its set-up is not counted, and it writes nothing; ours are both counted.
"""

import shutil
from typing import Any

import numpy as np

import romkit
from benchmarks.harness import CORES, Measure, scratch, stopwatch
from benchmarks.setting import cluster, in_processes, make_problem, pymor_model

SAMPLE = 8  # solves in each of a peer's processes


def residual(problem: Any, theta: Any, state: Any) -> float:
    load = problem.load.at(theta)
    return float(np.linalg.norm(problem.operator.at(theta) @ state - load) / np.linalg.norm(load))


def ours(problem: list[Any], count: int, workers: int = CORES) -> Measure:
    made = make_problem(problem)
    thetas = made.parameters.sample(count)
    with cluster(workers) as executor, stopwatch() as seconds:
        done = romkit.sweep(made, thetas, scratch() / "sweep", executor=executor)
    error = residual(made, thetas[-1], done.snapshots.take([count - 1])[0])
    shutil.rmtree(scratch() / "sweep")
    return Measure(seconds(), error)


def scaled(timings: list[tuple[float, float]], count: int) -> Measure:
    each = float(np.mean([seconds for seconds, _ in timings])) / SAMPLE
    return Measure(each * count / CORES, timings[-1][1], f"{1000 * each:.0f} ms a solve")


def pymor(problem: list[Any], count: int) -> Measure:
    return scaled(in_processes(_pymor_loop, problem), count)


def _pymor_loop(share: int, problem: list[Any]) -> tuple[float, float]:
    made = make_problem(problem)
    model, thetas = pymor_model(made), made.parameters.sample(SAMPLE, seed=share)
    model.solve(made.parameters.centre)
    with stopwatch() as seconds:
        states = [model.solve(theta) for theta in thetas]
    return seconds(), residual(made, thetas[-1], states[-1].to_numpy().ravel())
