import pickle

import numpy as np
import pytest

import romkit
from designs import DESIGNS, X, fitted, trial
from references import rms
from romkit.learning.gaussian_process import GaussianProcess
from romkit.learning.radial import RadialBasis


def smooth(thetas):
    return np.exp(-thetas[:, :1] * X) + np.sin(thetas[:, 1:2] * X)


def errors(model, thetas, solve=smooth):
    return np.linalg.norm(model.predict(thetas) - solve(thetas), axis=1)


@pytest.mark.parametrize("field", ["block", "wave", "bump"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_reported_error_is_that_of_new_runs(field, design):
    over_reported, over_scipy, covered = np.transpose(
        [trial(field, design, seed) for seed in range(3)]
    )
    assert np.median(over_reported) < 3
    # Along lines the report is cautious: validation must reach beyond their ends, and no query does.
    assert over_reported.min() > (0.01 if design == "one at a time" else 1 / 3)
    assert over_scipy.max() < 2
    assert covered.max() < 0.3 if design in ("one at a time", "two levels") else covered.min() > 0.7


@pytest.mark.parametrize("scatter", [1e-5, 1e-4, 3e-3])
def test_values_that_scatter_about_a_grid_count_as_that_grid(scatter):
    def solve(thetas):
        return np.abs(X - thetas[:, :1]) * (1 + thetas[:, 1:])

    random = np.random.default_rng(0)
    grid = np.array([(a, b) for a in np.linspace(0, 1, 4) for b in np.linspace(0, 1, 12)])
    thetas, new = random.normal(grid, scatter), random.random((300, 2))
    exact, measured = (fitted(each, solve(each))[0] for each in (grid, thetas))
    assert rms(errors(measured, new, solve)) < 1.5 * rms(errors(exact, new, solve))
    assert measured.evaluate(new).far_from_samples.mean() < 0.1


def test_inert_parameters_drop_out():
    thetas, new = np.random.default_rng(0).uniform(1, 3, (2, 100, 8))
    model, _ = fitted(thetas, smooth(thetas))
    assert model.learner == "a Gaussian process"
    assert errors(model, new).max() < 1e-4 * np.linalg.norm(smooth(new), axis=1).min()


def test_each_row_gets_an_estimate_that_follows_its_error():
    random = np.random.default_rng(1)
    thetas, new = random.uniform(1, 6, (40, 2)), random.uniform(0.5, 6.5, (2000, 2))
    model, _ = fitted(thetas, smooth(thetas))
    ratios = errors(model, new) / model.evaluate(new).error_estimate
    assert errors(model, new).max() > 100 * np.median(errors(model, new))
    assert 0.2 < np.median(ratios) < 2
    assert np.quantile(ratios, 0.99) < 10


def test_the_estimate_counts_what_the_basis_misses():
    thetas = np.random.default_rng(1).uniform(1, 6, (80, 2))
    train = romkit.Snapshots.of(smooth(thetas), parameters=thetas)
    model = romkit.regress(romkit.pod(train, 2), train)
    assert model.evaluate([3, 3]).error_estimate == pytest.approx(
        rms(errors(model, thetas)), rel=0.01
    )


@pytest.mark.parametrize("other", [0.1 + 0.2, float(np.float32(0.3))])
def test_a_column_that_is_constant_up_to_round_off_is_constant(other):
    thetas = np.column_stack([np.linspace(1, 3, 30), np.where(np.arange(30) == 3, other, 0.3)])
    model, _ = fitted(thetas, smooth(thetas))
    assert errors(model, np.array([[1.7, 0.3 + 1e-8]])) < 1e-4
    assert model.evaluate([[1.7, 0.3], [1.7, 0.31]]).far_from_samples.tolist() == [False, True]


@pytest.mark.parametrize("relation", [lambda a: 2 * a, lambda a: a**2])
def test_parameters_that_moved_together_vouch_only_for_that(relation):
    a = np.random.default_rng(0).uniform(1, 2, 60)
    thetas = np.column_stack([a, relation(a)])
    model, _ = fitted(thetas[:40], smooth(thetas[:40]))
    assert np.median(errors(model, thetas[40:])) < 1e-5
    assert model.evaluate(thetas[40:]).far_from_samples.mean() < 0.3
    assert model.evaluate(thetas[40:] + np.array([0, 0.2])).far_from_samples.all()
    assert errors(model, thetas[40:] + np.array([0, 0.2])).max() < 2


@pytest.mark.parametrize("signed", [False, True])
def test_a_zero_among_decades(signed):
    def solve(thetas):
        return np.sin(X + np.arcsinh(1e3 * thetas) / 5)

    sizes = np.logspace(-4, 3, 30)
    thetas = np.concatenate([[0], sizes, -sizes if signed else []])[:, None]
    model, _ = fitted(thetas, solve(thetas))
    assert errors(model, np.logspace(-5, 3, 200)[:, None], solve).max() < 0.01


def test_a_declared_log_scale_is_followed():
    problem = romkit.thermal_block(resolution=6, range=(0.01, 100, "log"), backend="skfem")
    train = problem.snapshots(problem.parameters.sample(81, "grid"))
    model = romkit.regress(romkit.pod(train, 5), train, problem=problem)
    assert model.regression.scaling(np.ones((1, 4))) == pytest.approx(0.5)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_a_parameter_or_the_field_change_nothing(factor):
    random = np.random.default_rng(2)
    thetas, new = random.uniform(1, 6, (50, 2)), random.uniform(0.8, 6.2, (200, 2))
    plain, units = fitted(thetas, smooth(thetas))[0], np.array([factor, 1])
    scaled = fitted(thetas * units, smooth(thetas) / factor)[0]
    ours, theirs = plain.evaluate(new), scaled.evaluate(new * units)
    assert scaled.predict(new * units) * factor == pytest.approx(plain.predict(new), abs=1e-6)
    assert theirs.error_estimate * factor == pytest.approx(ours.error_estimate, rel=0.05)
    assert np.array_equal(theirs.far_from_samples, ours.far_from_samples)


def test_noise_is_smoothed_and_reported():
    random = np.random.default_rng(0)
    thetas, new = random.uniform(1, 3, (2, 150, 2))
    model, train = fitted(thetas, smooth(thetas) + random.normal(0, 0.01, (150, len(X))))
    assert rms(errors(model, new)) < 0.5 * 0.01 * len(X) ** 0.5
    assert model.cross_validation(train).average[-1] == pytest.approx(0.01 * len(X) ** 0.5, rel=0.2)
    model.evaluate(new)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(new), model.predict(new))


@pytest.mark.parametrize("kernel", ["matern", "gaussian"])
def test_the_process_is_scikit_learns(kernel):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    points, new = np.random.default_rng(0).random((2, 30, 3))
    targets, lengths = np.sin(points @ [[3.0], [1], [0]]), np.array([0.5, 1, 2])
    theirs = kernels.Matern(lengths, nu=2.5) if kernel == "matern" else kernels.RBF(lengths)
    peer = GaussianProcessRegressor(theirs, alpha=1e-4, optimizer=None)
    mean, deviation = peer.fit(points, targets - targets.mean()).predict(new, return_std=True)
    process = GaussianProcess(kernel, lengths, 1e-4)
    assert process.fit(points, targets)(new)[:, 0] == pytest.approx(mean + targets.mean())
    assert process.deviation(points)(new) == pytest.approx(np.hypot(deviation, 0.01))

    def misfit(logs):
        return GaussianProcess._from_logs(kernel, logs)._misfit(points, targets)

    logs = np.log([*lengths, 1e-4])
    slopes = [(misfit(logs + step)[0] - misfit(logs - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert misfit(logs)[1] == pytest.approx(slopes, rel=1e-4)


def test_radial_functions_fit_no_polynomial_that_the_design_leaves_open():
    def kernels(points):
        return {each.kernel for each in RadialBasis.candidates(points)}

    points = np.random.default_rng(0).random((60, 2))
    assert "quintic" in kernels(points)
    assert kernels(np.column_stack([points[:, 0], points[:, 1].round()])) == kernels(points) - {
        "quintic"
    }
    assert kernels(points[:, [0, 0]] + 1e-4 * points) == {"linear"}
