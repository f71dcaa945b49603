from functools import cache

import numpy as np
import pytest

import romkit
from references import rms

PROBLEMS = {
    "transport": (romkit.transport, 1000),
    "burgers": (lambda: romkit.burgers(500), 600),
    "bump": (lambda: romkit.bump(48), 300),
    "block": (lambda: romkit.thermal_block(resolution=16, backend="skfem"), 4096),
}


@cache
def setting(name):
    make, count = PROBLEMS[name]
    problem = make()
    train = problem.snapshots(problem.parameters.sample(count))
    test = problem.snapshots(problem.parameters.sample(100, seed=1))
    return romkit.Training(train, problem=problem), test


@pytest.mark.parametrize(
    ("problem", "method", "n", "options", "gain"),
    [
        ("transport", "registration", 3, {}, 10),
        ("transport", "registration", 3, {"shift": ["theta"]}, 10),
        ("transport", "registration", 3, {"map": "monotone"}, 5),
        ("transport", "wasserstein", 3, {}, 10),
        ("transport", "wasserstein", 3, {"variant": "barycentre"}, 10),
        ("transport", "piecewise", 3, {}, 3),
        ("transport", "compressive", 3, {}, 3),
        ("transport", "compressive", 3, {"learner": "tree"}, 3),
        ("transport", "compressive", 3, {"learner": "network"}, 2),
        ("transport", "compressive", 3, {"learner": "polynomial"}, 2),
        ("transport", "neural", 3, {}, 3),
        ("transport", "quadratic", 3, {}, 1.3),
        ("transport", "quadratic", 3, {"greedy": True}, 1.3),
        ("burgers", "piecewise", 4, {}, 3),
        ("burgers", "compressive", 4, {}, 3),
        ("burgers", "wasserstein", 4, {}, 3),
        ("burgers", "registration", 4, {"map": "monotone"}, 3),
        ("bump", "registration", 4, {}, 10),
        ("bump", "registration", 4, {"shift": ["dx", "dy"]}, 10),
        ("block", "piecewise", 4, {}, 5),
        ("block", "compressive", 4, {}, 50),
        ("block", "compressive", 4, {"leading": "galerkin"}, 5),
    ],
    ids=str,
)
def test_each_method_beats_pod_and_survives_saving(tmp_path, problem, method, n, options, gain):
    training, test = setting(problem)
    model = romkit.fit_nonlinear(method, training, n, **options)
    states = test.take()
    linear = training.basis.errors(test).average[n - 1]
    codes = model.encode(states, test.parameters)
    errors = romkit.nonlinear_errors(model, test)
    assert codes.shape[1] <= n + (method == "piecewise")
    assert errors.reconstruction == pytest.approx(test.product.norms(states - model.decode(codes)))
    assert linear / rms(errors.reconstruction) >= gain
    assert linear / rms(errors.prediction) >= max(gain / 3, 1)
    model.save(tmp_path / "m.zarr")
    loaded = romkit.load(tmp_path / "m.zarr")
    assert np.abs(loaded.predict(test.parameters) - model.predict(test.parameters)).max() < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_manifold_is_recovered(seed):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(-1, 1, (3, 300))
    features = np.column_stack(
        [np.ones(300), a, b, c, *(0.3 * np.array([a * a, a * b, a * c, b * b, b * c, c * c]))]
    )
    states = features @ random.normal(size=(10, 80))
    model = romkit.fit_nonlinear("quadratic", states[:200], 3)
    assert np.abs(model.decode(model.encode(states[200:])) - states[200:]).max() < 1e-8


def test_a_tolerance_stops_the_splitting():
    training, _ = setting("block")
    model = romkit.fit_nonlinear("piecewise", training, 4, tolerance=0.05)
    assert 1 < len(model.partition) < 128
    errors = romkit.nonlinear_errors(model, training.snapshots)
    assert rms(errors.reconstruction) <= 0.05 * rms(training.basis.training.norms)


@pytest.mark.parametrize(
    ("method", "placed", "cause"),
    [
        ("wasserstein", True, "signed"),
        ("registration", False, "no coordinates"),
        ("neural", False, "no coordinates"),
        ("piecewise", True, "no parameters"),
    ],
)
def test_a_method_that_does_not_apply_says_why(method, placed, cause):
    states = np.random.default_rng(0).normal(size=(9, 20))
    snapshots = romkit.Snapshots.of(
        states, geometry=romkit.transport(20).geometry if placed else None
    )
    with pytest.raises(romkit.InputError, match=cause):
        romkit.fit_nonlinear(method, snapshots, 3)


def test_piecewise_solves_its_equation_in_any_product(block):
    train = romkit.Snapshots.of(block.train, block.problem.geometry.mass, parameters=block.thetas)
    model = romkit.fit_nonlinear("piecewise", train, 4, problem=block.problem)
    assert np.abs(model.predict(block.unseen) - block.test).max() < 0.2 * block.test.max()
    with pytest.raises(romkit.InputError, match="starts with its cell"):
        model.decode([-1, 0, 0, 0, 0])


def test_the_two_errors_are_those_of_whole_states_and_far_queries_are_flagged():
    problem = romkit.burgers(200)
    train, test = (problem.snapshots(problem.parameters.sample(40, seed=seed)) for seed in (0, 1))
    model, states = romkit.fit_nonlinear("quadratic", train, 4), test.take()
    found, norms = romkit.nonlinear_errors(model, test), problem.product.norms
    assert found.reconstruction == pytest.approx(norms(model.decode(model.encode(states)) - states))
    assert found.prediction == pytest.approx(norms(model.predict(test.parameters) - states))
    queries = [problem.parameters.centre, 3 * problem.parameters.high]
    assert model.evaluate(queries).far_from_samples.tolist() == [False, True]
