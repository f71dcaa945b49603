import numpy as np
import pytest

from romkit.inverse.noise import rounding_noise

EXACT = np.random.default_rng(0).uniform(2e-4, 9e-4, (400, 5))


def test_each_sensor_has_the_noise_of_its_own_rounding():
    forms = "{:.2e}", "{:.8e}", "{:.9f}", "{:.17g}"
    rounded = EXACT.astype(np.float32).astype(float)
    for sensor, form in enumerate(forms):
        rounded[:, sensor] = [float(form.format(value)) for value in EXACT[:, sensor]]
    found, true = rounding_noise(rounded), (rounded - EXACT).std(axis=0)
    assert found[:4] == pytest.approx(true[:4], rel=0.1, abs=0)
    assert 0.9 * true[4] < found[4] < 2 * true[4]


@pytest.mark.parametrize(
    ("row", "steps"),
    [
        ([20.13, 21.47, 20.00, 19.88, 30.00, 0], [0.01] * 6),
        ([1.23e-3, 4.5e-2, 7.89, 1.11e-3, 0.123456789], [1e-5, 1e-4, 1e-2, 1e-5, 1e-9]),
    ],
)
def test_in_one_row_a_trailing_zero_is_no_coarser_rounding(row, steps):
    assert rounding_noise(np.array([row])) == pytest.approx(np.divide(steps, np.sqrt(12)))
