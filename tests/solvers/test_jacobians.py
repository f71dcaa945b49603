import numpy as np
import pytest
from scipy import sparse

from romkit.equations.integrals import Integral, Integrand
from romkit.solvers.jacobians import Jacobians


@pytest.mark.parametrize("seed", range(5))
def test_the_prepared_jacobian_is_the_sum_over_points(seed):
    random, pairs = np.random.default_rng(seed), ((0, 0), (0, 1), (1, 0))
    tests, trials = (
        tuple(sparse.random_array((40, 15), density=0.2, format="csr", rng=random) for _ in "ab")
        for _ in "uv"
    )
    integrand = Integrand((0,), None, lambda given: [given[0], given[1] ** 2, given[2]], pairs)
    weights, state, free = random.random(40), random.normal(size=15), np.arange(seed, 15)
    jacobians = Jacobians(Integral(integrand, weights, np.empty((0, 40)), trials, tests), free)
    slopes = 3.0, (trials[0] @ state) ** 2, trials[1] @ state
    expected = sum(
        tests[a].toarray().T * (weights * slope) @ trials[b].toarray()
        for (a, b), slope in zip(pairs, slopes, strict=True)
    )
    for _ in range(10):
        found = jacobians(np.array([3.0]), state).toarray()
        assert found == pytest.approx(expected[seed:, seed:], abs=1e-13)
    assert vars(jacobians)["_prepared"]
