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
    """A problem from its name and arguments."""
    name, *arguments = problem
    if name in ("convection", "helmholtz"):
        return _on_the_square(name, *arguments)
    options: dict[str, Any] = {} if name == "transport" else {"backend": "skfem"}
    if name == "heat":
        options["steps"] = arguments.pop()
    return getattr(romkit, name)(*arguments, **options)


def _on_the_square(name: str, resolution: int) -> Any:
    """−νΔu + (a, b)·∇u = 1; or −Δu − k²n²u = a Gaussian, where n is 1 on the left half."""
    import numpy as np
    import skfem

    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, resolution + 1)] * 2), skfem.ElementTriP1()
    )
    free = basis.complement_dofs(basis.get_dofs())

    def matrix(form: Callable[..., Any]) -> Any:
        return skfem.BilinearForm(form).assemble(basis)[free][:, free]

    def load(source: Callable[..., Any]) -> list[Any]:
        return [(1, skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)[free])]

    stiffness = matrix(lambda u, v, _: (u.grad * v.grad).sum(axis=0))
    if name == "convection":
        terms = [
            ("nu", stiffness),
            ("a", matrix(lambda u, v, _: u.grad[0] * v)),
            ("b", matrix(lambda u, v, _: u.grad[1] * v)),
        ]
        box = {"nu": (0.02, 1, "log"), "a": (-1, 1), "b": (-1, 1)}
        return romkit.matrix_problem(box, terms, load(lambda x, y: 1))
    left, right = (
        matrix(lambda u, v, w: u * v * (w.x[0] < 0.5)),
        matrix(lambda u, v, w: u * v * (w.x[0] > 0.5)),
    )
    return romkit.matrix_problem(
        {"k": (5, 20), "n": (1, 1.5)},
        [(1, stiffness), ("-k**2", left), ("-(k * n)**2", right)],
        load(lambda x, y: np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))),
    )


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
