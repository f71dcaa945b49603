import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import romkit
from romkit.solvers.affine import AffineSolver
from romkit.solvers.iterative import by_iteration


def laplacian(side, dim):
    second = line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dim - 1):
        second = sparse.kronsum(second, line)
    return second.tocsr()


def exact(problem, thetas):
    return np.array(
        [spsolve(problem.operator.at(at).tocsc(), problem.load.at(at)) for at in thetas]
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_is_as_exact_as_a_factorization_and_needs_none(seed):
    blocks, resolution = [((2, 2, 2), 14), ((3, 2), 48)][seed % 2]
    problem = romkit.thermal_block(
        blocks, resolution, range=(10.0 ** (-2 * seed), 10), backend="skfem"
    )
    thetas = problem.parameters.sample(3, "loguniform", seed)
    solver = AffineSolver(problem.operator, problem.load, method="multigrid")
    solver._factorized = None
    assert solver(thetas) == pytest.approx(exact(problem, thetas), rel=1e-9)
    assert len(solver._shared._hierarchy[1]) >= 1


def test_a_system_that_is_not_definite_is_factorized_after_all():
    terms = [(1, laplacian(12, 3)), ("-k", sparse.eye_array(12**3))]
    problem = romkit.matrix_problem({"k": (1, 2)}, terms, [(1, np.ones(12**3))])
    solver = AffineSolver(problem.operator, problem.load, method="multigrid")
    thetas = problem.parameters.sample(4)
    assert solver(thetas) == pytest.approx(exact(problem, thetas), rel=1e-8)
    assert solver.method == "direct"


@pytest.mark.parametrize(
    ("side", "dim", "chosen"), [(50, 3, True), (10, 3, False), (300, 2, False)]
)
def test_it_is_chosen_for_large_solids(side, dim, chosen):
    size = side**dim
    terms = [(1, laplacian(side, dim)), ("k", sparse.eye_array(size))]
    problem = romkit.matrix_problem({"k": (1, 2)}, terms, [(1, np.ones(size))])
    assert (problem.solver(20).method == "multigrid") == chosen


def test_only_a_definite_matrix_near_its_diagonal_is_inverted_by_iteration():
    unit, loads = sparse.eye_array(2000), np.random.default_rng(0).normal(size=(2, 2000))
    mass = unit - laplacian(2000, 1) / 6
    assert by_iteration(mass)(loads) @ mass == pytest.approx(loads, abs=1e-12)
    assert by_iteration(laplacian(2000, 1)) is None
    assert by_iteration(sparse.kron(unit, np.array([[1, 2], [2, 1]]), "csr")) is None  # 3, and −1
