"""POD and the strong greedy. The error is the average training error of the basis, in the V norm."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import romkit
from benchmarks.harness import CORES, Measure, stopwatch
from benchmarks.setting import cluster, stored
from romkit.parallel import INLINE
from romkit.snapshots.projection import project
from romkit.space import orthonormal


def judged(seconds: float, snapshots: romkit.Snapshots, modes: Any) -> Measure:
    basis = orthonormal.gram_schmidt(snapshots.product, np.ascontiguousarray(modes))[0]
    error = float(np.sqrt(np.mean(project(snapshots, basis).remainders ** 2)))
    return Measure(seconds, error, f"{len(basis)} modes")


def in_memory(problem: list[Any], count: int) -> tuple[romkit.Snapshots, Any]:
    snapshots = stored(problem, count, INLINE)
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


def pymor_randomized(
    problem: list[Any], count: int, size: int, oversampling: int, iterations: int
) -> Measure:
    from pymor.algorithms.rand_la import randomized_svd
    from pymor.operators.constructions import VectorArrayOperator

    snapshots, vectors, product = pymor_arrays(problem, count)
    with stopwatch() as seconds:
        modes = randomized_svd(
            VectorArrayOperator(vectors),
            size,
            range_product=product,
            power_iterations=iterations,
            oversampling=oversampling,
        )[0]
    return judged(seconds(), snapshots, modes.to_numpy().T)


def dask_compressed(
    problem: list[Any], count: int, size: int, oversampling: int, iterations: int
) -> Measure:
    """In the Euclidean product, the only one it has, and on threads, where it is fastest."""
    import dask.array
    from threadpoolctl import threadpool_limits

    done = stored(problem, count, INLINE)
    with threadpool_limits(1), stopwatch() as seconds:
        array = dask.array.from_zarr(done.path, "snapshots")
        modes = dask.array.linalg.svd_compressed(
            array, size, iterator="QR", n_power_iter=iterations, n_oversamples=oversampling, seed=0
        )[2].compute(num_workers=CORES)
    return judged(seconds(), done, modes)


def read_once(problem: list[Any], count: int, size: int) -> Measure:
    """Every chunk through Zarr, checksums and all, on the same cores."""
    import zarr

    array = zarr.open_array(f"{stored(problem, count, INLINE).path}/snapshots", mode="r")
    with ThreadPoolExecutor(CORES) as pool, stopwatch() as seconds:
        list(pool.map(lambda block: array.blocks[block].shape, range(array.nchunks)))
    return Measure(seconds())


def numpy_greedy(problem: list[Any], count: int, size: int) -> Measure:
    """One rank-one update in place for each pick, with norms updated and not formed again."""
    from scipy.linalg.blas import dger

    snapshots, states = in_memory(problem, count)
    gram, modes = snapshots.product.matrix, []
    with stopwatch() as seconds:
        squares = exact = snapshots.product.norms(states) ** 2
        for _ in range(size):
            mode = states[squares.argmax()]
            modes.append(mode / np.sqrt(mode @ (gram @ mode)))
            coordinates = states @ (gram @ modes[-1])
            dger(-1.0, modes[-1], coordinates, a=states.T, overwrite_a=True)
            squares = squares - coordinates**2
            if squares.max() < 1e-10 * exact.max():  # too much has cancelled
                squares = exact = snapshots.product.norms(states) ** 2
    return judged(seconds(), snapshots, np.array(modes))


def pymor_greedy(problem: list[Any], count: int, size: int) -> Measure:
    """Its greedy loop over the projection errors of snapshots that are already in memory."""
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.algorithms.greedy import WeakGreedySurrogate, weak_greedy

    snapshots, vectors, product = pymor_arrays(problem, count)
    basis = vectors.empty()

    class Projections(WeakGreedySurrogate):
        def evaluate(self, mus: Any, return_all_values: bool = False) -> Any:
            errors = (vectors - basis.lincomb(basis.inner(vectors, product))).norm(product)
            return errors.max(), int(errors.argmax())

        def extend(self, mu: int) -> None:
            basis.append(vectors[mu])
            gram_schmidt(basis, product, offset=len(basis) - 1, atol=0, rtol=1e-15, copy=False)

    with stopwatch() as seconds:
        weak_greedy(Projections(), list(range(count)), max_extensions=size)
    return judged(seconds(), snapshots, basis.to_numpy().T)
