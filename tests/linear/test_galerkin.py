import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import romkit
from meshes import slab
from references import whitening
from romkit.linear.coercivity import min_theta


def solved(problem, count, seed):
    return problem.snapshots(problem.parameters.sample(count, seed=seed))


@pytest.mark.parametrize("product", ["h1", "h1_semi", "l2"])
def test_the_bound_holds_down_to_round_off(product):
    problem = romkit.thermal_block(product=product, backend="skfem")
    model = romkit.galerkin(problem, romkit.pod(solved(problem, 200, 0), 27))
    found = romkit.galerkin_errors(model, solved(problem, 1000, 1))
    assert found.error.worst[-1] < 1e-11
    assert (found.bound_table >= found.error_table).all()
    if product == "h1_semi":
        assert (found.bound_table / found.error_table)[:, found.error.worst > 1e-11].max() < 10
        assert found.effectivities()[1].max() < 10


def test_a_dense_reference_and_cea():
    problem = romkit.thermal_block(resolution=16, product="h1_semi", backend="skfem")
    basis = romkit.pod(solved(problem, 50, 0), 10)
    test = solved(problem, 20, 1)
    factor = whitening(problem.product)
    model = romkit.galerkin(problem, basis)
    found = romkit.galerkin_errors(model, test)
    for row, (theta, state) in enumerate(zip(test.parameters, test.take(), strict=True)):
        matrix, load = problem.operator.at(theta).toarray(), problem.load.at(theta)
        for n in (1, 5, 10):
            v = basis.modes[:n]
            reduced = np.linalg.solve(v @ matrix @ v.T, v @ load) @ v
            error = np.linalg.norm((state - reduced) @ factor)
            best = np.linalg.norm((state - state @ factor @ (v @ factor).T @ v) @ factor)
            residual = np.linalg.norm(np.linalg.solve(factor, load - matrix @ reduced))
            assert found.error_table[row, n - 1] == pytest.approx(error, rel=1e-9)
            assert found.bound_table[row, n - 1] == pytest.approx(residual / theta.min(), rel=1e-5)
            assert best <= error <= np.sqrt(theta.max() / theta.min()) * best
        assert model.predict(theta) == pytest.approx(reduced)
        assert model.evaluate(theta).outputs[0] == pytest.approx([load @ reduced])


def test_lifting_and_outputs_live_in_the_saved_model(tmp_path):
    problem = romkit.mesh_problem(
        slab(tmp_path / "s.msh", size=8),
        {"k": (1, 9), "g": (-2, 2)},
        {"near": "k", "far": 1},
        source={"far": 3},
        dirichlet={"left": "g**2", "right": 7},
        outputs={"mean": "near"},
        backend="skfem",
    )
    test = solved(problem, 20, 1)
    states = test.take()
    greedy = romkit.weak_greedy(problem, problem.parameters.sample(200), tolerance=1e-9)
    for built in (
        romkit.galerkin(problem, romkit.pod(solved(problem, 40, 0), tolerance=1e-11)),
        greedy.model,
    ):
        built.save(tmp_path / "m.zarr")
        model = romkit.load(tmp_path / "m.zarr")
        assert np.abs(model.predict(test.parameters) - states).max() < 1e-7
        assert model.evaluate(test.parameters).outputs == pytest.approx(states @ problem.outputs.T)
        found = romkit.galerkin_errors(model, test)
        assert (found.bound_table >= found.error_table)[found.error_table > found.floor].all()


def advection(**options):
    diffusion = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
    terms = [
        ("a", diffusion),
        ("c", sparse.diags_array([-0.1, 0.1], offsets=[-1, 1], shape=(60, 60))),
    ]
    box = {"a": (1, 3), "c": (-1, 1)}
    return romkit.matrix_problem(
        box, terms + options.pop("more", []), [(1, np.ones(60))], **options
    )


def test_min_theta_bounds_the_true_constant(block):
    for problem in (
        advection(),
        romkit.thermal_block(resolution=10, product="l2", backend="skfem"),
    ):
        thetas = np.vstack([problem.parameters.centre, problem.parameters.sample(5)])
        gram = problem.product.matrix
        matrices = [problem.operator.at(theta).toarray() for theta in thetas]
        exact = np.array([scipy.linalg.eigvalsh(a + a.T, 2 * gram.toarray())[0] for a in matrices])
        lower = min_theta(problem.operator, gram, problem.parameters)(thetas)
        assert (lower <= exact).all()
        assert lower[0] == pytest.approx(exact[0], rel=3e-3)


def test_without_a_constant_the_residual_is_only_an_indicator(caplog):
    more = [("c", sparse.eye_array(60) * 1e-3)]
    problem, constant = advection(more=more), np.ones(60)
    model = romkit.galerkin(problem, constant)
    assert model.evaluate([2, 0]).bound is None
    assert "it is not a bound" in caplog.text
    given = romkit.galerkin(advection(more=more, coercivity="a / 1000"), constant)
    theta = np.array([2.0, 0])
    residual = problem.load.at(theta) - problem.operator.at(theta) @ model.predict(theta)
    dual_norm = np.sqrt(residual @ problem.product.riesz(residual))
    assert given.evaluate(theta).bound == pytest.approx([dual_norm * 500])
    assert given.evaluate([-2, 0]).bound == [np.inf]
    with pytest.raises(romkit.InputError, match="must be positive"):
        romkit.galerkin(advection(coercivity="c"), np.ones(60))


