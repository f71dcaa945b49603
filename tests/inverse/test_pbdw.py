import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist

import romkit
from references import least_squares_pbdw, rms, saddle_point_pbdw, whitening


@pytest.mark.parametrize("kind", ["gaussian", "point", "average"])
def test_errors_beta_and_bounds_match_dense_references(block, kind):
    sensors = romkit.Sensors.at(block.problem.geometry, 25, kind)
    factor = whitening(block.problem.product)
    found = romkit.pbdw_errors(romkit.pbdw(block.basis, sensors, block.train), block.test)
    states, modes = block.test @ factor, block.basis.modes @ factor
    representers = np.linalg.solve(factor, sensors.functionals.T).T
    assert found.error.n.tolist() == list(range(1, 26))
    for n in (1, 4, 10, 15, 20, 25):
        estimates, beta = saddle_point_pbdw(states, modes[:n], representers)
        assert found.beta[n - 1] == pytest.approx(beta, rel=1e-6)
        if n > 15:  # the saddle point squares the condition number 1/β
            estimates = least_squares_pbdw(states, modes[:n], representers)
        if n <= 20:  # beyond, the error is mostly round-off over β
            errors = np.linalg.norm(states - estimates, axis=1)
            assert found.error.worst[n - 1] == pytest.approx(errors.max(), rel=1e-3)
            assert found.error.average[n - 1] == pytest.approx(rms(errors), rel=1e-3)
        unseen = scipy.linalg.null_space(modes[:n] @ representers.T).T @ representers
        enriched = np.linalg.qr(np.vstack([modes[:n], unseen]).T)[0]
        distances = np.linalg.norm(states - states @ enriched @ enriched.T, axis=1)
        assert found.lower.worst[n - 1] == pytest.approx(distances.max(), rel=1e-3)
        assert found.upper.worst[n - 1] == pytest.approx(distances.max() / beta, rel=1e-3)
    for case in ("worst", "average"):
        lower, error, upper = (
            getattr(curve, case) for curve in (found.lower, found.error, found.upper)
        )
        assert (lower <= error).all()
        assert (error <= upper).all()


def test_the_curve_is_the_error_of_whole_estimates(block):
    sensors = romkit.Sensors.at(block.problem.geometry)
    curve = romkit.pbdw_errors(romkit.pbdw(block.basis, sensors, block.train), block.test).error
    assert 3e-9 < curve.worst[19] < 1e-7
    assert curve.worst.argmin() < 24, "the best n lies below m"
    for n in (20, 24, 25):
        estimates = romkit.pbdw(block.basis, sensors, block.train, n=n).estimate(
            sensors.read(block.test)
        )
        worst = block.problem.product.norms(block.test - estimates).max()
        assert worst == pytest.approx(curve.worst[n - 1], rel=0.1, abs=2e-8 * (n > 20))


def test_exact_readings_are_reproduced_and_a_state_of_the_space_is_recovered(block):
    sensors = romkit.Sensors.at(block.problem.geometry)
    readings = sensors.read(block.test)
    for variant, n in [("linear", 10), ("linear", 25), ("affine", 20)]:
        estimator = romkit.pbdw(block.basis, sensors, block.train, n=n, variant=variant)
        assert sensors.read(estimator.estimate(readings)) == pytest.approx(
            readings, rel=1e-10, abs=0
        )
    inside = block.basis.decode(np.arange(1.0, 11))
    estimate = romkit.pbdw(block.basis, sensors, block.train, n=10).estimate(sensors.read(inside))
    assert np.abs(estimate - inside).max() < 1e-12


def test_affine_pbdw_is_pbdw_about_the_mean(block):
    sensors, factor = romkit.Sensors.at(block.problem.geometry, 9), whitening(block.problem.product)
    mean = block.train.mean(axis=0)
    modes = np.linalg.svd((block.train - mean) @ factor, full_matrices=False)[2][:4]
    expected, _ = saddle_point_pbdw(
        (block.test - mean) @ factor, modes, np.linalg.solve(factor, sensors.functionals.T).T
    )
    found = romkit.pbdw(block.basis, sensors, block.train, n=4, variant="affine").estimate(
        sensors.read(block.test)
    )
    assert np.abs((found - mean) @ factor - expected).max() < 1e-11


