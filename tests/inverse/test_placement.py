from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist

import romkit
from references import rms, whitening
from romkit.inverse import candidates, exchange


@pytest.fixture
def basis(block):
    return replace(block.basis.truncated(20), geometry=block.problem.geometry)


@pytest.mark.parametrize("method", ["collective", "worst_case"])
def test_placed_sensors_are_far_more_stable_than_random_ones(basis, method):
    found = romkit.place_sensors(basis, 25, method=method)
    assert found.beta[-1] > 50 * found.random[-1]
    factor = whitening(basis.product)
    angles = scipy.linalg.subspace_angles(
        np.linalg.solve(factor, found.sensors.functionals.T), (basis.modes @ factor).T
    )
    assert found.beta[-1] == pytest.approx(np.cos(angles.max()))


def test_constraints_hold_and_streaming_changes_nothing(basis, monkeypatch):
    fixed = romkit.Sensors.at(basis.geometry, [[0.5, 0.5]], "point", names=["s2"])
    arguments = basis.truncated(4), 12, 300, "gaussian"
    found = romkit.place_sensors(*arguments, fixed=fixed, spacing=0.15, trials=1).sensors
    assert found.names[:3] == ("s2", "s1", "s3")
    assert found.positions[0].tolist() == [0.5, 0.5]
    assert pdist(found.positions).min() >= 0.15
    monkeypatch.setattr(candidates, "_KEPT_BYTES", 0)
    assert np.array_equal(
        romkit.place_sensors(*arguments, fixed=fixed, spacing=0.15, trials=1).sensors.positions,
        found.positions,
    )
    with pytest.raises(romkit.InputError, match=r"Only \d of the 12"):
        romkit.place_sensors(*arguments, spacing=0.7)


@pytest.mark.parametrize("product", ["euclidean", "l2", "h1"])
@pytest.mark.parametrize("count", [5, 10, 20])
def test_the_default_does_as_well_as_pivoted_qr_in_any_product(product, count):
    problem = romkit.thermal_block(
        resolution=24, product=product.replace("euclidean", "l2"), backend="skfem"
    )
    geometry = problem.geometry
    inner = (
        romkit.InnerProduct.euclidean(problem.dim) if product == "euclidean" else problem.product
    )
    centres = np.random.default_rng(0).uniform(0.25, 0.75, (300, 1, 2))
    states = np.exp(-((geometry.coordinates - centres) ** 2).sum(axis=2) / 0.05)
    train, test = romkit.Snapshots.of(states[:150], inner, geometry=geometry), states[150:]
    basis = romkit.pod(train, count)
    pivots = scipy.linalg.qr(basis.modes, mode="r", pivoting=True)[1][:count]
    theirs = np.linalg.solve(basis.modes[:, pivots].T, test[:, pivots].T).T @ basis.modes
    sensors = romkit.place_sensors(basis, count, kind="point").sensors
    ours = romkit.pbdw(basis, sensors, train).estimate(sensors.read(test))
    assert rms(inner.norms(ours - test)) < 1.03 * rms(inner.norms(theirs - test))
    again = romkit.Sensors.at(geometry, sensors.positions, "point")
    assert np.abs(again.functionals - sensors.functionals).max() < 1e-12


def test_an_exchange_is_priced_as_a_new_inverse_would_price_it():
    random, chosen = np.random.default_rng(0), np.arange(4)
    modes, rest = random.normal(size=(9, 4)), random.normal(size=(9, 3))

    def error(rows):
        inverse = np.linalg.inv(modes[rows])
        return np.sum((inverse @ rest[rows]) ** 2) + 0.7**2 * np.sum(inverse**2)

    expected = [
        [1 - error(np.where(chosen == i, j, chosen)) / error(chosen) for i in chosen]
        for j in range(4, 9)
    ]
    assert exchange._gains(modes, rest, 0.7, chosen)[4:] == pytest.approx(np.array(expected))


def test_exchanges_beat_pivoted_qr_and_spare_sensors_get_the_best_method(block, basis):
    def error(sensors, size):
        estimator = romkit.pbdw(basis.truncated(size), sensors, block.train)
        return rms(basis.product.norms(estimator.estimate(sensors.read(block.train)) - block.train))

    pivots = scipy.linalg.qr(basis.modes[:16], mode="r", pivoting=True)[1][:16]
    placed = romkit.place_sensors(basis.truncated(16), 16, kind="point").sensors
    assert error(placed, 16) < 0.9 * error(romkit.Sensors.of(np.eye(basis.product.dim)[pivots]), 16)
    auto, *others = (
        error(romkit.place_sensors(basis, 25, 200, method=method).sensors, 20)
        for method in ("auto", "exchange", "collective", "worst_case")
    )
    assert auto < 1.05 * min(others)


@pytest.mark.parametrize("method", ["auto", "collective", "worst_case"])
@pytest.mark.parametrize("count", [4, 9, 40])
def test_forbidden_regions_and_spacing_hold_with_any_count(basis, method, count):
    regions = [
        {"low": [0.3, 0], "high": [0.6, 1]},
        {"centre": [1, 1], "radius": 0.4},
        lambda x: x[:, 1] < 0.2,
    ]
    fixed = romkit.Sensors.at(basis.geometry, [[0.2, 0.5]], "point")
    options = {"method": method, "forbidden": regions, "spacing": 0.05, "fixed": fixed}
    positions = romkit.place_sensors(
        basis.truncated(9), count, "nodes", "point", **options
    ).sensors.positions
    x, y = positions.T
    assert ((np.abs(x - 0.45) > 0.15) & (np.hypot(x - 1, y - 1) > 0.4) & (y >= 0.2)).all()
    assert pdist(positions).min() >= 0.05
    with pytest.raises(romkit.InputError, match="is a box"):
        romkit.place_sensors(basis, count, forbidden=[{"center": [0, 0], "radius": 1}])


def test_wide_sensors_on_a_coarse_mesh_are_independent_or_refused():
    problem = romkit.thermal_block(resolution=4, backend="skfem")
    basis = romkit.pod(problem.snapshots(problem.parameters.sample(30)), 4)
    sensors = romkit.place_sensors(basis, 9, 50, method="exchange").sensors
    assert len(sensors.observation_space(basis.product)) == 9
    with pytest.raises(romkit.InputError, match="Only 9 of the 10"):
        romkit.place_sensors(basis, 10, 50, method="exchange")
