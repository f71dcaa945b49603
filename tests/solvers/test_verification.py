"""The check of given states, against solutions that dense solves or closed forms give."""

import numpy as np
import pytest
from scipy import sparse

import romkit
from meshes import square
from romkit.solvers.verification import are_solutions


def verdicts(problem, theta, *states):
    thetas = np.tile(theta, (len(states), 1)).astype(float)
    return are_solutions(problem.equation, problem.product, thetas, np.array(states)).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_each_field_of_a_saddle_point_is_checked_in_any_units(seed):
    random = np.random.default_rng(seed)
    factor, coupling = random.normal(size=(12, 12)), random.normal(size=(4, 12))
    stiffness = factor @ factor.T + 12 * np.eye(12)
    matrix = np.block([[stiffness, coupling.T], [coupling, np.zeros((4, 4))]])
    load = random.normal(size=16)
    units, scales = (np.repeat(10.0 ** random.integers(-12, 13, 2), [12, 4]) for _ in range(2))
    problem = romkit.matrix_problem(
        {"k": (1, 2)},
        [("k", scales[:, None] * matrix / units)],
        [(1, scales * load)],
        fields={"u": (0, 12), "p": (12, 16)},
    )
    exact = units * np.linalg.solve(1.5 * matrix, load)
    spoilt = [exact + 1e-7 * units * (np.arange(16) == at) for at in (3, 14)]
    assert verdicts(problem, [1.5], exact, *spoilt, exact * np.nan) == [True, False, False, False]


@pytest.mark.parametrize("ambient", [0, 101325])
@pytest.mark.parametrize("smoothing", [1e-9, 1e-30])
def test_a_start_at_which_a_term_is_steep_is_no_solution(tmp_path, ambient, smoothing):
    excess = f"(u - {ambient})"
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 4),
        {"q": (1, 5)},
        0.1,
        source=f"q - {excess} / sqrt(abs({excess}) + {smoothing})",
        backend="skfem",
    )
    root = 2 + np.sqrt(4 + 4 * smoothing)  # of x² = 4 (x + smoothing)
    states = [np.full(problem.dim, ambient + each) for each in (root, 0.0, 1e-4, root + 1e-3)]
    assert verdicts(problem, [2], *states) == [True, False, False, False]


@pytest.mark.parametrize("source", ["a * x", "a * x - sin(u)"])
@pytest.mark.parametrize("scheme", ["implicit_euler", "bdf2", "crank_nicolson"])
def test_every_step_and_boundary_value_of_a_trajectory_is_checked(tmp_path, scheme, source):
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 4),
        {"a": (1, 2)},
        "a + t",
        source=source,
        dirichlet={"top": "1 + a * t"},
        capacity="a",
        initial="y",
        time={"end": 1, "steps": 5, "scheme": scheme},
        backend="skfem",
    )
    exact, free = problem.solve([1.5]), problem.equation.free
    places = [(0, free[0]), (4, free[-1]), (2, np.setdiff1d(np.arange(problem.dim), free)[0])]
    spoilt = np.array([exact] * 3)
    for states, place in zip(spoilt, places, strict=True):
        states[place] += 1e-7
    assert verdicts(problem, [1.5], exact, *spoilt) == [True, False, False, False]
    assert verdicts(problem, [1.5001], exact) == [False]


def test_a_pressure_that_its_equation_fixes_may_not_be_shifted():
    difference = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(8, 7))
    vent = sparse.diags_array(-1e-3 * (np.arange(8) == 0))
    matrix = sparse.block_array([[sparse.eye_array(7), difference.T], [difference, vent]])
    load = np.append(np.ones(7), np.zeros(8))
    problem = romkit.matrix_problem({"k": (1, 2)}, [("k", matrix)], [(1, load)])
    exact = np.linalg.solve(matrix.toarray(), load)
    shifted = np.append(exact[:7], exact[7:] - exact[7:].mean())
    assert verdicts(problem, [1], exact, shifted) == [True, False]


def test_what_a_sweep_solves_by_shared_work_is_accepted():
    problem = romkit.thermal_block(resolution=24, backend="skfem")
    thetas = problem.parameters.sample(120)
    assert are_solutions(problem.equation, problem.product, thetas, problem.solve(thetas)).all()