def test_the_regularized_estimator_matches_its_saddle_point(block):
    sensors, product = romkit.Sensors.at(block.problem.geometry), block.problem.product
    noise = np.linspace(1, 3, 25) * 1e-5
    estimator = romkit.pbdw(block.basis, sensors, block.train, n=6, noise=noise)
    (_, penalty), modes = estimator.settings[0], block.basis.modes[:6]
    assert penalty > 0
    representers = np.linalg.solve(product.matrix.toarray(), sensors.functionals.T).T
    gram, cross = sensors.read(representers), sensors.read(modes).T
    weights = np.diag(penalty * noise**2 / np.mean(noise**2 / gram.diagonal()))
    readings = sensors.read(block.test[0]) + noise
    system = np.block([[gram + weights, cross], [cross.T, np.zeros((6, 6))]])
    expected = np.linalg.solve(system, np.append(readings, np.zeros(6))) @ np.vstack(
        [representers, modes]
    )
    assert np.abs(estimator.estimate(readings) - expected).max() < 1e-12


def test_with_noise_the_chosen_setting_is_as_good_as_the_best_plain_one(block):
    sensors = romkit.Sensors.at(block.problem.geometry)
    noise = 0.01 * rms(sensors.read(block.train), axis=None)
    found = romkit.pbdw_errors(
        romkit.pbdw(block.basis, sensors, block.train, noise=noise), block.test
    )
    assert rms(found.chosen) <= 1.1 * found.plain.average.min()
    assert rms(found.chosen) <= found.plain.average[24] / 10
    assert (found.lower.worst <= found.error.worst).all()
    assert (found.error.worst <= found.upper.worst).all()


def test_piecewise_beats_linear_with_nine_sensors():
    problem = romkit.thermal_block(resolution=24, backend="skfem")
    train = problem.snapshots(problem.parameters.sample(2000))
    sensors = romkit.Sensors.at(problem.geometry, 9)
    basis, test = romkit.pod(train, 20), problem.solve(problem.parameters.sample(200, seed=1))
    linear = romkit.pbdw_errors(romkit.pbdw(basis, sensors, train), test).error.average.min()
    for equation in (problem, None):
        estimator = romkit.pbdw(
            basis, sensors, train, variant="piecewise", cells=48, problem=equation
        )
        errors = problem.product.norms(estimator.estimate(sensors.read(test)) - test)
        assert rms(errors) < linear / 3


def test_sensors_that_are_down_and_readings_that_make_no_sense(block):
    sensors = romkit.Sensors.at(block.problem.geometry)
    readings = sensors.read(block.test)
    readings[::2, [3, 7]] = np.nan
    rest = romkit.Sensors.of(np.delete(sensors.functionals, [3, 7], axis=0))
    expected = romkit.pbdw(block.basis, rest, block.train, n=12).estimate(
        rest.read(block.test[::2])
    )
    estimator = romkit.pbdw(block.basis, sensors, block.train, n=12)
    assert np.abs(estimator.estimate(readings)[::2] - expected).max() < 1e-12
    for noise in (0, 5e-6):
        noisy = readings + np.random.default_rng(0).normal(0, noise, readings.shape)
        noisy[5, 12] *= 1.3
        assert np.flatnonzero(estimator.with_noise(noise).surprise(noisy) > 1).tolist() == [5]
    readings[4] = np.nan
    with pytest.raises(romkit.InputError, match="Row 5 of the readings has every sensor down"):
        estimator.estimate(readings)


def test_parameters_come_back_or_are_said_to_be_undetermined(block):
    def estimate(positions):
        sensors = romkit.Sensors.at(block.problem.geometry, positions)
        estimator = romkit.pbdw(block.basis, sensors, block.train, problem=block.problem)
        return estimator.estimate_parameters(sensors.read(block.test))

    found = estimate(25)
    assert np.abs(found.parameters / block.unseen - 1).max() < 1e-6
    assert found.determined.all()
    assert found.misfit.max() < 1e-12
    assert not estimate(3).determined.any()
    on_diagonal = estimate([[x, x] for x in np.linspace(0.1, 0.9, 7)])  # θ₂ and θ₃ can swap
    assert on_diagonal.determined[np.abs(block.unseen[:, 1] - block.unseen[:, 2]) > 2].mean() < 0.3


