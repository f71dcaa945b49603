"""Sweeps. The error is the relative residual of the last solution.

A peer's loop takes the same time for each solve, so it solves a sample, and its time is scaled to
the whole sweep. Its set-up is not counted, and it writes nothing; ours are both counted.
"""

import inspect
import shutil
import time
from importlib.util import find_spec
from typing import Any

import numpy as np

import romkit
from benchmarks.harness import CORES, Measure, scratch, stopwatch
from benchmarks.setting import cluster, in_processes, make_problem, pymor_model
from romkit.fem.firedrake import load_firedrake, node_positions
from romkit.problems.smooth_modes import gaussians
from romkit.problems.thermal_block import block_indicators

SAMPLE = 6  # solves in each of a peer's processes
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_GAMG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-13,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
}


def residual(problem: Any, theta: Any, states: Any) -> float:
    """Of the last of the states; in time, the one before is that of the step before."""
    load, matrix = problem.load.at(theta), problem.operator.at(theta)
    if problem.times is not None:
        mass = problem.equation.mass.at(theta) / problem.times[0]
        load, matrix = load + mass @ states[-2], matrix + mass
    return float(np.linalg.norm(matrix @ states[-1] - load) / np.linalg.norm(load))


def ours(problem: list[Any], count: int, workers: int = CORES) -> Measure:
    made = make_problem(problem)
    thetas = made.parameters.sample(count)
    with cluster(workers) as executor, stopwatch() as seconds:
        done = romkit.sweep(made, thetas, scratch() / "sweep", executor=executor)
    error = residual(made, thetas[-1], done[-2:])
    shutil.rmtree(scratch() / "sweep")
    return Measure(seconds(), error)


def scaled(timings: list[tuple[float, Any]], count: int) -> Measure:
    each = float(np.mean([seconds for seconds, _ in timings])) / SAMPLE
    return Measure(each * count / CORES, timings[-1][1])


def pymor(problem: list[Any], count: int) -> Measure:
    return scaled(in_processes(_pymor_loop, problem), count)


def _pymor_loop(share: int, problem: list[Any]) -> tuple[float, float]:
    made = make_problem(problem)
    model, thetas = pymor_model(made), made.parameters.sample(SAMPLE, seed=share)
    model.solve(made.parameters.centre)
    with stopwatch() as seconds:
        states = [model.solve(theta) for theta in thetas]
    return seconds(), residual(made, thetas[-1], states[-1].to_numpy().T)


def superlu(problem: list[Any], count: int) -> Measure:
    return scaled(in_processes(_superlu_loop, problem), count)


def _superlu_loop(share: int, problem: list[Any]) -> tuple[float, float]:
    """One factorization for each parameter, with the ordering and the options that romkit uses."""
    from scipy.sparse.linalg import splu

    made = make_problem(problem)
    equation, thetas = made.equation, made.parameters.sample(SAMPLE, seed=share)
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.01,
        "panel_size": 4,
        "relax": 1,
    }
    with stopwatch() as seconds:
        for theta in thetas:
            matrix, load = made.operator.at(theta), made.load.at(theta)
            if made.times is None:
                states = [splu(matrix.tocsc(), **options).solve(load)]
                continue
            mass, states = equation.mass.at(theta) / made.times[0], [0 * load]
            factor = splu((matrix + mass).tocsc(), **options)
            for _ in made.times:
                states.append(factor.solve(load + mass @ states[-1]))
    return seconds(), residual(made, thetas[-1], states[-2:])


def firedrake(problem: list[Any], count: int, multigrid: bool = False) -> Measure:
    if not find_spec("firedrake"):
        return Measure(float("nan"), note="not installed")
    return scaled(in_processes(_firedrake_loop, problem, multigrid), count)


def _firedrake_loop(share: int, problem: list[Any], multigrid: bool) -> tuple[float, float]:
    """One solver, reused, so that MUMPS keeps its analysis. The mesh and coefficient are ours."""
    fd, resolution = load_firedrake(), problem[-1]
    blocks = problem[1] if problem[0] == "thermal_block" else None
    sides = [resolution] * len(blocks or "xy")
    mesh = (fd.UnitSquareMesh if len(sides) == 2 else fd.UnitCubeMesh)(*sides, comm=fd.COMM_SELF)
    space, a = fd.FunctionSpace(mesh, "CG", 1), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    centroids = node_positions(a.function_space())
    shapes = block_indicators(centroids, blocks) if blocks else gaussians(centroids, 8)
    u, v, solution = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    form = a * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    walls = fd.DirichletBC(space, 0, "on_boundary")
    options = _GAMG if multigrid else _MUMPS
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(form, v * fd.dx, solution, walls), solver_parameters=options
    )

    def solve(theta: Any) -> None:
        a.dat.data_wo[:] = theta @ shapes
        solver.solve()

    solve(np.ones(len(shapes)))
    with stopwatch() as seconds:
        for theta in np.random.default_rng(share).uniform(1, 10, (SAMPLE, len(shapes))):
            solve(theta)
    defect = fd.assemble(fd.action(form, solution) - v * fd.dx, bcs=walls).dat.norm
    return seconds(), defect / fd.assemble(v * fd.dx).dat.norm


class Busy:
    """A user's solver that computes for 50 ms."""

    def __init__(self) -> None:
        self.parameters, self.size = {"a": (1, 2)}, 10_000

    def solve(self, theta: Any) -> Any:
        end = time.process_time() + 0.05
        while time.process_time() < end:
            state = np.sin(theta[0] * np.arange(self.size))
        return state


def our_users(count: int) -> Measure:
    file = scratch() / "busy.py"
    file.write_text(
        f"import time\nfrom typing import Any\nimport numpy as np\n{inspect.getsource(Busy)}"
    )
    made = romkit.python_problem(f"{file}:Busy")
    with cluster() as executor, stopwatch() as seconds:
        romkit.sweep(made, made.parameters.sample(count), scratch() / "sweep", executor=executor)
    shutil.rmtree(scratch() / "sweep")
    return Measure(seconds())


def bare_loops(count: int) -> Measure:
    return scaled(in_processes(_bare_loop), count)


def _bare_loop(share: int) -> tuple[float, None]:
    with stopwatch() as seconds:
        for theta in np.ones((SAMPLE, 1)):
            Busy().solve(theta)
    return seconds(), None
