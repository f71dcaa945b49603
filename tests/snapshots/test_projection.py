import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import romkit
from references import whitening
from romkit.parallel import INLINE
from romkit.snapshots.projection import coordinates_in, project_and_correlate, project_for_errors


@pytest.mark.parametrize("degree", [1, 2])
def test_probes_measure_the_norm_or_more(degree):
    product = romkit.thermal_block(resolution=4, degree=degree, backend="skfem").product
    probes = product.probes(20_000)
    inverse = np.linalg.inv(whitening(product))
    ratios = np.linalg.eigvalsh(inverse @ probes.T @ probes @ inverse.T)
    assert ratios.min() > 0.85
    assert degree == 2 or ratios.max() < 1.15, "linear elements give a dominant diagonal"


@given(st.integers(0, 999), st.integers(0, 16), st.sampled_from([40, 512, 1100]))
def test_estimated_remainders_change_no_error_beyond_round_off(seed, decades, dim):
    random = np.random.default_rng(seed)
    weights = random.uniform(1, 2, dim)
    frame = np.linalg.qr(random.normal(size=(dim, 11)))[0].T / np.sqrt(weights)
    exact = random.normal(size=(60, 11)) * np.logspace(0, -decades, 11)
    exact[:, -1] *= np.logspace(0, -12, 60)  # the remainders, from large to negligible
    snapshots = romkit.Snapshots.of(exact @ frame, weights)
    errors = np.sqrt(np.cumsum(exact[:, ::-1] ** 2, axis=1))[:, ::-1]
    found = project_for_errors(snapshots, frame[:10], 6).errors()
    assert (np.abs(found - errors)[:, :7] < 2e-13 * errors[:, :1]).all()
    assert coordinates_in(snapshots, frame) == pytest.approx(exact, abs=1e-13)


def test_large_remainders_need_not_be_formed():
    random = np.random.default_rng(0)
    frame = np.linalg.qr(random.normal(size=(600, 90)))[0].T
    exact = random.normal(size=(50, 90))
    exact[:, 70:] *= np.logspace(0, -10, 50)[:, None]
    snapshots = romkit.Snapshots.of(exact @ frame)
    seen, correlation = project_and_correlate(
        snapshots, frame[:70], INLINE, has_large_remainders=True
    )
    assert seen.remainders == pytest.approx(np.linalg.norm(exact[:, 70:], axis=1), abs=1e-12)
    assert np.abs(correlation - exact[:, :70].T @ exact[:, 70:] @ frame[70:]).max() < 1e-12
