import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat
from scipy.sparse.linalg import spsolve

import romkit
from romkit.parametric.affine import AffineSum
from romkit.solvers.affine import AffineSolver


def system(terms, loads, coefficients=None):
    names = [f"a{q}" for q in range(len(terms))]
    operator = AffineSum.of(
        zip(coefficients or names, map(sparse.csr_array, terms), strict=True), names
    )
    return operator, AffineSum.of(zip(["1", "a0**2"], loads, strict=False), names)


@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.sampled_from(["spd", "skew", "indefinite"]),
    st.integers(0, 3),
)
def test_every_method_matches_a_dense_solve(seed, count, kind, overlap):
    random, size = np.random.default_rng(seed), 10 * count + 3
    terms = np.zeros((count, size, size))
    for q, term in enumerate(terms):
        part = slice(10 * q, size if q == count - 1 else 10 * (q + 1) + overlap)
        factor = random.normal(size=term[part, part].shape)
        term[part, part] = factor @ factor.T + 5 * np.eye(len(factor))
        if kind == "skew":
            term[part, part] += factor - factor.T
    if kind == "indefinite":
        terms[0] *= -1
    loads, thetas = random.normal(size=(2, size)), random.uniform(1, 10, (3, count))
    exact = [
        np.linalg.solve(np.tensordot(t, terms, 1), loads[0] + t[0] ** 2 * loads[1]) for t in thetas
    ]
    for method, memory in [("direct", 2**30), ("condensed", 2**30), ("condensed", 0)]:
        solver = AffineSolver(*system(terms, loads), memory=memory, method=method)
        assert solver.method == method
        assert np.abs(solver(thetas) - exact).max() < 1e-9 * np.abs(exact).max()
        attempt = solver._attempt(thetas, np.column_stack([np.ones(3), thetas[:, 0] ** 2]))
        is_kept = method == "direct" or np.array_equal(attempt, solver(thetas))
        assert is_kept, "it fell back on a factorization"


def test_the_method_follows_the_size_of_the_sweep(block):
    few, many = (block.problem.solver(queries) for queries in (1, 1000))
    assert (few.method, many.method) == ("direct", "condensed")
    assert np.abs(few(block.thetas[:5]) - many(block.thetas[:5])).max() < 1e-14


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (lambda: romkit.thermal_block((4, 4), 96, backend="skfem"), "condensed"),
        (
            lambda: romkit.thermal_block((2, 2, 2), 14, range=(1e-6, 1), backend="skfem"),
            "condensed",
        ),
        (lambda: romkit.smooth_modes(96, backend="skfem"), "iterative"),
    ],
)
def test_a_shared_factorization_is_as_exact_as_one_for_each(problem, method):
    problem = problem()
    solver, thetas = problem.solver(10_000), problem.parameters.sample(8, "loguniform")
    exact = np.array(
        [spsolve(problem.operator.at(theta).tocsc(), problem.load.at(theta)) for theta in thetas]
    )
    assert solver.method == method
    assert (solver._condensed or solver)._shared._steps > 0
    assert (
        problem.product.norms(solver(thetas) - exact) < 1e-11 * problem.product.norms(exact)
    ).all()


def test_a_zero_coefficient_is_solved_or_refused_but_never_wrong():
    terms = [np.diag([1.0, 1, 0]), np.diag([0.0, 1, 1])]
    solver = AffineSolver(*system(terms, [np.ones(3)]), method="condensed")
    with pytest.raises(romkit.SolveError, match="singular"):
        solver(np.array([[0.0, 1.0]]))


def test_a_matrix_singular_to_round_off_is_refused():
    neumann = np.diag([1.0] + [2] * 28 + [1]) - np.eye(30, k=1) - np.eye(30, k=-1)
    with pytest.raises(romkit.SolveError, match="singular"):
        AffineSolver(*system([neumann * 0.1], [np.ones(30)]))(np.array([[0.7]]))


@pytest.mark.parametrize("coupling", ["none", "one way", "advection"])
@pytest.mark.parametrize("digits", [4, 8, 12, 20, 45])
def test_a_small_field_beside_a_large_one_is_exact_too(coupling, digits):
    """The same two fields, with the second in units that make it tiny."""
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(50, 50)) * 51**2
    stiffness, eye, unit = sparse.kronsum(line, line), sparse.eye_array(2500), 10.0**-digits
    drift = sparse.kronsum(*[sparse.diags_array([-99.0, 99], offsets=[-1, 1], shape=(50, 50))] * 2)
    blocks = [[stiffness, None], [None, stiffness + (coupling == "advection") * drift]]
    if coupling != "none":
        blocks[1][0], blocks[0][1] = -20 * unit * eye, 5 / unit * eye * (coupling == "advection")
    terms = [
        sparse.block_array(blocks),
        *(sparse.block_diag([eye * s, eye * (1 - s)]) for s in (1, 0)),
    ]
    operator, load = system(terms, [np.repeat([1, unit], 2500)], ["1", "a1", "a2"])
    thetas = 10 ** np.random.default_rng(0).uniform(0, [1, 1, 4], (12, 3))
    found = AffineSolver(operator, load, queries=1000)(thetas)
    units = sparse.diags_array(np.repeat([1, unit], 2500))
    for theta, state in zip(thetas[:3], found, strict=False):
        matrix = (units.power(-1) @ operator.at(theta) @ units).tocsc()
        assert state / units.diagonal() == pytest.approx(spsolve(matrix, np.ones(5000)), rel=1e-9)


@pytest.mark.parametrize("dtype", [np.dtype("f8").newbyteorder("<"), "f4", "i2", "g"])
def test_any_type_of_number_and_index_is_taken(dtype, tmp_path):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60)).tocsc()
    odd = sparse.csc_array(
        (line.data.astype(dtype), line.indices.astype("i8"), line.indptr.astype("i8"))
    )
    savemat(tmp_path / "k.mat", {"K": line})
    for matrix in (odd, tmp_path / "k.mat", line.toarray().astype(">f8")):
        load = [(1, np.ones(60, ">f4"))]
        problem = romkit.matrix_problem({"k": (1, 2)}, [("k", matrix)], load, inner_product=matrix)
        assert problem.solve([2]) == pytest.approx(spsolve(line, np.ones(60)) / 2)
