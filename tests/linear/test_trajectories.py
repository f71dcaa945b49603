"""Galerkin models of linear problems in time."""

import numpy as np
import pytest
import scipy.linalg

import romkit
from meshes import square

SCHEMES = ["implicit_euler", "crank_nicolson", "bdf2"]


def plate(path, **time):
    return romkit.mesh_problem(
        square(path / "a.msh", 8),
        {"k": (0.2, 2), "w": (1, 5), "c": (1, 3)},
        "k",
        capacity="c",
        source="x * cos(t)",
        dirichlet={"top": "1 + sin(w * t)"},
        robin={"rest": (1, 0)},
        initial="c * x * (1 - y)",
        outputs={"mean": "plate", "wall": "rest"},
        time={"end": 1, "steps": 10} | time,
        backend="skfem",
    )


@pytest.mark.parametrize("method", ["pod", "weak_greedy"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bound_holds_for_every_n_with_a_start_and_a_moving_boundary(tmp_path, scheme, method):
    problem = plate(tmp_path, scheme=scheme)
    thetas, test = (
        problem.parameters.sample(60),
        problem.snapshots(problem.parameters.sample(15, seed=1)),
    )
    if method == "pod":
        model = romkit.galerkin(problem, romkit.pod(problem.snapshots(thetas), 72))
    else:
        model = romkit.weak_greedy(problem, thetas, 72).model
    found = romkit.galerkin_errors(model, test)
    assert model.certified
    assert found.error.worst[-1] < 1e-10
    assert (found.bound_table >= found.error_table)[found.error_table > 1e-12].all()
    assert found.effectivities()[1].max() < (1000 if scheme == "crank_nicolson" else 50)


@pytest.mark.parametrize("seed", range(9))
def test_random_matrices_follow_the_exponential_and_keep_their_bounds(seed):
    random, size = np.random.default_rng(seed), 12
    mass, stiffness, gram = (
        each @ each.T + np.eye(size) for each in random.normal(size=(3, size, size))
    )
    mass *= 10.0 ** random.integers(0, 3)
    skew, (load, start, output) = random.normal(size=(size, size)), random.normal(size=(3, size))

    def problem(steps):
        return romkit.matrix_problem(
            {"a": (0.5, 2), "b": (-1, 1)},
            [("a", stiffness), ("b", skew - skew.T)],
            [(1, load)],
            mass=[("a + 1", mass)],
            initial=[("b", start)],
            time={"end": 0.3, "steps": steps, "scheme": SCHEMES[seed % 3]},
            inner_product=gram,
            outputs={"out": output},
        )

    matrix = stiffness + 0.5 * (skew - skew.T)
    steady = np.linalg.solve(matrix, load)
    exact = steady + scipy.linalg.expm(-0.3 * np.linalg.solve(2 * mass, matrix)) @ (
        start / 2 - steady
    )
    assert problem(400).solve([1, 0.5])[-1] == pytest.approx(exact, abs=2e-5 if seed % 3 else 3e-3)

    coarse = problem(int(random.integers(1, 8)))
    model, thetas = (
        romkit.galerkin(coarse, random.normal(size=(size, size))),
        coarse.parameters.sample(20),
    )
    states = coarse.solve(thetas)
    for n in range(size):
        found = model.evaluate(thetas, n)
        errors = coarse.product.norms(model.decode(found.coordinates) - states)
        assert (np.sqrt(np.square(errors).mean(axis=1)) <= found.bound).all()
        assert (np.abs(found.output_series[..., 0] - states @ output) <= found.output_bounds).all()
    assert model.predict(thetas) == pytest.approx(states, abs=1e-9)


@pytest.mark.parametrize("scheme", ["implicit_euler", "bdf2"])
@pytest.mark.parametrize("fall", ["t", "1 - t", "4 * t * (1 - t)"], ids=["last", "first", "midway"])
def test_the_bound_takes_the_least_coercivity_over_time(fall, scheme):
    """With all but no mass, the entry that the basis lacks is 1 / α(t), and its residual is 1."""
    problem = romkit.matrix_problem(
        {"a": (1, 2)},
        [(f"a * exp(-4 * ({fall}))", np.eye(2))],
        [(1, np.ones(2))],
        mass=[(1e-9, np.eye(2))],
        time={"end": 1, "steps": 10, "scheme": scheme},
    )
    alpha = 1.5 * np.exp(-4 * eval(fall, {"t": problem.times}))
    model = romkit.galerkin(problem, [1, 0])
    misses = problem.solve([1.5]) - model.predict([1.5])
    assert misses[:, 1] == pytest.approx(1 / alpha, rel=1e-5)
    bound = model.evaluate([1.5]).bound[0]
    assert np.sqrt(np.mean(alpha**-2)) <= bound
    assert bound == pytest.approx(1 / alpha.min(), rel=0.03)


def test_a_saved_model_runs_on_within_its_bound(tmp_path):
    problem, longer = plate(tmp_path), plate(tmp_path, end=3, steps=30)
    romkit.weak_greedy(problem, problem.parameters.sample(40), 25).model.save(tmp_path / "a.zarr")
    model = romkit.load(tmp_path / "a.zarr").until(3)
    test = longer.snapshots(longer.parameters.sample(5, seed=1))
    found = romkit.galerkin_errors(model, test)
    assert model.times == pytest.approx(longer.times)
    assert found.error.worst[-1] < found.bound.worst[-1] < found.error.worst[0] / 100
    outputs = longer.solve([1, 2, 2]) @ longer.outputs.T
    assert model.evaluate([1, 2, 2]).output_series[0] == pytest.approx(outputs, abs=1e-4)


def test_a_steady_output_keeps_its_bound_and_has_no_later_time(block):
    model = romkit.galerkin(block.problem, block.basis)
    for n in (1, 4, 8):
        found = model.evaluate(block.unseen, n)
        assert (
            abs(found.outputs - block.test @ block.problem.outputs.T) <= found.output_bounds
        ).all()
    with pytest.raises(romkit.InputError, match="steady"):
        model.until(2)


@pytest.mark.parametrize(
    ("mass", "coefficient", "scheme"),
    [([[1, 0.5], [0, 1]], "a", "bdf2"), (np.eye(2), "a * (1 + t)", "crank_nicolson")],
)
def test_no_bound_is_claimed_where_the_proof_fails(mass, coefficient, scheme, caplog):
    time = {"end": 1, "steps": 3, "scheme": scheme}
    problem = romkit.matrix_problem(
        {"a": (1, 2)},
        [(coefficient, np.eye(2))],
        [(1, np.ones(2))],
        mass=[(1, np.array(mass))],
        time=time,
    )
    assert not romkit.galerkin(problem, np.ones(2)).certified
    assert "no bound" in caplog.text


def test_an_outputs_bound_is_sharp_where_one_step_holds_all_the_error():
    time = {"end": 9, "steps": 9, "table": {"t": [0, 3, 4, 5, 9], "pulse": [0, 0, 1, 0, 0]}}
    unit, first = np.eye(2), np.array([1.0, 0])
    problem = romkit.matrix_problem(
        {"a": (1, 2)},
        [("a", unit)],
        [("pulse", first)],
        mass=[(1e-9, unit)],
        time=time,
        outputs={"u": 3 * first},
    )
    assert 1.5 <= romkit.galerkin(problem, [0, 1]).evaluate([2]).output_bounds[0, 0] < 1.7


@pytest.mark.parametrize("method", ["pod", "weak_greedy"])
@pytest.mark.parametrize(("modulus", "density"), [(1, 1), (1e11, 7800)])
def test_a_wave_in_first_order_is_stable_once_its_fields_are_named(
    modulus, density, method, caplog
):
    size, x = 60, np.arange(1, 61) / 61
    second, unit = 61**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)), np.eye(size)
    end = 2 * np.sqrt(density / modulus)

    def string(**fields):
        problem = romkit.matrix_problem(
            {"E": (modulus, 4 * modulus)},
            [(1, np.kron([[0, -1], [0, 0]], unit)), ("E", np.kron([[0, 0], [1, 0]], second))],
            [(f"sin({6 / end} * t)", np.kron([0, 1], x))],
            mass=[(1, np.kron(np.diag([1, density]), unit))],
            time={"end": end, "steps": 40, "scheme": "crank_nicolson"},
            inner_product=scipy.linalg.block_diag(second, unit),
            **fields,
        )
        train = problem.snapshots(problem.parameters.sample(10))
        if method == "pod":
            return problem, romkit.galerkin(problem, romkit.pod(train, 10), train)
        return problem, romkit.weak_greedy(problem, problem.parameters.sample(30), 10).model

    problem, model = string(fields={"u": (0, size), "v": (size, 2 * size)})
    test = problem.snapshots(problem.parameters.sample(5, seed=1))
    found = romkit.galerkin_errors(model, test)
    assert found.error.relative.worst[-1] < 5e-3
    assert 0.5 < found.bound.average[-1] / found.error.average[-1] < 10
    assert "unstable" not in caplog.text
    if modulus == 1:
        string()
        assert "may be unstable" in caplog.text


def test_a_body_that_is_insulated_is_not_certified_by_rounding(tmp_path):
    time = {"end": 1, "steps": 2}
    for size in range(3, 10):
        file = square(tmp_path / "a.msh", size)
        problem = romkit.mesh_problem(
            file, {"a": (1, 2)}, 1, source="a", capacity=1, time=time, backend="skfem"
        )
        assert not romkit.galerkin(problem, np.ones(problem.dim)).certified
