import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from romkit import InnerProduct, InputError
from romkit.space.orthonormal import gram_schmidt, span

LAPLACIAN = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))


@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 40), st.integers(0, 16))
def test_orthonormal_bases_span_ill_conditioned_vectors(seed, count, rank, decades):
    random, product = np.random.default_rng(seed), InnerProduct.of(LAPLACIAN, 40)
    factors = random.normal(size=(rank, 40)) * np.logspace(0, -decades, rank)[:, None]
    vectors = random.normal(size=(count, rank)) @ factors
    for basis in (span(product, vectors), gram_schmidt(product, vectors)[0]):
        assert np.abs(product.inner(basis, basis) - np.eye(len(basis))).max() < 1e-12
        left = vectors - product.inner(vectors, basis) @ basis
        assert product.norms(left).max() < 1e-12 * product.norms(vectors).max()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1.0, 2.0], [0.0, 1.0]], "not symmetric"),
        ([[1.0, 2.0], [2.0, 1.0]], "not positive definite"),
        ([[0.1, -0.1], [-0.1, 0.1]], "not positive definite|singular"),
        ([1.0, -1.0], "not positive definite"),
        (np.eye(3), "3 × 3"),
        (np.eye(2) * 1j, "complex"),
    ],
)
def test_a_matrix_that_is_no_inner_product_is_refused(matrix, cause):
    with pytest.raises(InputError, match=cause):
        InnerProduct.of(matrix, 2)
