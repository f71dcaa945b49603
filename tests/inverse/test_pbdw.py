import numpy as np
import pytest
import scipy.linalg

import romkit
from references import least_squares_pbdw, rms, saddle_point_pbdw, whitening


@pytest.mark.parametrize("kind", ["gaussian", "point", "average"])
def test_errors_beta_and_bounds_match_dense_references(block, kind):
    sensors, factor = (
        romkit.Sensors.at(block.problem.geometry, 25, kind),
        whitening(block.problem.product),
    )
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


def test_more_modes_than_sensors_are_refused(block):
    with pytest.raises(romkit.InputError, match="n = 10 and there are m = 9"):
        romkit.pbdw(block.basis, romkit.Sensors.at(block.problem.geometry, 9), block.train, n=10)


def test_a_mode_that_no_sensor_sees_ends_the_curve(caplog):
    states = np.diag([3.0, 2, 1, 0])[:3]
    estimator = romkit.pbdw(romkit.pod(states, 3), romkit.Sensors.of(np.eye(4)[[0, 2, 3]]), states)
    assert romkit.pbdw_errors(estimator, states).beta == pytest.approx([1])
    assert "β is zero from n = 2" in caplog.text
