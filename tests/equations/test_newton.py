import numpy as np
import pytest

from romkit.equations.newton import newton


def roots(function, slope, starts):
    def linearized(states):
        slopes = slope(states)
        return lambda values: values / slopes

    with np.errstate(all="ignore"):
        return newton(function, linearized, np.array(starts, float)[:, None], 1e-13)[:, 0]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_damping_finds_the_root_from_where_full_steps_diverge(unit):
    found = roots(
        lambda x: unit * np.arctan(x - 3), lambda x: unit / (1 + (x - 3) ** 2), [2, 9, -200]
    )
    assert found == pytest.approx(3, rel=1e-13)


def test_a_row_with_no_root_is_nan_and_spoils_no_other():
    squares = np.array([[2.0], [-1], [1e-6], [9]])
    found = roots(lambda x: x**2 - squares, lambda x: 2 * x, [1, 0.7, 1, 0])
    assert found == pytest.approx([2**0.5, np.nan, 1e-3, np.nan], rel=1e-12, nan_ok=True)


def test_it_steps_back_from_where_the_equation_is_undefined():
    assert roots(lambda x: np.log(x) + 5, lambda x: 1 / x, [1]) == pytest.approx(np.exp(-5), 1e-12)
