"""A Residual is the discrete problem that Firedrake solves, with global constants too."""

import numpy as np
import pytest

import romkit
from romkit.fem import quadrature
from romkit.fem.points import positive_rule
from romkit.fem.spaces import values_of
from romkit.storage.fingerprint import fingerprint

pytestmark = pytest.mark.firedrake
EXACT = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture
def fd():
    import firedrake

    return firedrake


def marked_square(fd):
    """With the marker 1 on every second cell."""
    mesh = fd.UnitSquareMesh(2, 2)
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[::2] = 1
    return fd.RelabeledMesh(mesh, [marks], [1])


def assert_solves_as_firedrake(fd, form, u, k, settings=None):
    given = romkit.Residual({"k": (1, 2)}, form, u, {"k": k}, form_compiler_parameters=settings)
    problem = given.assemble()
    assert float(k) == 1.5 and not values_of(u).any()
    fd.solve(form == 0, u, solver_parameters=EXACT, form_compiler_parameters=settings)
    assert problem.solve([1.5]) == pytest.approx(values_of(u), abs=1e-9)
    return problem


@pytest.mark.parametrize(
    "case", ["lumped", "high estimate", "marked", "facets", "parameters", "global parameters"]
)
def test_each_way_to_choose_a_rule(fd, case, monkeypatch):
    mesh = fd.UnitCubeMesh(1, 1, 1) if case == "facets" else marked_square(fd)
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v, k = fd.Function(space), fd.TestFunction(space), fd.Constant(1.5)
    form = (k * fd.inner(fd.grad(u), fd.grad(v)) + (u - fd.sin(9 * x[0] + x[1])) * v) * fd.dx
    form += {
        "lumped": 50 * (u + u**3) * v * fd.dx(scheme="KMV", degree=1),
        "high estimate": fd.cos(20 * x[0] ** 9) * v * fd.dx,
        "marked": x[1] ** 6 * u * v * fd.dx(1),  # which raises the degree of the rest there
        "facets": fd.exp(u + x[1] - 2 * x[len(x) - 1])
        * v
        * fd.ds((1, 4), degree=3, scheme="canonical")
        + abs(x[0] - 0.3) * u * v * fd.ds,
    }.get(case, u**3 * v * fd.dx)
    if case == "global parameters":
        monkeypatch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 3)
    settings = {"quadrature_degree": 1} if case == "parameters" else None
    assert_solves_as_firedrake(fd, form, u, k, settings)


@pytest.mark.parametrize(("family", "degree"), [("KMV", 2), ("BR", 1)])
def test_an_element_with_bubbles_above_its_degree(fd, family, degree):
    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), family, degree)
    u, v, k = fd.Function(space), fd.TestFunction(space), fd.Constant(1.5)
    x = fd.SpatialCoordinate(space.mesh())
    form = (
        k * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - fd.dot(x if u.ufl_shape else x[0], v) * fd.dx
    )
    assert_solves_as_firedrake(fd, form + 99 * fd.dot(u, v) * fd.dx(scheme="KMV", degree=2), u, k)


def test_each_field_has_the_rule_of_its_own_equation(fd):
    mesh = marked_square(fd)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, k, x = fd.Function(space), fd.Constant(1.5), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    form = (k * fd.inner(u, v) + fd.sin(7 * x[0] + p) * v[1] + (p - fd.cos(9 * x[1])) * q) * fd.dx
    assert_solves_as_firedrake(fd, form + u[1] * q * fd.dx(1), state, k)


@pytest.mark.filterwarnings("ignore:Applying str")
def test_a_negative_weight_is_hyper_reduced(fd):
    from finat.point_set import PointSet
    from finat.quadrature import QuadratureRule

    points = PointSet([[1 / 3, 1 / 3], [0.2, 0.2], [0.6, 0.2], [0.2, 0.6]])
    rule = QuadratureRule(points, np.array([-27, 25, 25, 25]) / 96)
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, k = fd.Function(space), fd.TestFunction(space), fd.Constant(1.5)
    load = 9 * fd.SpatialCoordinate(space.mesh())[0]
    form = (k * fd.inner(fd.grad(u), fd.grad(v)) + (u + u**3 - load) * v) * fd.dx(scheme=rule)
    problem = assert_solves_as_firedrake(fd, form, u, k)
    assert reduced_error(problem, 4) < 1e-4


def test_a_polynomial_keeps_the_points_by_which_its_stores_are_known(fd):
    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    u, v, k = fd.Function(space), fd.TestFunction(space), fd.Constant(1.5)
    material = fd.conditional(fd.SpatialCoordinate(space.mesh())[0] < 0.5, 1, 2)
    form = (u + material * u**2 / k - 1) * v * fd.dx
    (integral,) = assert_solves_as_firedrake(fd, form, u, k).equation.integrals
    assert integral.weights == pytest.approx(np.tile(positive_rule(2, 3)[1], 8) / 8)


def test_the_check_changes_no_fingerprint(fd, monkeypatch):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
    u, v, k = fd.Function(space), fd.TestFunction(space), fd.Constant(1.5)
    given = romkit.Residual({"k": (1, 2)}, (u + u**3 - k) * v * fd.dx, u, {"k": k})
    checked = fingerprint(given.assemble().definition())
    monkeypatch.setattr("romkit.problems.residual.require_agreement", lambda *_: None)
    assert fingerprint(given.assemble().definition()) == checked


