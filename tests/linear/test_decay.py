import numpy as np
import pytest

import romkit


def test_rates_are_recovered_above_the_round_off_floor():
    n = np.arange(1, 200)
    fit = romkit.fit_exponential(n, np.maximum(3 * np.exp(-2 * n**0.7), 1e-15))
    assert (fit.constant, fit.rate, fit.alpha) == pytest.approx((3, 2, 0.7), rel=1e-3)
    assert romkit.fit_algebraic(n, 0.4 * n**-0.5).rate == pytest.approx(0.5)
    assert romkit.fit_algebraic([1, 2], [1, 0.5]) is None
