import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.solvers import factorization

SIZE = 120
SECOND = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) * SIZE**2
FIRST = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(SIZE, SIZE)) * SIZE


@pytest.mark.parametrize("steps", [20, 150])
@pytest.mark.parametrize("seed", range(3))
def test_short_and_long_trajectories_are_those_of_dense_steps(seed, steps):
    random = np.random.default_rng(seed)
    masses, load = random.uniform(1, 2, SIZE), random.normal(size=SIZE)
    problem = romkit.matrix_problem(
        {"k": (0.5, 2)},
        [("k", SECOND), (seed, FIRST)],
        [(1, load)],
        mass=[(1, sparse.diags_array(masses))],
        time={"end": 1, "steps": steps},
    )
    system, state = (1.3 * SECOND + seed * FIRST).toarray() + np.diag(steps * masses), 0 * load
    for found in problem.solve([1.3]):
        state = np.linalg.solve(system, load + steps * masses * state)
        assert found == pytest.approx(state, abs=1e-13)


def test_a_stiff_step_is_not_taken_for_a_singular_one():
    size = 30_000
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    mode = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    given = {"mass": [(1, sparse.eye_array(size))], "time": {"end": 0.1, "steps": 1}}
    problem = romkit.matrix_problem(
        {"k": (1, 2)}, [("k", (size + 1) ** 2 * second)], [(1, mode)], **given
    )
    assert problem.solve([1])[0] == pytest.approx(mode / (10 + np.pi**2), rel=1e-6)


def test_a_step_that_is_only_nearly_solved_is_refined(monkeypatch):
    problem = romkit.heat(resolution=8, steps=5, backend="skfem")
    expected, invert = problem.solve([1, 2, 3, 4]), factorization.Refactorizer.__call__
    monkeypatch.setattr(
        factorization.Refactorizer,
        "__call__",
        lambda self, matrix: invert(self, matrix * (1 + 1e-9)),
    )
    assert problem.solve([1, 2, 3, 4]) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_small_field_of_a_trajectory_is_exact_though_nothing_names_it():
    def solved(units):
        return (
            romkit.matrix_problem(
                {"k": (1, 2)},
                [("k", sparse.kron(np.diag([1, 1e-3][: len(units)]), SECOND))],
                [(1, np.repeat(units, SIZE))],
                mass=[(1, sparse.eye_array(len(units) * SIZE))],
                time={"end": 1, "steps": 60},
            ).solve([1.5])[:, -SIZE:]
            / units[-1]
        )

    assert solved([1e5, 1e-14]) == pytest.approx(solved([0, 1]), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_one_analysis_serves_matrices_whatever_their_symmetry(seed):
    random, invert = np.random.default_rng(seed), factorization.Refactorizer()
    for skew in (0, 0.3, 0, 1e-3):
        band = sparse.diags_array([random.random(29 - seed)], offsets=[1 + seed], shape=(30, 30))
        matrix = factorization.as_sparse(3 * sparse.eye_array(30) + band + (1 - skew) * band.T)
        assert matrix @ invert(matrix)(np.ones((1, 30)))[0] == pytest.approx(1, abs=1e-13)
