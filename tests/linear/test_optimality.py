import numpy as np
import pytest
from optimality import heating, stirring

import romkit

SYSTEMS = {
    "elliptic": heating,
    "elliptic, swapped": lambda seed: heating(seed).swapped("yp"),
    "elliptic, exported": lambda seed: heating(seed).with_dirichlet_rows(9, "y", "p"),
    "stokes": lambda seed: stirring(seed, is_closed=seed % 2 == 1, cells=4),
    "stokes, swapped": lambda seed: stirring(seed, seed % 2 == 1, cells=4).swapped("vw", "pq"),
}


def errors_over_projection(problem, n=4):
    """By field: the model's worst error, over that of the field's own best n modes."""
    train = problem.snapshots(problem.parameters.sample(16))
    exact = problem.solve(unseen := problem.parameters.sample(5, seed=1))
    found = romkit.galerkin(problem, romkit.pod(train, n)).predict(unseen)
    ratios = {}
    for field in problem.product.fields:
        is_own = np.isin(np.arange(problem.dim), np.arange(field.start, field.stop))
        basis = romkit.pod(train.take() * is_own, n, product=problem.product)
        best = basis.decode(basis.encode(exact * is_own))
        worst = [problem.product.norms((each - exact) * is_own).max() for each in (found, best)]
        ratios[field.name] = worst[0] / worst[1]
    return ratios


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", SYSTEMS)
def test_every_field_errs_about_as_its_projection_in_any_units_and_order(kind, seed):
    blocks = SYSTEMS[kind](seed)
    plain, disguised = blocks.problem(), blocks.disguised(seed).problem()
    ratios = errors_over_projection(plain)
    assert max(ratios.values()) < 10
    assert errors_over_projection(disguised) == pytest.approx(ratios, rel=1e-3)
    assert disguised.assumptions == plain.assumptions


@pytest.mark.parametrize("seed", range(2))
def test_the_full_solve_is_that_of_a_dense_solver(seed):
    problem = stirring(seed, cells=4).problem()
    theta = problem.parameters.centre
    exact = np.linalg.solve(problem.operator.at(theta).toarray(), problem.load.at(theta))
    assert problem.solve(theta) == pytest.approx(exact, abs=1e-9 * abs(exact).max())


def test_a_state_that_is_observed_in_part_is_no_multiplier():
    assert heating(0).problem().assumptions == {
        "multipliers": "p, inferred from the matrices",
        "fields that share their modes": "p, u, y",
    }


@pytest.mark.parametrize("declared", [["p", "q"], ["w", "q"], ["p", "q", "w"]])
def test_the_pressures_or_the_adjoint_may_be_declared_as_the_multipliers(declared):
    problem = stirring(0, cells=4).problem(multipliers=declared)
    assert problem.assumptions["multipliers"].startswith(f"{', '.join(sorted(declared))}, as decl")
    assert max(errors_over_projection(problem).values()) < 10


def test_the_weak_greedy_gives_every_field_its_modes():
    problem = stirring(1, is_closed=True, cells=4).problem()
    model = romkit.weak_greedy(problem, problem.parameters.sample(40), 8).model
    exact = problem.solve(unseen := problem.parameters.sample(5, seed=1))
    errors = model.predict(unseen) - exact
    for field in problem.product.fields:
        assert abs(errors[:, field.entries]).max() < 1e-4 * abs(exact[:, field.entries]).max()
