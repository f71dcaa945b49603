import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from romkit.solvers.factorization import Refactorizer, cholesky
from romkit.solvers.substitution import kernels_work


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


@pytest.mark.parametrize("kernel", [None, lambda *arguments: None], ids=["gone", "changed"])
def test_without_scipys_private_kernels_the_solves_are_still_right(kernel, monkeypatch):
    matrix = sparse.csr_array(np.eye(5) + 0.3)
    assert kernels_work()
    monkeypatch.setattr(sparse._sparsetools, "csc_matvecs", kernel)
    kernels_work.cache_clear()
    try:
        assert cholesky(matrix)(matrix.toarray()) == pytest.approx(np.eye(5))
    finally:
        kernels_work.cache_clear()


def test_matrices_in_turn_may_change_their_pattern_sign_and_symmetry():
    random, invert = np.random.default_rng(0), Refactorizer()
    for _ in range(60):
        upper = (
            np.diag(random.normal(size=7), 1)
            if random.random() < 0.7
            else np.diag(random.normal(size=6), 2)
        )
        matrix = (
            upper + random.choice([1, 1, 1, -1]) * upper.T + random.choice([5, 5, 0.5]) * np.eye(8)
        )
        assert invert(sparse.csr_array(matrix))(matrix.T) == pytest.approx(np.eye(8), abs=1e-9)
