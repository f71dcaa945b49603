"""A basis meets its tolerance, or gives the true reason why not."""

import numpy as np
import pytest

import romkit
from spectra import draw, fewest_modes, relative_errors


@pytest.mark.parametrize("seed", range(42))
def test_pod_meets_the_tolerance_with_hardly_more_modes_than_a_dense_svd(seed):
    states, tolerance = draw(seed)
    basis = romkit.pod(states, tolerance=tolerance)
    assert basis.stop == "tolerance"
    assert relative_errors(states, basis.modes)[0] <= 1.0001 * tolerance
    assert basis.size <= 1.05 * fewest_modes(states, tolerance) + 1


@pytest.mark.parametrize("seed", range(100, 114))
def test_the_greedy_meets_the_tolerance_and_stops_there(seed):
    states, tolerance = draw(seed)
    basis = romkit.greedy(states, tolerance=tolerance)
    assert basis.stop == "tolerance"
    assert relative_errors(states, basis.modes)[1] <= 1.0001 * tolerance
    assert relative_errors(states, basis.modes[:-1])[1] > 0.9999 * tolerance


@pytest.mark.parametrize("effort", [{}, {"oversampling": 0, "power_iterations": 0}])
@pytest.mark.parametrize("target", [{"size": 120}, {"tolerance": 1e-16}])
def test_the_numerical_rank_is_the_true_one(effort, target):
    random = np.random.default_rng(0)
    states = random.normal(size=(150, 90)) @ random.normal(size=(90, 400))
    basis = romkit.pod(states, **target, **effort)
    assert (basis.size, basis.stop) == (90, "rank")
    assert relative_errors(states, basis.modes)[1] < 1e-12


def test_a_tolerance_holds_in_a_product_and_with_no_effort():
    random = np.random.default_rng(0)
    states, weights = random.normal(size=(130, 300)), np.logspace(-3, 3, 300)
    basis = romkit.pod(states, tolerance=0.01, product=weights, oversampling=0, power_iterations=0)
    assert relative_errors(states * weights**0.5, basis.modes * weights**0.5)[0] <= 0.01
