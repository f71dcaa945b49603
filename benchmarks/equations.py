"""Hyper-reduced models. A time is that of one solve; an error is the worst relative one, unseen."""

import runpy
import shutil
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy import sparse

import romkit
from benchmarks.harness import CORES, Measure, scratch, stopwatch
from benchmarks.setting import cluster, in_processes
from romkit.domain.mesh import Mesh

_EXAMPLES = Path(__file__).parents[1] / "examples"
_UNSEEN = 20
_RANGES = {"a": (0.01, 10), "b": (0.01, 10)}


def _problem(name: str, resolution: int) -> Any:
    if name == "cavity":
        return _cavity(resolution).assemble()
    mesh, file = Mesh.unit_box([resolution] * 2), scratch() / "square.msh"
    tags = [np.full(len(mesh.cells), 1), np.full(len(mesh.boundary_facets), 2)]
    square = meshio.Mesh(
        np.pad(mesh.vertices, ((0, 0), (0, 1))),
        [("triangle", mesh.cells), ("line", mesh.boundary_facets)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )
    meshio.gmsh.write(file, square, "2.2")
    return romkit.mesh_problem(
        file,
        _RANGES,
        1,
        source="100 * sin(2*pi*x) * sin(2*pi*y) - a * (exp(b*u) - 1) / b",
        dirichlet={"2": 0},
        backend="skfem",
    )


def _cavity(resolution: int) -> Any:
    return runpy.run_path(str(_EXAMPLES / "flows.py"))["navier_stokes"](resolution)


def _sets(problem: Any, count: int) -> list[Any]:
    """The training set and the unseen one, which only their first use has to solve."""
    samples = problem.parameters.sample(count), problem.parameters.sample(_UNSEEN, seed=1)
    with cluster() as executor:
        return [
            romkit.sweep(problem, each, scratch() / "stores", executor=executor) for each in samples
        ]


def _errors(problem: Any, found: Any, exact: Any) -> dict[str, float]:
    norms, errors = problem.product.norms, {}
    for field in problem.product.fields_or_whole:
        is_own = np.isin(np.arange(problem.dim), np.arange(field.start, field.stop))
        errors[field.name] = float((norms((found - exact) * is_own) / norms(exact * is_own)).max())
    return errors


def _projection_errors(problem: Any, train: Any, exact: Any, size: int) -> dict[str, float]:
    """On a POD of each field alone."""
    states, projected = train.take(), np.zeros(exact.shape)
    for field in problem.product.fields_or_whole:
        is_own = np.isin(np.arange(problem.dim), np.arange(field.start, field.stop))
        basis = romkit.pod(states * is_own, size, product=problem.product)
        projected += basis.decode(basis.encode(exact * is_own))
    return _errors(problem, projected, exact)


def our_queries(
    name: str, resolution: int, count: int, size: int, batched: bool = False
) -> Measure:
    problem = _problem(name, resolution)
    train, test = _sets(problem, count)
    with stopwatch() as training:
        model = romkit.galerkin(problem, romkit.pod(train, size), train)
    thetas = problem.parameters.sample(1000, seed=2)
    with stopwatch() as seconds:
        for rows in [thetas] if batched else thetas:
            model.evaluate(rows)
    errors = _errors(problem, model.predict(test.parameters), test.take())
    best = _projection_errors(problem, train, test.take(), size)
    ratios = ", ".join(f"{field} {errors[field] / best[field]:.2f}" for field in errors)
    points = sum(len(each.weights) for each in problem.equation.integrals)
    note = (
        f"{model.system.points} of {points:,} points, chosen in {training():.1f} s; "
        f"error over the projection's: {ratios}"
    )
    return Measure(seconds() / len(thetas), max(errors.values()), "" if batched else note)


def our_solves(name: str, resolution: int, count: int, size: int) -> Measure:
    problem = _problem(name, resolution)
    thetas, solve = problem.parameters.sample(_UNSEEN, seed=1), problem.solver()
    with stopwatch() as seconds:
        solve(thetas)
    return Measure(seconds() / len(thetas))


def our_sweep(name: str, resolution: int, count: int) -> Measure:
    problem = _problem(name, resolution)
    with cluster() as executor, stopwatch() as seconds:
        romkit.sweep(
            problem, problem.parameters.sample(count), scratch() / "sweep", executor=executor
        )
    shutil.rmtree(scratch() / "sweep")
    return Measure(seconds())


def firedrake_sweep(name: str, resolution: int, count: int) -> Measure:
    timings = in_processes(_firedrake_loop, name, resolution)
    return Measure(float(np.mean(timings)) * count / CORES)


def _firedrake_loop(share: int, name: str, resolution: int) -> float:
    return firedrake_solves(name, resolution, 0, 0).seconds


def firedrake_solves(name: str, resolution: int, count: int, size: int) -> Measure:
    """One solver is reused. Each solve starts from zero, as ours do."""
    import firedrake as fd

    settings: dict[str, Any] = {"snes_rtol": 1e-10, "pc_factor_mat_solver_type": "mumps"}
    if name == "cavity":
        given = _cavity(resolution)
        state, form, bcs, constants = given.unknown, given.form, given.bcs, given.constants
        box = romkit.ParameterSpace.of(given.parameters)
        settings["mat_mumps_icntl_24"] = 1  # nothing fixes the level of the pressure
    else:
        space = fd.FunctionSpace(fd.UnitSquareMesh(resolution, resolution), "CG", 1)
        state, v, (x, y) = (
            fd.Function(space),
            fd.TestFunction(space),
            fd.SpatialCoordinate(space.mesh()),
        )
        a, b = (constants := {"a": fd.Constant(1), "b": fd.Constant(1)}).values()
        source = (
            100 * fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y) - a * (fd.exp(b * state) - 1) / b
        )
        form = (fd.inner(fd.grad(state), fd.grad(v)) - source * v) * fd.dx(degree=2)
        bcs, box = fd.DirichletBC(space, 0, "on_boundary"), romkit.ParameterSpace.of(_RANGES)
        settings |= {"pc_type": "cholesky", "snes_linesearch_type": "bt"}
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, state, bcs), solver_parameters=settings
    )

    def solve(theta: Any) -> None:
        for constant, value in zip(constants.values(), theta, strict=True):
            constant.assign(value)
        state.assign(0)
        solver.solve()

    solve(box.centre)  # which compiles
    with stopwatch() as seconds:
        for theta in box.sample(_UNSEEN, seed=1):
            solve(theta)
    return Measure(seconds() / _UNSEEN)


