from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist

import romkit
from references import whitening
from romkit.inverse import dictionary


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
    arguments = basis.truncated(4), 12, 300, "point"
    found = romkit.place_sensors(*arguments, fixed=fixed, spacing=0.15, trials=1).sensors
    assert found.names[:3] == ("s2", "s1", "s3")
    assert found.positions[0].tolist() == [0.5, 0.5]
    assert pdist(found.positions).min() >= 0.15
    monkeypatch.setattr(dictionary, "_KEPT_BYTES", 0)
    assert np.array_equal(
        romkit.place_sensors(*arguments, fixed=fixed, spacing=0.15, trials=1).sensors.positions,
        found.positions,
    )
    with pytest.raises(romkit.InputError, match=r"Only \d of the 12"):
        romkit.place_sensors(*arguments, spacing=0.7)
