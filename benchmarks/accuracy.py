"""Whether the numbers are right, on more random problems than the tests have time for."""

import logging
import statistics
from itertools import product

import numpy as np
import scipy.linalg

import romkit
from benchmarks.harness import CORES, Measure, stopwatch
from benchmarks.setting import in_processes
from tests import designs, spectra


def tolerances(count: int, method: str) -> Measure:
    """The error is the largest measured one over its tolerance."""
    with stopwatch() as seconds:
        errors, sizes, fewest = np.vstack(in_processes(_tolerances, count, method)).T
    note = f"{(errors > 1.0001).sum()} miss the tolerance"
    if method == "pod":
        note += (
            f"; {(sizes > 1.05 * fewest + 1).sum()} have over 5% more modes than an SVD, plus one"
        )
    return Measure(seconds(), errors.max(), note)


def _tolerances(share: int, count: int, method: str) -> list[tuple[float, int, int]]:
    rows = []
    for seed in np.array_split(np.arange(count), CORES)[share].tolist():
        states, tolerance = spectra.draw(seed)
        basis = getattr(romkit, method)(states, tolerance=tolerance)
        error = spectra.relative_errors(states, basis.modes)[method == "greedy"]
        fewest = spectra.fewest_modes(states, tolerance) if method == "pod" else 0
        rows.append((error / tolerance, basis.size, fewest))
    return rows


def regressions(seeds: int) -> Measure:
    """The error is the largest over that of SciPy's cubic radial basis functions."""
    with stopwatch() as seconds:
        over_reported, over_scipy, _ = np.vstack(in_processes(_regressions, seeds)).T
    note = f"{(over_reported > 3).sum()} err by over 3 times what they report, at most "
    note += (
        f"{np.nanmax(over_reported):.2g} times; {(over_reported < 1 / 3).sum()} by under a third; "
    )
    note += f"{(over_scipy > 2).sum()} by over twice SciPy's error, and the median by "
    return Measure(seconds(), over_scipy.max(), f"{note}{np.median(over_scipy):.2g} times")


def _regressions(share: int, seeds: int) -> list[tuple[float, float, float]]:
    logging.disable(logging.WARNING)
    cases = product(("block", "wave", "bump"), designs.DESIGNS, range(share, seeds, CORES))
    return [designs.trial(*case) for case in cases]


def placement(count: int, ours: bool) -> Measure:
    """The error is the relative one of 100 unseen states: by PBDW, or by least squares."""
    problem = romkit.bump(200)
    train, test = (problem.snapshots(problem.parameters.sample(100, seed=seed)) for seed in (0, 1))
    basis, states, timings = romkit.pod(train, count), test.take(), []
    for _ in range(9):
        with stopwatch() as seconds:
            if ours:
                sensors = romkit.place_sensors(basis, count, kind="point").sensors
            else:
                pivots = scipy.linalg.qr(basis.modes, mode="r", pivoting=True)[1][:count]
        timings.append(seconds())
    if ours:
        estimates = romkit.pbdw(basis, sensors, train).estimate(sensors.read(states))
    else:
        estimates = np.linalg.solve(basis.modes[:, pivots].T, states[:, pivots].T).T @ basis.modes
    error, size = (
        np.linalg.norm(problem.product.norms(each)) for each in (estimates - states, states)
    )
    return Measure(statistics.median(timings), error / size)
