import numpy as np
import pytest
import scipy.linalg

import romkit


def test_many_candidates_cost_one_solve_for_each_mode(block, dask):
    candidates = block.problem.parameters.sample(100_000)
    found = romkit.weak_greedy(block.problem, candidates, tolerance=1e-8, executor=dask)
    assert found.basis.stop == "tolerance"
    assert found.solves == len(found.basis) < 26
    assert np.array_equal(found.parameters, candidates[found.basis.picks])
    assert block.problem.product.norms(found.model.predict(block.unseen) - block.test).max() < 1e-9


def test_each_pick_has_the_largest_bound(block):
    found = romkit.weak_greedy(block.problem, block.thetas, 8)
    bounds = np.array([found.model.evaluate(block.thetas, n).bound for n in range(9)])
    assert found.basis.picks.tolist() == bounds.argmax(axis=1)[:8].tolist()
    assert found.bounds == pytest.approx(bounds.max(axis=1)[1:])
    assert found.basis.stop == "size"


def test_fresh_candidates_and_a_repeated_pick(block, caplog):
    assert romkit.weak_greedy(block.problem, 5, 20).basis.errors(block.test).worst[-1] < 1e-6
    few = romkit.weak_greedy(block.problem, block.thetas[:3], 10)
    assert (few.basis.stop, len(few.basis), few.solves) == ("repeated_pick", 3, 3)
    assert "picked a parameter again" in caplog.text


def test_the_heat_equation_matches_the_matrix_exponential():
    errors = []
    for steps in (40, 80):
        problem = romkit.heat(resolution=6, steps=steps, backend="skfem")
        theta = np.array([1.0, 2, 3, 4])
        matrix = problem.operator.at(theta).toarray()
        steady = np.linalg.solve(matrix, problem.load.at(theta))
        mass = problem.equation.mass.at(theta).toarray()
        exact = steady - scipy.linalg.expm(-0.05 * np.linalg.solve(mass, matrix)) @ steady
        errors.append(np.abs(problem.solve(theta)[-1] - exact).max())
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_the_pod_greedy_converges_within_its_bound(tmp_path):
    problem = romkit.heat(resolution=16, steps=8, backend="skfem")
    model = romkit.weak_greedy(problem, problem.parameters.sample(200), 30).model
    unseen = problem.parameters.sample(15, seed=1)
    found = romkit.galerkin_errors(model, romkit.sweep(problem, unseen, tmp_path))
    assert found.error.worst[-1] < found.error.worst[0] / 100
    assert (found.bound_table >= found.error_table).all()
    misses = problem.product.norms(model.predict(unseen[0]) - problem.solve(unseen[0]))
    assert found.error_table[0, -1] == pytest.approx(np.sqrt(np.mean(misses**2)))


def nearly_singular():
    """Insulated but for a film of h, which may all but vanish."""
    cells = np.arange(80)
    slopes = np.diff(np.eye(81), axis=0) * 80**0.5
    parts = [slopes.T @ (slopes * (cells % 20 // 7 == part)[:, None]) for part in range(3)]
    terms = [
        *zip([1, "a", "b"], parts, strict=True),
        ("h", np.diag(1.0 * (np.arange(81) % 40 == 0))),
    ]
    box = {"a": (1, 10), "b": (1, 10), "h": (1e-7, 100, "log")}
    product = sum(parts) + np.eye(81) / 80
    return romkit.matrix_problem(box, terms, [(1, np.ones(81) / 80)], inner_product=product)


def test_one_candidates_round_off_does_not_end_it():
    problem = nearly_singular()
    thetas = problem.parameters.sample(100)
    found, states = romkit.weak_greedy(problem, thetas, 40), problem.solve(thetas)
    errors = problem.product.norms(found.model.predict(thetas) - states) / problem.product.norms(
        states
    )
    assert found.basis.stop in ("rank", "repeated_pick")
    assert errors.max() < 1e-5
    assert found.solves < found.basis.size + 4


def test_a_projection_that_fails_is_not_called_round_off(caplog):
    rotation = np.array([[1e-14, 1], [-1, 1e-14]])  # vᵀAv is all but zero
    problem = romkit.matrix_problem({"a": (1, 2)}, [("a", rotation)], [(1, np.array([0.6, 0.7]))])
    assert romkit.weak_greedy(problem, problem.parameters.sample(9), 2).basis.stop == "unstable"
    assert "not to be trusted" in caplog.text


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("damping", "stop"), [(1e-15, "unstable"), (1e-13, "unstable"), (1e-5, "rank")]
)
def test_the_reason_to_stop_follows_the_digits_that_the_projection_loses(damping, stop, seed):
    """The projection errs by about 1e-16 / damping, on a problem whose condition number is 1."""
    random = np.random.default_rng(seed)
    rotation = np.array([[damping, 1], [-1, damping]]) * 10 ** random.uniform(-6, 6)
    problem = romkit.matrix_problem({"a": (1, 2)}, [("a", rotation)], [(1, random.normal(size=2))])
    found = romkit.weak_greedy(problem, problem.parameters.sample(9), 2).basis.stop
    assert found.replace("repeated_pick", "rank") == stop


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_with_no_bound_the_tolerance_is_still_a_true_error_in_any_units(unit, tolerance):
    stiffness = (2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)) * 61**2
    terms, load = (
        [(1, unit * stiffness), ("-k", unit * np.eye(60))],
        unit * np.exp(np.linspace(0, 2, 60)),
    )
    problem = romkit.matrix_problem({"k": (1, 300)}, terms, [(1, load)], inner_product=stiffness)
    thetas, norms = problem.parameters.sample(100), problem.product.norms
    found, states = romkit.weak_greedy(problem, thetas, tolerance=tolerance), problem.solve(thetas)
    assert (found.basis.stop, found.model.certified) == ("tolerance", False)
    assert norms(found.model.predict(thetas) - states).max() <= tolerance * norms(states).max()
    assert found.basis.size < 15
