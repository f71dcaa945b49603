import numpy as np
import pytest

import romkit


def test_reference_values(backend):
    problem = romkit.thermal_block(backend=backend)
    ones, mixed, scaled = problem.solve([[1, 1, 1, 1], [2, 3, 1, 1], [5, 7.5, 2.5, 2.5]])
    assert ones.max() == pytest.approx(0.073646172469958, abs=1e-14)
    assert mixed.max() == pytest.approx(0.049350232144824, abs=1e-14)
    assert scaled == pytest.approx(mixed / 2.5, abs=1e-15)


def test_exact_centre_value_and_integral(backend):
    problem = romkit.thermal_block(resolution=32, degree=2, backend=backend)
    state = problem.solve([1, 1, 1, 1])
    assert state.max() == pytest.approx(0.07367135, abs=5e-8)
    assert state @ problem.load.terms[0] == pytest.approx(0.03514425, abs=2e-7)


def test_blocks_are_numbered_from_the_origin_with_x_fastest():
    problem = romkit.thermal_block((3, 2), 12, backend="skfem")
    for index, centre in [(1, (1 / 2, 1 / 4)), (3, (1 / 6, 3 / 4))]:
        state = problem.solve(np.where(np.arange(6) == index, 1, 1e4))
        assert problem.geometry.coordinates[state.argmax()] == pytest.approx(centre)


@pytest.mark.firedrake
@pytest.mark.parametrize(
    ("blocks", "degree"), [((3, 2), 1), ((2, 2), 2), ((2, 1, 3), 1), ((2, 2, 2), 2)]
)
def test_backends_agree(blocks, degree):
    ours, theirs = (
        romkit.thermal_block(blocks, 6, degree=degree, backend=b) for b in ("skfem", "firedrake")
    )
    thetas = ours.parameters.sample(3)
    assert np.abs(ours.solve(thetas) - theirs.solve(thetas)).max() < 1e-13
    assert abs(ours.product.matrix - theirs.product.matrix).max() < 1e-12


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (16, 32)), (2, 2, (8, 16)), (3, 1, (8, 16)), (3, 2, (4, 8))]
)
def test_convergence_rates(backend, dim, degree, sizes):
    """u = Π sin(πxᵢ) solves −Δu = dπ²u. The errors fall like h^(k+1) in L², and h^k in H¹."""
    from scipy.sparse.linalg import spsolve

    errors = []
    for size in sizes:
        problem = romkit.thermal_block([1] * dim, size, degree=degree, backend=backend)
        points, weights, values = problem.geometry.quadrature()
        exact = np.sin(np.pi * points).prod(axis=1)
        load = values.T @ (weights * dim * np.pi**2 * exact)
        state = spsolve(problem.operator.terms[0].tocsc(), load)
        energy = dim * np.pi**2 / 2**dim - load @ state  # Galerkin orthogonality
        errors.append([weights @ (values @ state - exact) ** 2, energy])
    rates = np.log2(np.divide(*errors)) / 2
    assert rates == pytest.approx([degree + 1, degree], abs=0.15)


def test_the_three_products():
    h1, semi, l2 = (
        romkit.thermal_block(product=name, backend="skfem") for name in ("h1", "h1_semi", "l2")
    )
    bump = np.sin(np.pi * h1.geometry.coordinates).prod(axis=1)[None]
    squares = [problem.product.norms(bump)[0] ** 2 for problem in (h1, semi, l2)]
    assert squares == pytest.approx([0.25 + np.pi**2 / 2, np.pi**2 / 2, 0.25], rel=3e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"blocks": (3, 2), "resolution": 16}, "multiple of 6, such as 18"),
        ({"range": (0, 1)}, "must be positive"),
        ({"resolution": 10**6}, "GiB"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(romkit.InputError, match=cause):
        romkit.thermal_block(**settings)
