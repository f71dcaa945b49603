import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from romkit.solvers.factorization import cholesky


@given(st.integers(0, 999), st.integers(1, 80), st.integers(0, 40), st.booleans())
def test_cholesky_matches_a_dense_solve(seed, size, count, reused):
    """With `reused`, this also holds SciPy's kernels to the order of work that romkit relies on."""
    random = np.random.default_rng(seed)
    factor = sparse.random_array((size, size), density=0.05, rng=random)
    matrix = (factor @ factor.T + sparse.eye_array(size)).tocsr()
    loads = random.normal(size=(count, size))
    assert cholesky(matrix, reused)(loads) == pytest.approx(
        np.linalg.solve(matrix.toarray(), loads.T).T
    )