def test_sigma_and_the_error_map_match_brute_force(block):
    sensors, product = romkit.Sensors.at(block.problem.geometry, 4), block.problem.product
    estimator = romkit.pbdw(block.basis, sensors, block.train)
    found = romkit.optimal_recovery(estimator, block.train, 0.05)
    agree = pdist(product.inner(block.train, sensors.observation_space(product))) <= found.tolerance
    assert found.pairs == agree.sum() > 0
    assert found.sigma == pytest.approx(pdist(block.train @ whitening(product))[agree].max())
    counts, errors = romkit.error_map(estimator, block.test)
    assert errors[-1] == pytest.approx(romkit.pbdw_errors(estimator, block.test).error.average)
    assert np.array_equal(np.isnan(errors), counts[:, None] < np.arange(1, 5))


@pytest.mark.parametrize("size", [2, 8])
def test_sigma_counts_what_the_basis_misses(size):
    problem = romkit.thermal_block((4, 4), 12, backend="skfem")
    train, sensors = (
        problem.snapshots(problem.parameters.sample(300)),
        romkit.Sensors.at(problem.geometry, 4),
    )
    found = romkit.optimal_recovery(romkit.pbdw(romkit.pod(train, size), sensors, train), train)
    observed = problem.product.inner(train.take(), sensors.observation_space(problem.product))
    distances = pdist(train.take() @ whitening(problem.product))
    assert found.sigma == pytest.approx(distances[pdist(observed) <= found.tolerance].max())


def test_piecewise_falls_back_where_one_space_is_better(caplog):
    random = np.random.default_rng(0)
    thetas, shapes = random.random((200, 8)), random.normal(size=(8, 60))
    states = thetas @ shapes + 0.01 * random.normal(size=(200, 60))  # flat, so cells only overfit
    train, test = romkit.Snapshots.of(states[:150], parameters=thetas[:150]), states[150:]
    arguments = romkit.pod(train, 30), romkit.Sensors.of(np.eye(60)[:12]), train
    found, affine = (romkit.pbdw(*arguments, variant=each) for each in ("piecewise", "affine"))
    assert "One affine space does better" in caplog.text
    assert np.array_equal(*(each.estimate(arguments[1].read(test)) for each in (found, affine)))


def test_more_modes_than_sensors_are_refused(block):
    with pytest.raises(romkit.InputError, match="n = 10 and there are m = 9"):
        romkit.pbdw(block.basis, romkit.Sensors.at(block.problem.geometry, 9), block.train, n=10)


def test_a_mode_that_no_sensor_sees_ends_the_curve(caplog):
    states = np.diag([3.0, 2, 1, 0])[:3]
    estimator = romkit.pbdw(romkit.pod(states, 3), romkit.Sensors.of(np.eye(4)[[0, 2, 3]]), states)
    assert romkit.pbdw_errors(estimator, states).beta == pytest.approx([1])
    assert "β is zero from n = 2" in caplog.text


@pytest.mark.parametrize("variant", ["linear", "affine"])
@pytest.mark.parametrize("seed", range(3))
def test_few_snapshots_do_not_lead_to_an_n_that_fits_only_them(variant, seed):
    problem = romkit.transport(300)
    train = problem.snapshots(problem.parameters.sample(30, seed=seed))
    sensors = romkit.Sensors.at(problem.geometry, 25)
    estimator = romkit.pbdw(romkit.pod(train, 25), sensors, train, variant=variant)
    found = romkit.pbdw_errors(estimator, problem.solve(problem.parameters.sample(200, seed=9)))
    assert rms(found.chosen) < 1.3 * found.error.average.min()


@pytest.mark.parametrize("wrong", [{"n": 2.5}, {"n": 0}, {"cells": 0}])
def test_counts_must_be_whole_and_positive(block, wrong):
    sensors = romkit.Sensors.at(block.problem.geometry, 4)
    with pytest.raises(romkit.InputError, match="whole number of at least 1"):
        romkit.pbdw(block.basis, sensors, block.train, **wrong)


def test_a_few_trajectories_do_not_vouch_for_themselves():
    problem = romkit.heat(resolution=8, backend="skfem")
    train = problem.snapshots(problem.parameters.sample(8, seed=1))
    test = problem.snapshots(problem.parameters.sample(20, seed=99))
    estimator = romkit.pbdw(romkit.pod(train, 25), romkit.Sensors.at(problem.geometry), train)
    errors = romkit.pbdw_errors(estimator, test).error.average
    assert errors[estimator.n - 1] < 2 * errors.min()
