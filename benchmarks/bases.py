"""POD and the strong greedy. The error is the average training error of the basis, in the V norm."""

from typing import Any

import numpy as np

import romkit
from benchmarks.harness import CORES, Measure, stopwatch
from benchmarks.setting import cluster, stored
from romkit.parallel import INLINE
from romkit.snapshots.passes import project


def judged(seconds: float, snapshots: romkit.Snapshots, modes: Any) -> Measure:
    basis = snapshots.product.gram_schmidt(np.ascontiguousarray(modes))[0]
    error = float(np.sqrt(np.mean(project(snapshots, basis).remainders ** 2)))
    return Measure(seconds, error, f"{len(basis)} modes")


def in_memory(problem: list[Any], count: int) -> tuple[romkit.Snapshots, Any]:
    snapshots = stored(problem, count, INLINE).snapshots
    return snapshots, snapshots.take(range(count))


def ours(
    problem: list[Any], count: int, size: int, method: str = "pod", workers: int = CORES
) -> Measure:
    with cluster(workers) as executor:
        path = stored(problem, count, executor).path
        with stopwatch() as seconds:
            basis = getattr(romkit, method)(romkit.open_store(path), size, executor=executor)
    return Measure(seconds(), float(basis.errors().average[-1]), f"{len(basis)} modes")


def pymor_arrays(problem: list[Any], count: int) -> tuple[romkit.Snapshots, Any, Any]:
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from scipy.sparse import csr_matrix

    set_log_levels({"pymor": "ERROR"})
    snapshots, states = in_memory(problem, count)
    product = NumpyMatrixOperator(csr_matrix(snapshots.product.matrix))
    return snapshots, product.source.from_numpy(states.T), product


def pymor_pod(problem: list[Any], count: int, size: int) -> Measure:
    from pymor.algorithms.pod import pod

    snapshots, vectors, product = pymor_arrays(problem, count)
    with stopwatch() as seconds:
        modes, _ = pod(vectors, product, size, rtol=1e-9)
    return judged(seconds(), snapshots, modes.to_numpy().T)