def test_a_far_mesh_and_a_high_level_change_nothing(fd):
    def rise(offset):
        mesh = fd.IntervalMesh(8, offset, offset + 1)
        space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
        u, v, a, level = fd.Function(space), fd.TestFunction(space), *map(fd.Constant, (0, offset))
        form = (u.dx(0) * v.dx(0) + ((u - level) ** 3 - 99 * (x - a) ** 4) * v) * fd.dx
        box, bc = {"a": (offset, offset + 1)}, fd.DirichletBC(space, level, 1)
        start = fd.Function(space).assign(level)
        problem = romkit.Residual(box, form, u, {"a": a}, bc, initial=start).assemble()
        return problem.solve([offset + 0.25]).max() - offset

    assert rise(5e5) == pytest.approx(rise(1), rel=1e-7)


@pytest.mark.parametrize("role", ["form", "mass"])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_another_rule_than_firedrakes_is_noticed(fd, monkeypatch, role, is_mapped):
    monkeypatch.setattr(quadrature, "_agree", lambda *_: True)
    mesh = fd.UnitIntervalMesh(4)
    space, before = fd.FunctionSpace(mesh, "CG", 1), mesh.coordinates.dat.data_ro.copy()
    u, w, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
    k, measures = fd.Constant(1), {"form": fd.dx, "mass": fd.dx}
    measures[role] = fd.dx(scheme="KMV", degree=1)
    given = romkit.Residual(
        {"k": (1, 2)},
        (k * u - 1) * v * measures["form"],
        u,
        {"k": k},
        mass=w * v * measures["mass"],
        mapping=k * fd.SpatialCoordinate(mesh) if is_mapped else None,
        time={"end": 1, "steps": 2},
    )
    with pytest.raises(romkit.InputError, match=f"the {role} differs"):
        given.assemble()
    assert (mesh.coordinates.dat.data_ro == before).all()


def reduced_error(problem, size):
    training = problem.snapshots(problem.parameters.sample(12))
    model = romkit.galerkin(problem, romkit.pod(training, size), training)
    thetas = problem.parameters.sample(3, seed=1)
    exact = problem.solve(thetas)
    return abs(model.predict(thetas) - exact).max() / abs(exact).max()


@pytest.mark.parametrize("kind", ["Forms", "Residual"])
@pytest.mark.parametrize("multipliers", [None, ["level"]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_global_multiplier_is_solved_for_and_reduced(fd, kind, multipliers, order):
    """−k u″ + level = q with k u′(0) = k u′(1) = 1 and ∫ u = 3 has u = 3 + (x − ½) / k, level = q."""
    mesh = fd.UnitIntervalMesh(6)
    parts = [
        fd.FunctionSpace(mesh, "CG", 1, name="u"),
        fd.FunctionSpace(mesh, "R", 0, name="level"),
    ]
    space = fd.MixedFunctionSpace(parts[::order])
    (u, level), (v, w) = fd.TrialFunctions(space)[::order], fd.TestFunctions(space)[::order]
    stiffness, border = u.dx(0) * v.dx(0) * fd.dx, (u * w + level * v) * fd.dx
    fixed = v * fd.ds(2) - v * fd.ds(1) + 3 * w * fd.dx
    shared = {
        "parameters": {"k": (1, 10), "q": (1, 2)},
        "outputs": {"end": v * fd.ds(2), "level": w * fd.dx},
        "inner_product": stiffness + (u * v + level * w) * fd.dx,
        "multipliers": multipliers,
    }
    if kind == "Forms":
        load = [(1, fixed), ("q", v * fd.dx)]
        given = romkit.Forms(operator=[("k", stiffness), (1, border)], load=load, **shared)
    else:
        state, k, q = fd.Function(space), fd.Constant(1), fd.Function(parts[1])
        form = fd.action(k * stiffness + border, state) - fixed - q * v * fd.dx
        given = romkit.Residual(form=form, unknown=state, constants={"k": k, "q": q}, **shared)
    problem = given.assemble()
    assert problem.outputs @ problem.solve([2, 1.5]) == pytest.approx([3.25, 1.5])
    assert reduced_error(problem, 3) < 1e-9


def test_a_global_unknown_has_its_own_equation_in_time(fd):
    """A body at u, which conducts well, and a tank at T exchange heat: u′ = T − u = −T′."""
    mesh = fd.UnitIntervalMesh(3)
    space = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    (u, tank), (v, w), start = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    start.subfunctions[1].assign(2)
    problem = romkit.Forms(
        {"h": (1, 2)},
        [(1, u.dx(0) * v.dx(0) * fd.dx), ("h", (u - tank) * (v - w) * fd.dx)],
        mass=[(1, (u * v + tank * w) * fd.dx)],
        initial=start,
        time={"end": 1, "steps": 4},
    ).assemble()
    gap = 1.5**-4  # of implicit Euler
    assert problem.solve([1])[-1] == pytest.approx([1 - gap] * 4 + [1 + gap])
