import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import romkit
from references import greedy_picks, projection_errors, rms, whitening


@pytest.mark.parametrize("size", [3, 8, 15, 25])
def test_thermal_block_matches_a_dense_svd(block, size):
    product, factor = block.problem.product, whitening(block.problem.product)
    basis = romkit.pod(block.train, size, product=product)
    _, sigma, modes = np.linalg.svd(block.train @ factor / np.sqrt(200), full_matrices=False)
    allowed = 1e-12 * sigma[0]
    assert np.abs(basis.singular_values - sigma[:size]).max() < allowed
    assert np.linalg.norm(product.inner(basis.modes, basis.modes) - np.eye(size), 2) < 1e-12
    for states, curve in [(block.train, basis.errors()), (block.test, basis.errors(block.test))]:
        errors = projection_errors(states @ factor, modes[:size])
        assert np.abs(curve.worst - errors.max(axis=0)).max() < allowed
        assert np.abs(curve.average - rms(errors)).max() < allowed
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2)[::-1])
    assert np.abs(basis.errors().average - tails[1 : size + 1]).max() < allowed


def test_the_tutorials_decay(block):
    worst = block.basis.errors().worst[[9, 19, 24]]
    assert np.abs(np.log10(worst / [1e-3, 1e-9, 3e-13])).max() < 0.6


@pytest.mark.parametrize(("count", "size"), [(200, 25), (1000, 5), (1000, 30), (1000, 100)])
def test_a_slow_spectrum_gets_power_iterations(count, size):
    problem = romkit.transport(1000)
    states, test = (problem.solve(problem.parameters.sample(count, seed=seed)) for seed in (0, 1))
    modes = np.linalg.svd(states, full_matrices=False)[2][:size]
    basis = romkit.pod(states, size, product=problem.product)
    for rows in (states, test):
        errors, curve = projection_errors(rows / np.sqrt(1000), modes), basis.errors(rows)
        assert curve.worst == pytest.approx(errors.max(axis=0), rel=0.01)
        assert curve.average == pytest.approx(rms(errors), rel=0.01)


@given(
    st.integers(0, 999),
    st.integers(1, 90),
    st.integers(1, 90),
    st.integers(0, 14),
    st.integers(1, 10),
)
def test_a_tolerance_is_a_measured_relative_error(seed, count, dim, decades, digits):
    random, tolerance = np.random.default_rng(seed), 10**-digits
    states = random.normal(size=(count, dim)) * np.logspace(0, -decades, dim)
    basis = romkit.pod(states, tolerance=tolerance)
    errors = rms(projection_errors(states, basis.modes)) / rms(np.linalg.norm(states, axis=1))
    assert errors[-1] <= tolerance * (1 + 1e-4)
    assert (errors[:-1] > tolerance * (1 - 1e-4)).all()


def test_signs_do_not_depend_on_the_seed(block):
    other = romkit.pod(block.train, 25, product=block.problem.product, seed=5)
    assert np.abs(other.modes[:15] - block.basis.modes[:15]).max() < 1e-8


@pytest.mark.parametrize("method", [romkit.pod, romkit.greedy])
def test_more_modes_than_the_rank_are_truncated_and_said_so(block, method, caplog):
    assert 24 < len(method(block.train, 60, product=block.problem.product)) < 30
    assert "truncated" in caplog.text
    twice = np.array([[0.0, 3, 4], [0, 3, 4], [0, 0, 0]])
    assert method(twice, 3).modes == pytest.approx(np.array([[0, 0.6, 0.8]]))
    assert len(method(twice[:1], 3)) == 1
    with pytest.raises(romkit.InputError, match="Every snapshot is zero"):
        method(np.zeros((3, 4)), 2)


@pytest.mark.parametrize("method", [romkit.pod, romkit.greedy])
def test_a_store_on_workers_gives_what_an_array_gives(dask, tmp_path, method):
    problem = romkit.transport(300)
    thetas = problem.parameters.sample(300)
    stored = romkit.sweep(problem, thetas, tmp_path, executor=dask)
    ours = method(stored, 10, executor=dask)
    theirs = method(problem.solve(thetas), 10, product=problem.product)
    assert np.abs(ours.modes - theirs.modes).max() < 1e-10


@pytest.mark.parametrize("hidden", [False, True])
def test_many_snapshots_are_sampled_unless_that_misses_something(hidden):
    random = np.random.default_rng(0)
    states = np.pad(random.normal(size=(2000, 5)) @ random.normal(size=(5, 30)), ((0, 0), (0, 1)))
    states[100] = np.eye(31)[-1] * 500 * hidden  # a direction that no other snapshot has
    sigma = np.linalg.svd(states, compute_uv=False) / np.sqrt(2000)
    assert romkit.pod(states, 4).singular_values == pytest.approx(sigma[:4], rel=1e-12)


def test_a_sampled_sketch_is_as_exact_as_a_dense_svd():
    problem = romkit.thermal_block(resolution=24, backend="skfem")
    train = problem.snapshots(problem.parameters.sample(900))
    white = train.take() @ whitening(problem.product)
    _, sigma, modes = np.linalg.svd(white / 30, full_matrices=False)
    basis, errors = romkit.pod(train, 18), projection_errors(white, modes[:18])
    assert np.abs(basis.singular_values - sigma[:18]).max() < 1e-12 * sigma[0]
    assert np.abs(basis.errors().worst - errors.max(axis=0)).max() < 1e-12 * sigma[0]
    assert romkit.greedy(train, 15).picks.tolist() == greedy_picks(white)[0][:15].tolist()