def pymor_queries(name: str, resolution: int, count: int, size: int, points: int) -> Measure:
    """Empirical operator interpolation on our matrices and basis. Newton starts as ours does."""
    from pymor.algorithms.ei import ei_greedy
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.ei import EmpiricalInterpolatedOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.newton import NewtonSolver
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    class Reaction(Operator):
        linear = False

        def __init__(self, trial: Any, test: Any) -> None:
            self.trial, self.test, self.parameters_own = trial, test, {"a": 1, "b": 1}
            self.source, self.range = map(NumpyVectorSpace, (trial.shape[1], test.shape[0]))

        def apply(self, states: Any, mu: Any = None) -> Any:
            values = mu["a"] * np.expm1(mu["b"] * (self.trial @ states.to_numpy())) / mu["b"]
            return self.range.from_numpy(self.test @ values)

        def jacobian(self, state: Any, mu: Any = None) -> Any:
            slopes = mu["a"] * np.exp(mu["b"] * (self.trial @ state.to_numpy()))
            return NumpyMatrixOperator(self.test @ (slopes * self.trial))

        def restricted(self, dofs: Any) -> Any:
            near = np.unique(self.test[dofs].indices)
            needed = np.unique(self.trial[near].indices)
            trial, test = self.trial[near][:, needed], self.test[dofs][:, near]
            return Reaction(trial.toarray(), test), needed

    set_log_levels({"pymor": "ERROR"})
    problem = _problem(name, resolution)
    (train, test), equation = _sets(problem, count), problem.equation
    (integral,), basis = equation.integrals, romkit.pod(train, size)
    full = Reaction(integral.trials[0], sparse.csr_array(integral.tests[0].T * integral.weights))
    states, modes = (full.source.from_numpy(each.T) for each in (train.take(), basis.modes))
    images = full.range.empty()
    for state, theta in zip(states, train.parameters, strict=True):
        images.append(full.apply(state, full.parameters.parse(theta)))
    dofs, collateral, _ = ei_greedy(images, max_interpolation_dofs=points)
    interpolated = EmpiricalInterpolatedOperator(full, dofs, collateral, triangular=True)
    centre = problem.parameters.centre
    reduced = project(
        NumpyMatrixOperator(equation.operator.at(centre)) + interpolated, modes, modes
    )
    load = reduced.range.from_numpy(basis.modes @ equation.load.at(centre))
    starts, found = reduced.source.from_numpy(basis.encode(train.take()).T), []
    newton = NewtonSolver()
    with stopwatch() as seconds:
        for theta in test.parameters:
            start = starts[int(np.square(train.parameters - theta).sum(axis=1).argmin())]
            mu = full.parameters.parse(theta)
            found.append(newton.solve(reduced, load, mu, start).to_numpy()[:, 0])
    error = _errors(problem, basis.decode(found), test.take())["u"]
    return Measure(seconds() / len(found), error, f"{len(dofs)} nodes")
