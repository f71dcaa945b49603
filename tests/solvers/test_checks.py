"""No way of solving returns a state that it has not checked, and each failure names its cause."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import romkit
from meshes import square
from romkit.solvers import full
from romkit.solvers.affine import AffineSolver

SIZE = 40
TIME = {"end": 1, "steps": 3}
DRIFT = sparse.diags_array([-1.0, 4, -2], offsets=[-1, 0, 1], shape=(SIZE, SIZE))


def steady(folder):
    return romkit.matrix_problem({"k": (1, 2)}, [("k", DRIFT)], [(1, np.ones(SIZE))])


def transient(folder):
    given = {"mass": [(1, sparse.eye_array(SIZE))], "time": TIME}
    return romkit.matrix_problem({"k": (1, 2)}, [("k", DRIFT)], [(1, np.ones(SIZE))], **given)


def constrained(folder):
    coupling = sparse.eye_array(5, SIZE)
    matrix = sparse.block_array([[DRIFT, coupling.T], [coupling, None]])
    return romkit.matrix_problem({"k": (1, 2)}, [("k", matrix)], [(1, np.ones(SIZE + 5))])


def nonlinear(folder):
    mesh = square(folder / "a.msh", 3)
    given = {"source": 1, "dirichlet": {"top": "1 + x"}, "backend": "skfem"}
    return romkit.mesh_problem(mesh, {"k": (1, 2)}, "k + u**2", **given)


KINDS = [steady, transient, constrained, nonlinear]


def replace_solves(monkeypatch, change):
    """Every solve with an LU factor gives change(solution)."""
    factorize = linalg.splu

    class Factor:
        def __init__(self, *given, **options):
            self.factor = factorize(*given, **options)

        def solve(self, loads):
            return change(self.factor.solve(loads))

    monkeypatch.setattr(linalg, "splu", Factor)


@pytest.mark.parametrize("kind", KINDS)
def test_a_solver_that_ignores_an_unknown_is_found_out(kind, tmp_path, monkeypatch):
    problem = kind(tmp_path)
    replace_solves(monkeypatch, lambda found: found * (np.arange(len(found)) != 7)[:, None])
    with pytest.raises(romkit.SolveError, match="residual"):
        problem.solve([1.5])


@pytest.mark.parametrize("method", ["condensed", "multigrid"])
def test_a_slightly_wrong_state_of_a_quick_method_is_not_returned(method, monkeypatch):
    problem = romkit.thermal_block(resolution=8, backend="skfem")
    theta = np.array([1.0, 2, 3, 4])
    solver = AffineSolver(problem.operator, problem.load, method=method)
    exact = np.linalg.solve(problem.operator.at(theta).toarray(), problem.load.at(theta))
    monkeypatch.setattr(solver, "_attempt", lambda *_: exact[None] * (1 + 1e-9))
    assert solver(theta[None])[0] == pytest.approx(exact, rel=1e-12)


def test_a_shift_of_a_level_that_is_not_free_is_found_out(tmp_path, monkeypatch):
    problem = constrained(tmp_path)
    problem.solve([1.5])

    def solve(self, step, *given, solve=full.FullDynamics.solve):
        self.free_levels[step] = [np.arange(SIZE, SIZE + 5)]
        return solve(self, step, *given)

    monkeypatch.setattr(full.FullDynamics, "solve", solve)
    with pytest.raises(romkit.SolveError, match="fixes its level"):
        problem.solve([1.5])


@pytest.mark.parametrize("is_zero", [False, True])
@pytest.mark.parametrize("time", [None, TIME])
def test_equations_that_hold_only_in_norm_are_noted_once(time, is_zero, caplog):
    """The first 20 unknowns may have no load. Whatever the pivots, round-off then fills them."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(SIZE, SIZE)) + 9 * np.eye(SIZE)
    matrix[1::2, 20:] = 0.0
    exact = np.append(np.full(20, 1.0 - is_zero), random.normal(size=20))
    given = {"mass": [(1, matrix)], "time": time} if time else {}
    problem = romkit.matrix_problem({"k": (1, 2)}, [("k", matrix)], [(1, matrix @ exact)], **given)
    solver = problem.solver() if time else AffineSolver(problem.operator, problem.load)
    found = solver(np.array([[1.0], [1.5]])).reshape(2, -1, SIZE)[0, 0]
    assert found * (4 if time else 1) == pytest.approx(exact, abs=1e-10)
    assert caplog.text.count("hold only beside") == is_zero


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "error",
    [  # as SciPy raises them; a real limit on memory can hang BLAS
        RuntimeError("SUPERLU_MALLOC fails for buf in intMalloc()"),
        MemoryError(),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_factorization_that_lacks_memory_says_so(kind, error, tmp_path, monkeypatch):
    problem = kind(tmp_path)
    monkeypatch.setattr(linalg, "splu", raising(error))
    with pytest.raises(MemoryError, match="not enough memory"):
        problem.solve([1.5])


def test_so_do_a_solve_with_its_factor_and_cholesky(tmp_path, monkeypatch):
    definite = romkit.thermal_block(resolution=8, backend="skfem")
    replace_solves(monkeypatch, raising(RuntimeError("Malloc fails for local work[].")))
    monkeypatch.setattr("cvxopt.cholmod.numeric", raising(MemoryError()))
    for problem in (steady(tmp_path), definite):
        with pytest.raises(MemoryError, match="not enough memory"):
            problem.solve(problem.parameters.centre)


def test_lack_of_memory_is_not_recorded_against_a_parameter(tmp_path, monkeypatch):
    problem = steady(tmp_path)
    given = problem, problem.parameters.sample(3), tmp_path / "stores"
    with monkeypatch.context() as patch:
        patch.setattr(linalg, "splu", raising(RuntimeError("Out of memory.")))
        with pytest.raises(MemoryError, match="not enough memory"):
            romkit.sweep(*given, on_failure="skip")
    again = romkit.sweep(*given, on_failure="skip")
    assert (again.solved, again.failures) == (3, ())
