"""What PBDW expects of noisy readings, against dense formulas, Monte Carlo and scipy.stats."""

import numpy as np
import pytest
from scipy.spatial.distance import mahalanobis
from scipy.stats import multivariate_normal

import romkit
from references import rms
from romkit.inverse.background import penalties_for


def decaying_states(seed):
    """States with a falling spectrum, sensors in mixed units, and a noise level for each."""
    random = np.random.default_rng(seed)
    states = random.normal(size=(200, 12)) * 0.5 ** np.arange(12) @ random.normal(size=(12, 30))
    functionals = random.normal(size=(8, 30)) * 10.0 ** random.uniform(-2, 2, (8, 1))
    noise = random.uniform(0.03, 0.3, 8) * rms(states @ functionals.T)
    return states, functionals, noise


def regularized_map(modes, functionals, noise, penalty):
    """The matrix (m, N) from readings to estimates, by the regularized saddle point."""
    gram, cross, n = functionals @ functionals.T, functionals @ modes.T, len(modes)
    weights = np.diag(penalty * noise**2 / np.mean(noise**2 / gram.diagonal()))
    system = np.block([[gram + weights, cross], [cross.T, np.zeros((n, n))]])
    return np.linalg.inv(system)[: len(noise)] @ np.vstack([functionals, modes])


@pytest.mark.parametrize("seed", range(5))
def test_the_expected_error_is_the_bias_and_all_of_the_noise(seed):
    states, functionals, noise = decaying_states(seed)
    basis, sensors = romkit.pod(states, 6), romkit.Sensors.of(functionals)
    estimator = romkit.pbdw(basis, sensors, states, noise=noise)
    penalties = penalties_for(noise)

    def by_formula(n, penalty):
        matrix = regularized_map(basis.modes[:n], functionals, noise, penalty)
        bias = rms(np.linalg.norm(sensors.read(states) @ matrix - states, axis=1))
        return np.hypot(bias, np.linalg.norm(noise[:, None] * matrix))

    expected = np.array([[by_formula(n, each) for each in penalties] for n in range(1, 7)])
    # PBDW leaves out what its frame misses of the states, which no setting changes.
    beyond = rms(np.linalg.norm(states - states @ estimator.frame.T @ estimator.frame, axis=1))
    found = estimator.whole.expected_errors(estimator.observation, noise, penalties)
    assert np.hypot(found, beyond) == pytest.approx(expected, rel=1e-6)
    assert by_formula(estimator.n, estimator.penalty) == pytest.approx(expected.min(), rel=1e-5)

    # The mean of 20,000 squares has a standard deviation of 1% at most.
    truths = np.tile(states, (100, 1))
    readings = np.random.default_rng(seed).normal(sensors.read(truths), noise)
    sampled = rms(np.linalg.norm(estimator.estimate(readings) - truths, axis=1))
    assert sampled == pytest.approx(expected.min(), rel=0.025)


@pytest.mark.parametrize("seed", range(5))
def test_on_states_of_the_background_the_upper_bound_is_the_error_from_the_noise(seed):
    states, functionals, noise = decaying_states(seed)
    basis = romkit.pod(states, 3)
    estimator = romkit.pbdw(basis, romkit.Sensors.of(functionals), states, n=3, noise=noise)
    inside = np.tile(basis.decode(basis.encode(states)), (100, 1))
    found = romkit.pbdw_errors(estimator, inside)
    matrix = regularized_map(basis.modes, functionals, noise, estimator.penalty)
    from_noise = np.linalg.norm(noise[:, None] * matrix)
    assert found.upper.average[-1] == pytest.approx(from_noise, rel=0.025)
    assert found.upper.worst[-1] == pytest.approx(found.error.worst[-1], rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_surprise_is_a_mahalanobis_distance(seed):
    states, functionals, noise = decaying_states(seed)
    sensors = romkit.Sensors.of(functionals)
    estimator = romkit.pbdw(romkit.pod(states, 6), sensors, states, noise=100 * noise)
    signals = sensors.read(states)
    inverse = np.linalg.inv(100 * signals.T @ signals / len(states) + np.diag(100 * noise) ** 2)
    readings = np.random.default_rng(seed).normal(0, 300 * noise, (10, 8))
    distances = [mahalanobis(row, np.zeros(8), inverse) for row in readings]
    assert estimator.surprise(readings) * (np.sqrt(8) + 5) == pytest.approx(distances, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_with_no_equation_the_cell_is_that_of_the_highest_gaussian_density(seed):
    """Half of the box gives a narrow cloud of states, which lies within the other half's wide one."""
    random = np.random.default_rng(seed)
    thetas = np.linspace(0, 1, 400)
    is_wide = thetas >= 0.5
    narrow, wide = (random.normal(size=(400, 2)) @ random.normal(size=(2, 20)) for _ in range(2))
    states = np.where(is_wide[:, None], 4 * wide, narrow)
    train = romkit.Snapshots.of(states, parameters=thetas)
    sensors = romkit.Sensors.of(random.normal(size=(3, 20)))
    noise = 0.02 * rms(sensors.read(narrow))
    estimator = romkit.pbdw(
        romkit.pod(train, 4), sensors, train, noise=noise, variant="piecewise", cells=2
    )
    assert len(estimator.cells) == 2

    # Each half's own estimator, and the density of its readings, whose spread is doubled.
    readings = random.normal(0, 10 * noise, (2000, 3))
    estimates, densities, distances = [], [], []
    for half in (states[~is_wide], states[is_wide]):
        own = romkit.pbdw(romkit.pod(train, 4), sensors, half, noise=noise, variant="affine")
        signals = sensors.read(half)
        covariance = 4 * np.cov(signals.T, bias=True) + np.diag(noise**2)
        law = multivariate_normal(signals.mean(axis=0), covariance)
        estimates.append(own.estimate(readings))
        densities.append(law.logpdf(readings))
        distances.append(law.logpdf(law.mean) - densities[-1])
    likeliest = np.argmax(densities, axis=0)
    assert (likeliest != np.argmin(distances, axis=0)).sum() > 20, "the volumes must matter here"
    expected = np.array(estimates)[likeliest, np.arange(len(readings))]
    assert estimator.estimate(readings) == pytest.approx(expected, abs=1e-8)