def test_the_interpolated_problem_converges_to_full_solves(backend):
    problem = romkit.inclusion(12, backend=backend)
    train, test = solved(problem, 120, 0), solved(problem, 10, 1)
    interpolation = romkit.eim(problem, problem.parameters.sample(500))
    assert interpolation.errors(test.parameters).worst[-1] < 1e-4
    found = romkit.galerkin_errors(
        romkit.galerkin(interpolation.problem, romkit.pod(train, 50)), test
    )
    assert found.error.worst[-1] < found.error.worst[0] / 300
    assert (found.bound_table >= found.error_table).all()


def test_a_coefficient_that_reaches_zero_keeps_the_bound():
    diffusion = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
    terms, box = [("nu", diffusion), ("c", sparse.eye_array(60))], {"nu": (1, 2), "c": (0, 10)}
    problem = romkit.matrix_problem(box, terms, [(1, np.ones(60))])
    model = romkit.galerkin(problem, romkit.pod(solved(problem, 30, 0), 3))
    found = romkit.galerkin_errors(model, problem.snapshots([[1, 0], [2, 0.01], [1, 10]]))
    assert (found.error_table <= found.bound_table).all()
    assert np.isfinite(found.bound_table).all()
    assert model.evaluate([1, -1e-3]).bound == [np.inf]


def test_a_wrong_coercivity_is_refused():
    with pytest.raises(romkit.InputError, match="'100' is no lower bound"):
        advection(coercivity=100)
    with pytest.raises(romkit.InputError, match="is no lower bound"):
        advection(coercivity="1e-4 + 1e3 * (c**3 - c)**2")  # right at the centre and the corners


def test_snapshots_of_another_problem_are_exposed(caplog):
    problem = advection()
    test = solved(problem, 5, 0)
    model = romkit.galerkin(problem, test.take())
    romkit.galerkin_errors(model, romkit.Snapshots.of(2 * test.take(), parameters=test.parameters))
    assert "The error exceeds its bound" in caplog.text


@pytest.mark.parametrize("seed", range(12))
def test_no_formula_gives_a_bound_with_more_than_the_true_coercivity(seed):
    random, size = np.random.default_rng(seed), (20, 70)[seed % 2]
    first, second, odd = random.normal(size=(3, size, size)) / size**0.5
    terms = [first @ first.T + np.eye(size), second @ second.T, odd * random.uniform(0.02, 0.2)]
    box = {"a": (1, 5), "b": (0 if seed % 3 else 1, 9), "c": (-1 if seed % 4 else 0.5, 1)}
    # It is far too large in a spot that no trial finds.
    formula = "0.3 * a + 1e3 * exp(-1e14 * (a - 2.345)**2)"
    problem = romkit.matrix_problem(
        box, list(zip("abc", terms, strict=True)), [(1, np.ones(size))], coercivity=formula
    )
    model, thetas = romkit.galerkin(problem, np.ones(size)), problem.parameters.sample(40, seed=1)
    thetas[:20, 0], thetas[30:, 2] = 2.345, 9 * thetas[30:, 2]
    matrices = np.tensordot(thetas, terms, 1)
    true = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] / 2
    used = model.system.coercivity(thetas)
    assert model.certified
    assert (used <= np.maximum(true, 0)).all()
    assert used[20:30] == pytest.approx(0.3 * thetas[20:30, 0])


def test_a_right_formula_keeps_its_sharpness_on_unequal_ranges(block):
    problem = romkit.thermal_block(resolution=8, product="h1_semi", backend="skfem")
    box = dict(zip("abcd", [(1, 10), (0.1, 100), (5, 6), (0.01, 3)], strict=True))
    terms, options = (
        list(zip("abcd", problem.operator.terms, strict=True)),
        {"coercivity": "min(a, b, c, d)"},
    )
    given = romkit.matrix_problem(
        box, terms, [(1, np.ones(49))], inner_product=problem.product.matrix, **options
    )
    thetas = given.parameters.sample(50, "loguniform")
    used = romkit.galerkin(given, np.ones(49)).system.coercivity(thetas)
    assert used == pytest.approx(thetas.min(axis=1), rel=3e-3)


def test_a_formula_that_cannot_be_proved_gives_only_an_indicator(caplog):
    """Right, since the two changes never meet, but each alone takes most of the coercivity."""
    terms = [(1, np.eye(2)), ("a", np.diag([1.0, 0])), ("b", np.diag([0, 1.0]))]
    box = dict.fromkeys("ab", (-0.9, 0.9))
    problem = romkit.matrix_problem(box, terms, [(1, np.ones(2))], coercivity=0.1)
    model = romkit.galerkin(problem, [1, 0])
    assert (model.certified, model.evaluate([0, 0]).bound) == (False, None)
    assert model.evaluate([0, 0]).indicator == pytest.approx(10)
    assert "cannot be proved" in caplog.text


def test_an_interpolated_model_claims_no_bound_and_its_indicator_counts_the_interpolation():
    problem = romkit.inclusion(8, backend="skfem")
    stand_in = romkit.eim(problem, problem.parameters.sample(200), 30).problem
    model, test = romkit.galerkin(stand_in, np.eye(problem.dim)), solved(problem, 20, 1)
    found = model.evaluate(test.parameters)
    errors = problem.product.norms(model.predict(test.parameters) - test.take())
    assert (model.certified, found.bound) == (False, None)
    assert errors.min() > 1e-9
    assert (found.indicator > errors).all()


def test_an_interpolation_that_fails_on_unseen_parameters_gives_no_bound():
    problem = romkit.inclusion(8, width=0.05, backend="skfem")
    thetas = problem.parameters.sample(20)
    stand_in = romkit.eim(problem, thetas)
    model = romkit.galerkin(stand_in.problem, problem.solve(thetas[:4]))
    assert stand_in.errors(thetas).worst[-1] < 1e-5
    assert model.interpolation_error > 1
    assert not model.certified
