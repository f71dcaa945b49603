import numpy as np
import pytest

import romkit
from meshes import square
from romkit.linear import integrands
from romkit.linear.cubature import Cubature

PROBLEMS = {
    "exponential": {
        "parameters": {"a": (0.01, 10), "b": (0.01, 10)},
        "conductivity": 1,
        "source": "100 * sin(2*pi*x) * sin(2*pi*y) - a * (exp(b*u) - 1) / b",
        "dirichlet": {"top": 0, "rest": 0},
    },
    "kelvins": {
        "parameters": {"k": (1, 100, "log"), "hot": (400, 900)},
        "conductivity": "k * (1 + u / 500)",
        "dirichlet": {"top": "hot + 50 * x"},
        "flux": {"rest": "5.67e-8 * (293**4 - u**4)"},
    },
    "moving": {
        "parameters": {"k": (0.2, 1), "v": (0.3, 0.5)},
        "conductivity": "k",
        "source": "10 * exp(-10 * ((x - 0.2 - v * t)**2 + (y - 0.5)**2)) - u**3",
        "dirichlet": {"top": "t"},
        "capacity": 1,
        "initial": "x * (1 - y)",
        "time": {"end": 1, "steps": 5, "scheme": "crank_nicolson"},
    },
}


@pytest.fixture(scope="module", params=PROBLEMS)
def case(request, tmp_path_factory):
    file = square(tmp_path_factory.mktemp("mesh") / "a.msh", 14)
    problem = romkit.mesh_problem(file, **PROBLEMS[request.param], backend="skfem")
    return problem, *(problem.snapshots(problem.parameters.sample(k, seed=k)) for k in (40, 10))


def test_few_points_reach_the_projections_error_and_the_indicator_follows(case, tmp_path):
    problem, train, test = case
    basis, points = (
        romkit.pod(train, 10),
        sum(len(each.weights) for each in problem.equation.integrals),
    )
    romkit.galerkin(problem, basis, train).save(tmp_path / "a.zarr")
    model = romkit.load(tmp_path / "a.zarr")
    found = romkit.galerkin_errors(model, test)
    assert found.error.average[-1] < 2 * basis.errors(test).average[-1]
    assert model.system.points < points / 8
    assert not model.certified
    assert 0.5 < np.median(found.bound_table[:, -1] / found.error_table[:, -1]) < 5
    thetas = problem.parameters.sample(4, seed=3)
    singly = np.array([model.predict(theta) for theta in thetas])
    assert model.predict(thetas) == pytest.approx(singly, rel=1e-7, abs=1e-8)


def test_the_weak_greedy_meets_a_tolerance_with_few_solves(case):
    problem, _, test = case
    found = romkit.weak_greedy(problem, problem.parameters.sample(100), tolerance=2e-3)
    largest = problem.product.norms(test.take()).max()
    assert found.basis.stop == "tolerance"
    assert found.solves <= found.model.size + 3 < 25
    assert romkit.galerkin_errors(found.model, test).error.worst[-1] < 2e-3 * largest


@pytest.mark.parametrize("case", ["moving"], indirect=True)
def test_workers_train_the_same_model(case, dask, monkeypatch):
    problem, train, test = case
    monkeypatch.setattr(integrands, "_WORTH_SHARING", 0)
    basis = romkit.pod(train, 6)
    alone, shared = (
        romkit.galerkin(problem, basis, train),
        romkit.galerkin(problem, basis, train, executor=dask),
    )
    errors = [romkit.galerkin_errors(each, test).error.average[-1] for each in (alone, shared)]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
    with pytest.raises(romkit.InputError, match="needs solutions to train on"):
        romkit.galerkin(problem, basis)


