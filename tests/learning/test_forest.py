import numpy as np
import pytest

from romkit.learning.forest import Forest


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-10, 0), (1e10, 0), (1, 1e9)])
def test_a_forest_returns_its_own_samples_in_any_unit(unit, offset):
    inputs = np.random.default_rng(0).random((40, 2))
    values = np.sin(3 * inputs)
    found = Forest.fit(inputs, unit * (values + offset), seed=0)(inputs)
    assert found / unit - offset == pytest.approx(values, abs=1e-12 + 1e-14 * offset)
