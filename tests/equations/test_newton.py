import numpy as np
import pytest

from romkit.equations.newton import newton


class Scalars:
    """One equation in one unknown for each row, whose terms are about `unit` in size."""

    def __init__(self, function, slope, unit):
        self.residual, self.slope, self.unit = function, slope, unit

    def linearized(self, states):
        slopes = self.slope(states)
        return lambda values: values / slopes

    def rounding(self, states):
        return np.full(states.shape, 1e-15 * self.unit)

    def norms(self, corrections):
        return abs(corrections)

    def tolerances(self, states):
        return 1e-13 * abs(states)

    def roots(self, states, residuals, corrections, rows):
        return np.where(abs(residuals) < 1e-6 * self.unit, states - corrections, np.nan)


def roots(function, slope, starts, unit=1, **options):
    with np.errstate(all="ignore"):
        start = np.array(starts, float)[:, None]
        return newton(Scalars(function, slope, unit), start, **options)[:, 0]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_damping_finds_the_root_from_where_full_steps_diverge(unit):
    given = lambda x: unit * np.arctan(x - 3), lambda x: unit / (1 + (x - 3) ** 2), [2, 9, -200]
    assert roots(*given, unit) == pytest.approx(3, rel=1e-13)
    assert roots(*given, unit, is_damped=False) == pytest.approx([3, np.nan, np.nan], nan_ok=True)


def test_a_row_with_no_root_is_nan_and_spoils_no_other():
    squares = np.array([[2.0], [-1], [1e-6], [9]])
    found = roots(lambda x: x**2 - squares, lambda x: 2 * x, [1, 0.7, 1, 0])
    assert found == pytest.approx([2**0.5, np.nan, 1e-3, np.nan], rel=1e-12, nan_ok=True)


def test_it_steps_back_from_where_the_equation_is_undefined():
    assert roots(lambda x: np.log(x) + 5, lambda x: 1 / x, [1]) == pytest.approx(np.exp(-5), 1e-12)
