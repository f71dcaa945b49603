"""Every indicator is in the units of the error."""

from dataclasses import fields, replace

import numpy as np
import pytest

import romkit
from meshes import square
from romkit.linear.galerkin_model import from_saved_model

SIZE = 30


def linear(kind, factor, seed=0):
    """No bound is known, and the operator's size varies by a factor of 1,000 across the box."""
    random = np.random.default_rng(seed)
    first, second = (
        each @ each.T / SIZE + np.eye(SIZE) for each in random.normal(size=(2, SIZE, SIZE))
    )
    odd, load = random.normal(size=(SIZE, SIZE)) / 30, random.normal(size=SIZE)
    more = {}
    if kind == "saddle":
        for each in (first, second, odd):
            each[22:] = each[:, 22:] = 0
        first[22:, :22] = random.normal(size=(8, 22)) / 5
        first[:22, 22:] = first[22:, :22].T
    if kind == "transient":
        more = {"mass": [(f"{factor} * s", np.eye(SIZE))], "time": {"end": 1, "steps": 4}}
    terms = [(f"{factor} * s * {c}", term) for c, term in [(1, first), ("a", second), ("c", odd)]]
    box = {"s": (0.01, 10, "log"), "a": (0.1, 2), "c": (-1, 1)}
    return romkit.matrix_problem(box, terms, [(f"{factor} * s", load)], **more)


def reduced(problem, route):
    thetas = problem.parameters.sample(30)
    if route == "greedy":
        return romkit.weak_greedy(problem, thetas, 5).model
    train = problem.snapshots(thetas)
    return romkit.galerkin(problem, romkit.pod(train, 5), train if route == "trained" else None)


def effectivities(problem, model):
    test = problem.snapshots(problem.parameters.sample(15, seed=1))
    found = romkit.galerkin_errors(model, test)
    assert not model.certified
    return found.bound_table[:, -1] / found.error_table[:, -1]


@pytest.mark.parametrize("route", ["trained", "untrained", "greedy"])
@pytest.mark.parametrize(("seed", "kind"), [(0, "steady"), (1, "saddle"), (2, "transient")])
def test_it_follows_the_error_across_the_box_however_the_equations_are_scaled(seed, kind, route):
    usual, scaled = (linear(kind, factor, seed) for factor in (1, 1e6))
    ratios = effectivities(usual, reduced(usual, route))
    assert 0.3 < ratios.min() < ratios.max() < 15
    assert effectivities(scaled, reduced(scaled, route)) == pytest.approx(ratios, rel=1e-5)


@pytest.mark.parametrize("route", ["trained", "greedy"])
def test_so_does_that_of_a_nonlinear_equation(tmp_path, route):
    file = square(tmp_path / "a.msh", 6)
    found = []
    for factor in (1, 1e6):
        problem = romkit.mesh_problem(
            file,
            {"s": (0.01, 10, "log"), "q": (1, 5), "c": (0.1, 1)},
            f"{factor} * s * (1 + c * u**2)",
            source=f"{factor} * s * (q + 3 * x)",
            dirichlet={"top": 0},
            backend="skfem",
        )
        found.append(effectivities(problem, reduced(problem, route)))
        assert 0.2 < found[-1].min() < found[-1].max() < 20
    assert found[1] == pytest.approx(found[0], rel=0.05)


def test_the_greedys_record_is_in_those_units_too():
    problem = linear("steady", 1e6)
    thetas = problem.parameters.sample(30)
    found = romkit.weak_greedy(problem, thetas, 5)
    assert found.bounds[-1] == pytest.approx(found.model.evaluate(thetas).indicator.max())


def test_a_mode_that_the_load_does_not_excite_still_gives_those_units():
    for factor in (1, 1e6):
        terms = [(factor, np.diag([1.0, -1]))]
        problem = romkit.matrix_problem({"a": (1, 2)}, terms, [(f"{factor} * a", np.eye(2)[0])])
        assert romkit.galerkin(problem, [0, 1]).evaluate([1.5]).indicator == pytest.approx([3])


def test_a_file_with_a_bare_residual_opens_with_a_scaled_one(tmp_path):
    problem = linear("steady", 1e6)
    model = reduced(problem, "untrained")
    saved = {each.name: getattr(model, each.name) for each in fields(model)}
    saved["system"] = replace(model.system, gain=1.0, trend=None)
    del saved["warning"]
    model.save(tmp_path / "a.zarr")
    thetas = problem.parameters.sample(5)
    for opened in (from_saved_model(**saved), romkit.load(tmp_path / "a.zarr")):
        assert opened.evaluate(thetas).indicator == pytest.approx(model.evaluate(thetas).indicator)
