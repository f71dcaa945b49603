"""What the contenders share: the same matrices, parameters, stores and cores."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import romkit
from benchmarks.harness import CORES, scratch
from romkit.parallel import THREAD_VARIABLES, Executor


def make_problem(problem: list[Any]) -> Any:
    """A built-in problem from its name and arguments."""
    name, *arguments = problem
    options = {} if name == "transport" else {"backend": "skfem"}
    return getattr(romkit, name)(*arguments, **options)


@contextmanager
def cluster(workers: int = CORES, memory: str | None = None) -> Iterator[Executor]:
    """The command's own local cluster."""
    import zarr  # noqa: F401  (no contender's imports are timed)

    from romkit.workflows.cluster.workers import Workers
    from romkit.workflows.config.schema import LocalCluster

    with Workers(LocalCluster(name="local", workers=workers, memory=memory), scratch()) as started:
        yield started.executor


def stored(problem: list[Any], count: int, executor: Executor) -> romkit.Sweep:
    """The case's store, which only its first use has to fill."""
    made = make_problem(problem)
    return romkit.sweep(
        made, made.parameters.sample(count), scratch() / "stores", executor=executor, verify=False
    )


def in_processes(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Give a serial peer the cores: function(share, *arguments) in one process on each."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(function, share, *arguments) for share in range(CORES)]
        return [future.result() for future in futures]


def pymor_model(problem: Any) -> Any:
    """An affine problem as a pyMOR model, with its sparse solver at its best ordering."""
    import numpy as np
    from pymor.bindings.scipy import ScipySpSolveSolver
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from scipy.sparse import csc_matrix

    set_log_levels({"pymor": "ERROR"})
    names, solver = problem.parameters.names, ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")
    coefficients = [
        ProjectionParameterFunctional("theta", len(names), names.index(each.text))
        if each.text in names
        else float(each.text)
        for each in problem.operator.coefficients
    ]
    terms = [NumpyMatrixOperator(csc_matrix(term)) for term in problem.operator.terms]
    return StationaryModel(
        LincombOperator(terms, coefficients, solver=solver),
        NumpyMatrixOperator(np.array(problem.load.terms).T),
        products={"v": NumpyMatrixOperator(csc_matrix(problem.product.matrix), solver=solver)},
    )
