import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import romkit
from romkit.solvers.solution_space import SolutionSpace

SIDE = 45
UNIT, SIZE = sparse.eye_array(SIDE), SIDE**2
SECOND = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) * SIDE**2
FIRST = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(SIDE, SIDE)) * SIDE
LAPLACIAN = sparse.kronsum(SECOND, SECOND)


def swept(problem, count=160):
    """The solver, and the solutions beside those of one factorization each."""
    solver, thetas = problem.solver(count), problem.parameters.sample(count)
    found = np.vstack([solver(each) for each in np.array_split(thetas, 5)])[::4]
    exact = [
        spsolve(problem.operator.at(each).tocsc(), problem.load.at(each)) for each in thetas[::4]
    ]
    return solver, found, np.array(exact)


@pytest.mark.parametrize("seed", range(6))
def test_few_factorizations_solve_a_sweep_exactly(seed):
    """Convection that is skew, or neither skew nor symmetric; or waves, across their resonances."""
    random = np.random.default_rng(seed)
    speeds = sparse.diags_array(random.uniform(0.5, 1, SIZE))
    term = [5 * sparse.kron(UNIT, FIRST), 5 * speeds @ sparse.kron(FIRST, UNIT), -150 * speeds][
        seed % 3
    ]
    loads = [(1, np.ones(SIZE)), ("sin(9 * c)", random.random(SIZE))]
    problem = romkit.matrix_problem(
        {"k": (0.7, 2), "c": (0.5, 1)}, [("k", LAPLACIAN), ("c", term)], loads
    )
    solver, found, exact = swept(problem)
    assert solver.method == "recycled"
    assert solver._recycler.factorizations < 30
    assert (np.abs(found - exact).max(axis=1) < 1e-10 * np.abs(exact).max(axis=1)).all()


def test_a_banded_system_is_simply_factorized():
    line = sparse.diags_array([-1.0, 2, -0.9], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
    terms = [(1, line), ("k", sparse.eye_array(SIZE))]
    problem = romkit.matrix_problem({"k": (1, 2)}, terms, [(1, np.ones(SIZE))])
    assert problem.solver(1000).method == "direct"


def test_a_small_field_is_exact_though_a_guess_would_hide_it():
    drift, trace = sparse.kron(UNIT, FIRST), np.repeat([1, 1e-14], SIZE)
    terms = [
        (1, sparse.kron(np.eye(2), LAPLACIAN)),
        ("a", sparse.kron(np.diag([0, 60]), drift)),
        ("b", sparse.kron(np.diag([1, 0]), drift)),
    ]
    _, found, exact = swept(
        romkit.matrix_problem({"a": (0, 1), "b": (0, 1)}, terms, [(1, trace)]), 100
    )
    assert found / trace == pytest.approx(exact / trace, rel=1e-9)


def test_solutions_that_are_too_various_are_factorized_after_all():
    random = np.random.default_rng(0)
    box = {f"a{q}": (0.01, 100, "log") for q in range(12)}
    terms = [
        (name, sparse.diags_array(1.0 * (random.random(SIZE) < 0.2)) @ LAPLACIAN) for name in box
    ]
    terms.append((1e-2, LAPLACIAN + 30 * sparse.kron(UNIT, FIRST)))
    problem = romkit.matrix_problem(box, terms, [(1, random.normal(size=SIZE))])
    assert problem.solver(300).method == "recycled"
    solver, found, exact = swept(problem, 260)
    assert solver.method == "direct"
    assert found == pytest.approx(exact, abs=1e-10 * np.abs(exact).max())


def test_a_singular_parameter_amid_a_sweep_still_fails():
    problem = romkit.matrix_problem(
        {"a": (0, 1)}, [("a", LAPLACIAN), ("a**2", sparse.kron(UNIT, FIRST))], [(1, np.ones(SIZE))]
    )
    solver = problem.solver(200)
    solver(problem.parameters.sample(32))
    with pytest.raises(romkit.SolveError, match="singular"):
        solver(np.array([[0.5], [0.0]]))


def test_a_space_that_grows_gives_the_galerkin_solutions():
    random = np.random.default_rng(0)
    general, vectors, loads = random.normal(size=(3, 30, 30))
    terms, weights = [general, general + general.T, general - general.T], random.random((30, 3))
    space = SolutionSpace(list(map(sparse.csr_array, terms)), [], capacity=9)
    for some in np.split(vectors[:9], 3):
        space.extend(some)
    rows, basis = np.array([4, 1]), vectors[:9]
    matrices = basis @ np.tensordot(weights[rows], terms, 1) @ basis.T
    exact = np.linalg.solve(matrices, (loads[:2] @ basis.T)[..., None])[..., 0] @ basis
    assert space.inverses(weights)(loads[:2], rows) == pytest.approx(exact)
