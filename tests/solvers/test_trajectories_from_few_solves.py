import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.solvers import factorization, full

SIZE, STEPS = 120, 150
SECOND = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) * SIZE**2
FIRST = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(SIZE, SIZE)) * SIZE


def random_problem(seed):
    random = np.random.default_rng(seed)
    return romkit.matrix_problem(
        {"k": (0.5, 2)},
        [("k", SECOND), (seed % 2, FIRST)],
        [(1, random.uniform(1, 2, SIZE)), ("k * (2 + sin(9 * t))", random.random(SIZE))][
            : 1 + seed // 3
        ],
        mass=[(1, sparse.diags_array(random.uniform(1, 2, SIZE)))],
        initial=[(1, np.sin(np.linspace(0, np.pi, SIZE + 2)[1:-1]))][: seed // 3],
        time={
            "end": 3,
            "steps": STEPS,
            "scheme": ["implicit_euler", "bdf2", "crank_nicolson"][seed % 3],
        },
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_proposed_trajectory_is_that_of_the_steps(seed, monkeypatch):
    problem, steps = random_problem(seed), []
    refined = full.Residuals.refined
    monkeypatch.setattr(
        full.Residuals, "refined", lambda *given: steps.append(1) or refined(*given)
    )
    found, solved = problem.solve([1.3]), len(steps)
    monkeypatch.setattr(full, "proposed_trajectory", lambda *given: None)
    assert found == pytest.approx(problem.solve([1.3]), rel=1e-9)
    assert len(steps) == solved + STEPS
    if seed in (0, 1, 3):
        assert solved < STEPS / 5


def test_a_wrong_proposal_is_never_kept(monkeypatch):
    problem = random_problem(0)
    expected = problem.solve([1.3])
    wrong = expected.copy()
    wrong[:, 7] *= 1 + 1e-9
    monkeypatch.setattr(full, "proposed_trajectory", lambda *given: wrong)
    assert problem.solve([1.3]) == pytest.approx(expected, rel=1e-11)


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
