import runpy
from pathlib import Path

import numpy as np
import pytest

import romkit


def saddle(seed, pressure_unit=1.0, shuffled=False, **options):
    """[A Bᵀ; B 0] with 40 and 15 unknowns."""
    random = np.random.default_rng(seed)
    first, second = (
        np.pad(each @ each.T / 40 + np.eye(40), (0, 15)) for each in random.normal(size=(2, 40, 40))
    )
    coupling = np.pad(random.normal(size=(15, 40)), ((40, 0), (0, 15))) * pressure_unit
    load = random.normal(size=55) * np.repeat([1, pressure_unit * (seed % 2)], [40, 15])
    order = random.permutation(55) if shuffled else np.arange(55)
    terms = [each[order][:, order] for each in (first, second, coupling + coupling.T)]
    return romkit.matrix_problem(
        {"a": (0.1, 3), "b": (0.1, 3)},
        list(zip(["a", "b", 1], terms, strict=True)),
        [(1, load[order])],
        **options,
    ), order < 40


@pytest.mark.parametrize("method", ["pod", "weak_greedy"])
@pytest.mark.parametrize("seed", range(6))
def test_a_zero_block_is_found_in_any_order_and_unit_and_both_fields_converge(seed, method):
    named = {"fields": {"u": (0, 40), "p": (40, 55)}} if seed < 2 else {"shuffled": True}
    problem, is_velocity = saddle(seed, [1, 1e3, 1e-3][seed % 3], **named)
    thetas, unseen = problem.parameters.sample(60), problem.parameters.sample(10, seed=1)
    if method == "pod":
        model = romkit.galerkin(problem, romkit.pod(problem.snapshots(thetas), 12))
    else:
        model = romkit.weak_greedy(problem, thetas, 12).model
    exact, found = problem.solve(unseen), model.predict(unseen)
    assert not model.certified
    for part in (is_velocity, ~is_velocity):
        assert np.linalg.norm((found - exact)[:, part]) < 1e-4 * np.linalg.norm(exact[:, part])


def test_a_pressure_with_no_mass_is_stepped_by_bdf2_and_not_by_crank_nicolson():
    def problem(scheme):
        mass = [(1, np.diag(np.repeat([1.0, 0], [40, 15])))]
        return saddle(0, mass=mass, time={"end": 1, "steps": 8, "scheme": scheme})[0]

    flow = problem("bdf2")
    model = romkit.galerkin(flow, romkit.pod(flow.snapshots(flow.parameters.sample(20)), 14))
    assert model.predict([1, 2]) == pytest.approx(flow.solve([1, 2]), abs=1e-4)
    with pytest.raises(romkit.InputError, match="bdf2"):
        problem("crank_nicolson")


@pytest.mark.firedrake
@pytest.mark.parametrize(("name", "resolution"), [("navier_stokes", 6), ("constriction", 3)])
def test_each_field_of_a_flow_errs_about_as_its_projection(name, resolution):
    flows = runpy.run_path(Path(__file__).parents[2] / "examples/flows.py")
    problem = flows[name](resolution).assemble()
    train, exact = (
        problem.snapshots(problem.parameters.sample(40)),
        problem.solve(unseen := problem.parameters.sample(8, seed=1)),
    )
    found, norms = (
        romkit.galerkin(problem, romkit.pod(train, 10), train).predict(unseen),
        problem.product.norms,
    )
    for field in problem.product.fields:
        is_own = np.isin(np.arange(problem.dim), np.arange(field.start, field.stop))
        basis = romkit.pod(train.take() * is_own, 10, product=problem.product)
        best = norms(basis.decode(basis.encode(exact * is_own)) - exact * is_own).max()
        assert norms((found - exact) * is_own).max() < 3 * best