def test_past_a_fold_a_row_is_flagged_and_a_full_solve_fails(tmp_path, caplog):
    """Bratu's problem has no solution beyond λ = 6.8."""
    walls = {"top": 0, "rest": 0}
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 8),
        {"lambda": (1, 6)},
        1,
        source="lambda * exp(u)",
        dirichlet=walls,
        backend="skfem",
    )
    train = problem.snapshots(problem.parameters.sample(20))
    model = romkit.galerkin(problem, romkit.pod(train, 4), train)
    found = model.evaluate([[3], [9], [5]])
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan(found.coordinates[1]).all()
    assert found.indicator[1] == np.inf
    assert model.predict([[3], [9]])[0] == pytest.approx(problem.solve([3]), abs=1e-5)
    assert "Their states are NaN" in caplog.text
    with pytest.raises(romkit.SolveError, match="does not converge"):
        problem.solve([9])


@pytest.mark.parametrize("seed", range(10))
def test_a_cubature_meets_its_tolerance_with_few_positive_weights(seed):
    random = np.random.default_rng(seed)
    states, modes = random.integers(1, 7, 2)
    shapes = [(random.integers(1, 4), random.integers(60, 300)) for _ in range(2)]
    fluxes, tests = (
        [random.normal(size=(rows, *shape)) for shape in shapes] for rows in (states, modes)
    )
    columns = [np.einsum("kaq,iaq->kiq", *pair) for pair in zip(fluxes, tests, strict=True)]
    targets = sum(each @ random.random(each.shape[2]) for each in columns)
    cubature = Cubature(fluxes, tests, targets)
    assert cubature.refine(1e-9)
    rules = cubature.rules()
    found = sum(
        each[..., points] @ weights for each, (points, weights) in zip(columns, rules, strict=True)
    )
    assert found == pytest.approx(targets, abs=1e-9)
    assert all((weights > 0).all() for _, weights in rules)
    assert sum(len(points) for points, _ in rules) <= targets.size


@pytest.mark.parametrize("case", ["exponential"], indirect=True)
def test_estimation_uses_the_hyper_reduced_model(case):
    problem, train, test = case
    sensors = romkit.Sensors.at(problem.geometry, 9, "point")
    readings, basis = sensors.read(test.take()), romkit.pod(train, 12)
    estimator = romkit.pbdw(basis, sensors, train, problem=problem)
    assert estimator.estimate_parameters(readings).parameters == pytest.approx(
        test.parameters, rel=2e-3
    )

    few = romkit.Sensors.at(problem.geometry, [[0.25, 0.25], [0.4, 0.7]], "point")
    more = problem.snapshots(problem.parameters.sample(150))
    errors = {
        variant: problem.product.norms(
            romkit.pbdw(basis, few, more, variant=variant, cells=8, problem=problem).estimate(
                few.read(test.take())
            )
            - test.take()
        ).mean()
        for variant in ("affine", "piecewise")
    }
    assert errors["piecewise"] < errors["affine"] / 2


@pytest.mark.parametrize(
    ("conductivity", "source"),
    [("1 + c * u**2", "q"), ("1 + 0 * c", "q - 100 * c * max(0, u - 4)")],
    ids=["as many modes as samples", "a term that no sample meets"],
)
def test_the_indicator_is_not_misled_by_a_basis_that_holds_its_samples(
    tmp_path, conductivity, source
):
    box, file = {"q": (1, 10), "c": (0.1, 10, "log")}, square(tmp_path / "a.msh", 10)
    problem = romkit.mesh_problem(
        file, box, conductivity, source=source, dirichlet={"top": 0}, backend="skfem"
    )
    train = problem.snapshots(np.column_stack([np.linspace(1, 7, 6), [1, 5, 0.2, 9, 0.5, 2]]))
    model = romkit.galerkin(problem, romkit.pod(train, 6), train)
    found = romkit.galerkin_errors(model, problem.snapshots([[9.5, 3], [9, 0.3], [10, 8]]))
    assert (found.bound_table[:, -1] > found.error_table[:, -1] / 5).all()
