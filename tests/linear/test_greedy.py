import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import romkit
from references import greedy_picks, projection_errors, whitening
from romkit.parallel import Inline


class CountingPasses(Inline):
    passes = 0

    def completed(self, function, items):
        self.passes += 1
        return super().completed(function, items)


@pytest.mark.parametrize(("guided", "most"), [(False, 3), (True, 1)])
def test_thermal_block_picks_are_the_textbooks(block, guided, most):
    white, counter = block.train @ whitening(block.problem.product), CountingPasses()
    guide = block.basis if guided else None
    basis = romkit.greedy(
        block.train, 25, product=block.problem.product, guide=guide, executor=counter
    )
    picks, errors = greedy_picks(white)
    count = np.count_nonzero(errors > 1e-10)
    assert count > 20
    assert basis.picks[:count].tolist() == picks[:count].tolist()
    assert (
        np.abs(basis.errors().worst - errors[1:26]).max() < 1e-12 * block.basis.singular_values[0]
    )
    assert counter.passes <= most


def test_transport_needs_far_fewer_passes_than_picks():
    problem, counter = romkit.transport(1000), CountingPasses()
    states = problem.solve(problem.parameters.sample(1000))
    basis = romkit.greedy(states, 50, product=problem.product, executor=counter)
    assert basis.picks.tolist() == greedy_picks(states)[0][:50].tolist()
    assert counter.passes <= 16


@given(
    st.integers(0, 999),
    st.integers(1, 80),
    st.integers(1, 80),
    st.integers(0, 8),
    st.sampled_from([1, 0.8, 0.3]),
)
def test_each_pick_is_within_gamma_of_the_farthest(seed, count, dim, decades, gamma):
    states = np.random.default_rng(seed).normal(size=(count, dim)) * np.logspace(0, -decades, dim)
    basis = romkit.greedy(states, 12, gamma=gamma)
    assert len(basis) == min(12, count, dim)
    errors = np.column_stack(
        [np.linalg.norm(states, axis=1), projection_errors(states, basis.modes)]
    )[:, :-1]
    assert (errors[basis.picks, range(len(basis))] >= gamma * errors.max(axis=0) - 1e-13).all()


def test_a_tolerance_stops_it(block):
    basis = romkit.greedy(block.train, tolerance=1e-5, product=block.problem.product)
    relative = basis.errors().worst / block.problem.product.norms(block.train).max()
    assert basis.stop == "tolerance"
    assert relative[-1] <= 1e-5 < relative[-2]


def test_a_saved_basis_comes_back_whole(block, tmp_path):
    basis = romkit.greedy(block.train, 6, product=block.problem.product)
    basis.save(tmp_path / "basis.zarr")
    again = romkit.load(tmp_path / "basis.zarr")
    assert (again.method, again.stop, again.product.name) == ("greedy", "size", "h1")
    assert np.array_equal(again.picks, basis.picks)
    assert np.array_equal(again.encode(block.train), basis.encode(block.train))
    assert np.array_equal(again.errors().worst, basis.errors().worst)
