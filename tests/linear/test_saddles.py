import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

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


def closed_box(viscosity, stabilized=False, leak=0.0, **options):
    """A constant is in the kernel of Bᵀ. The velocity goes as 1 / viscosity, and the pressure stays."""
    random, centring = np.random.default_rng(0), np.eye(15) - 1 / 15
    first, second = (each @ each.T / 40 + np.eye(40) for each in random.normal(size=(2, 40, 40)))
    coupling = np.pad(centring @ random.normal(size=(15, 40)), ((40, 0), (0, 15)))
    terms = [
        (f"{viscosity} * {name}", np.pad(each, (0, 15)))
        for name, each in [("a", first), (1, second)]
    ]
    terms += [(1, coupling + coupling.T), (-stabilized / viscosity, np.pad(centring, (40, 0)))]
    load = np.append(random.normal(size=40), np.full(15, leak / viscosity))
    return romkit.matrix_problem({"a": (0.1, 10)}, terms, [(1, load)], **options)


@pytest.mark.parametrize("stabilized", [False, True])
@pytest.mark.parametrize("viscosity", [1e-12, 1e21])
def test_a_closed_box_does_not_depend_on_the_unit_of_its_viscosity(viscosity, stabilized):
    usual, units = closed_box(1, stabilized).solve([2]), np.repeat([viscosity, 1], [40, 15])
    problem = closed_box(viscosity, stabilized, fields={"u": (0, 40), "p": (40, 55)})
    assert usual[40:].mean() == pytest.approx(0, abs=1e-13)
    assert problem.solve([2]) * units == pytest.approx(usual, abs=1e-12)

    with pytest.raises(romkit.SolveError, match="do not balance"):
        closed_box(viscosity, stabilized, leak=1e-3).solve([2])

    train = romkit.weigh_fields(problem.snapshots(problem.parameters.sample(20)))
    greedy = romkit.weak_greedy(problem, problem.parameters.sample(50), 6, weights="balanced")
    for model in (romkit.galerkin(problem, romkit.pod(train, 6), train), greedy.model):
        assert model.predict([2]) * units == pytest.approx(usual, abs=1e-4)
        found = romkit.galerkin_errors(
            model, problem.snapshots(problem.parameters.sample(9, seed=1))
        )
        assert 0.1 < found.bound.average[-1] / found.error.average[-1] < 30


@pytest.mark.firedrake
def test_few_points_keep_the_jacobian_of_a_flow_that_a_force_drives():
    import firedrake as fd

    given = runpy.run_path(Path(__file__).parents[2] / "examples/flows.py")["navier_stokes"](6)
    space, (x, y) = (
        given.unknown.function_space(),
        fd.SpatialCoordinate(given.unknown.function_space().subspaces[0].mesh()),
    )
    force = fd.as_vector([given.constants["tilt"] * fd.sin(fd.pi * y), x * x])
    problem = replace(
        given,
        parameters={"Re": (5, 50), "tilt": (0.5, 2)},
        form=given.form - fd.inner(force, fd.TestFunctions(space)[0]) * fd.dx(degree=5),
        bcs=[fd.DirichletBC(space.sub(0), 0, (1, 3, 4))],
    ).assemble()
    train = problem.snapshots(problem.parameters.sample(25))
    for size in (4, 5, 6):
        model = romkit.galerkin(problem, romkit.pod(train, size), train)
        assert model.evaluate(problem.parameters.sample(50, seed=1)).converged.all()


@pytest.mark.parametrize("time", [None, {"end": 0.2, "steps": 10}])
def test_a_weighted_field_in_a_small_unit_errs_about_as_its_projection(time):
    size = 200
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)) * size**2
    unit, left = sparse.eye_array(size), sparse.diags_array(1.0 * (np.arange(size) < 80))
    problem = romkit.matrix_problem(
        {"a": (1, 5), "b": (1, 500)},
        [
            ("a", sparse.block_diag([second, 0 * unit])),
            (1, sparse.block_array([[0 * unit, None], [-1e-10 * unit, second]])),
            ("b", sparse.block_diag([left, unit])),
        ],
        [(1, np.repeat([1e3, 0], size))],
        fields={"T": (0, size), "c": (size, 2 * size)},
        mass=[(1, sparse.eye_array(2 * size))] if time else (),
        time=time,
    )
    basis = romkit.pod(romkit.weigh_fields(problem.snapshots(problem.parameters.sample(30))), 10)
    exact = problem.solve([2, 50])
    found = romkit.galerkin(problem, basis).predict([2, 50])
    best = basis.decode(basis.encode(exact))
    assert np.abs(found - exact)[..., size:].max() < 5 * np.abs(best - exact)[..., size:].max()
