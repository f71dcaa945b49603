"""UFL residuals and forms in time, against Firedrake's own solves."""

import runpy
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import romkit

pytestmark = pytest.mark.firedrake
FLOWS = Path(__file__).parents[2] / "examples/flows.py"
EXACT = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture
def fd():
    import firedrake

    return firedrake


def assert_same(state, function):
    """A state lacks the entries that are always zero."""
    theirs = np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])
    assert state[abs(state) > 1e-12] == pytest.approx(theirs[abs(theirs) > 1e-12], abs=1e-9)


def test_a_cavity_flow_has_a_pressure_of_mean_zero(fd):
    given = runpy.run_path(FLOWS)["navier_stokes"](4)
    ours = given.assemble().solve([150, 0.5])
    given.constants["Re"].assign(150)
    given.constants["tilt"].assign(0.5)
    settings = EXACT | {"mat_mumps_icntl_24": 1}
    fd.solve(given.form == 0, given.unknown, given.bcs, solver_parameters=settings)
    pressure = given.unknown.subfunctions[1]
    pressure -= fd.assemble(pressure * fd.dx)
    assert_same(ours, given.unknown)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mapping_gives_what_the_moved_mesh_does(fd, dim):
    """With a normal, a boundary value, a Function and a condition, all on the true shape."""
    mesh = [fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][dim - 1](*[2] * dim)
    space, x, s = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh), fd.Constant(0)
    u, v, normal = fd.Function(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    density = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    density.dat.data[:] = np.random.default_rng(0).random(density.dat.data.shape)
    stiffness = fd.conditional(density > 0.5, 2, 1) + u[0]
    body = stiffness * fd.inner(fd.grad(u), fd.grad(v)) + density * fd.dot(x, v)
    form = body * fd.dx + (fd.dot(u, v) - fd.dot(normal, v)) * fd.ds(2)
    kink = abs(x[0] - 0.5)  # at a row of nodes, so that the cells stay straight
    shear = [x[(axis + 1) % dim] / 3 + kink / 2 for axis in range(dim)]
    mapping = x + s * (x + fd.as_vector(shear))

    def bc():
        return fd.DirichletBC(space, s * (x + fd.as_vector([1] * dim)), 1)

    ours = romkit.Residual({"s": (0, 0.5)}, form, u, {"s": s}, bc(), mapping=mapping).assemble()
    s.assign(0.3)
    mesh.coordinates.assign(fd.Function(mesh.coordinates).interpolate(mapping))
    fd.solve(form == 0, u, bc(), solver_parameters=EXACT)
    assert_same(ours.solve([0.3]), u)


@pytest.mark.parametrize("kind", ["Forms", "Residual"])
def test_steps_in_time_from_a_start_with_a_moving_boundary_value(fd, kind):
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u, w, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
    k, t, x = fd.Constant(0.7), fd.Constant(0), fd.SpatialCoordinate(space.mesh())
    start, time = fd.Function(space).interpolate(1 + x[0] ** 2), {"end": 1, "steps": 4}
    form = (k * fd.inner(fd.grad(u), fd.grad(v)) - t * v) * fd.dx
    bc = fd.DirichletBC(space, fd.cos(3 * t), 1)
    shared = {"initial": start, "time": time, "parameters": {"k": (0.1, 1)}}
    if kind == "Forms":
        given = romkit.Forms(
            operator=[("k", fd.inner(fd.grad(w), fd.grad(v)) * fd.dx)],
            load=[("t", v * fd.dx)],
            bcs=[("cos(3 * t)", fd.DirichletBC(space, 1, 1))],
            mass=[(2, w * v * fd.dx)],
            **shared,
        )
    else:
        form += u**3 * v * fd.dx
        constants, mass = {"k": k, "t": t}, 2 * w * v * fd.dx
        given = romkit.Residual(
            form=form, unknown=u, constants=constants, bcs=[bc], mass=mass, **shared
        )
    for step, state in enumerate(given.assemble().solve([0.7]), 1):
        t.assign(step / 4)
        fd.solve(form + 8 * (u - start) * v * fd.dx == 0, u, bc, solver_parameters=EXACT)
        assert_same(state, start.assign(u))


def test_what_cannot_be_translated_is_refused_by_name(fd):
    mesh = fd.UnitSquareMesh(2, 2)
    space, a, x = fd.FunctionSpace(mesh, "CG", 2), fd.Constant(1), fd.SpatialCoordinate(mesh)
    u, v = fd.Function(space), fd.TestFunction(space)
    flux = fd.Function(fluxes := fd.FunctionSpace(mesh, "RT", 1))
    plain = (a * u + u**3 - 1) * v * fd.dx
    for words, given in {
        "Erf, in the term": {"form": plain + fd.erf(u) * v * fd.dx},
        "second derivative": {"form": plain + fd.div(fd.grad(u)) * v * fd.dx},
        "interior_facet": {"form": plain + fd.jump(u) * fd.jump(v) * fd.dS},
        "CellDiameter on a mapped": {
            "form": plain + fd.CellDiameter(mesh) * v * fd.dx,
            "mapping": a * x,
        },
        "stands in no form": {"form": (u - 1) * v * fd.dx, "bcs": None},
        "may not hold the unknown": {"bcs": [fd.DirichletBC(space, u + 1, 1)]},
        "H.div.": {
            "form": a * fd.inner(flux, fd.TestFunction(fluxes)) * fd.dx,
            "unknown": flux,
            "mapping": a * x,
        },
        "subdomain_data": {"form": plain + v * fd.dx(subdomain_data=fd.SubDomainData(x[0] < 0.5))},
        "'Quadrature'": {
            "form": plain
            + fd.Function(fd.FunctionSpace(mesh, "Quadrature", 2)) * v * fd.dx(degree=2)
        },
        "no quadrature rule": {"form": plain + u * v * fd.dx(scheme="simpson")},
        "marker 7": {"form": plain + u * v * fd.ds(7)},
        "does not hold the unknown": {"unknown": fd.Function(space)},
        "'a' has no Constant": {"constants": {}},
        "needs `time`": {"constants": {"a": a, "t": fd.Constant(0)}},
        "folds the mesh": {"mapping": [x[0] * (1.5 - a), x[1]]},
        "may not depend on a parameter": {"outputs": {"mean": a * v * fd.dx}},
    }.items():
        usual = {"parameters": {"a": (1, 2)}, "form": plain, "unknown": u, "constants": {"a": a}}
        with pytest.raises(romkit.InputError, match=words):
            romkit.Residual(**usual | given).assemble()


@pytest.mark.parametrize("trace", [1, 1e-9, 0])
def test_a_trace_beside_a_pressure_is_solved_as_exactly(fd, trace):
    """c″ = 6c² has the solution 1 / (x + 0.1)². With a trace of 0, that field is zero."""
    line = fd.FunctionSpace(fd.UnitIntervalMesh(200), "CG", 2)
    state, a = fd.Function(line * line), fd.Constant(1)
    (p, c), (q, d) = fd.split(state), fd.TestFunctions(space := state.function_space())
    form = (p.dx(0) * q.dx(0) - a * q + c.dx(0) * d.dx(0) + 6 / (trace or 1) * c**2 * d) * fd.dx
    exact = fd.Constant(trace) / (fd.SpatialCoordinate(line.mesh())[0] + 0.1) ** 2
    bcs = [fd.DirichletBC(space.sub(0), 1e9, 1), fd.DirichletBC(space.sub(1), exact, (1, 2))]
    problem = romkit.Residual({"a": (1, 2)}, form, state, {"a": a}, bcs).assemble()
    x = problem.geometry.coordinates[401:, 0]
    assert problem.solve([1])[401:] == pytest.approx(trace / (x + 0.1) ** 2, rel=1e-5, abs=1e-30)


def test_a_cantilever_bends_by_steps_of_its_load(fd):
    space = fd.VectorFunctionSpace(fd.RectangleMesh(12, 3, 4, 1), "CG", 2)
    u, load = fd.Function(space), fd.Constant(0.01)
    stretch = fd.Identity(2) + fd.grad(u)
    swelling = fd.ln(fd.det(stretch))
    energy = (fd.inner(stretch, stretch) / 2 - swelling + 5 * swelling**2) * fd.dx(degree=4)
    form, wall = fd.derivative(energy + load * u[1] * fd.ds(2), u), fd.DirichletBC(space, 0, 1)
    ours = (
        romkit.Residual({"load": (0, 0.01)}, form, u, {"load": load}, wall).assemble().solve([0.01])
    )
    fd.solve(form == 0, u, wall, solver_parameters=EXACT)
    assert ours == pytest.approx(u.dat.data_ro[u.dat.data_ro != 0], abs=1e-9)


def test_a_global_multiplier_holds_the_mean_at_zero(fd):
    mesh = fd.UnitIntervalMesh(20)
    space = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "R", 0)
    state, a = fd.Function(space), fd.Constant(1)
    (u, level), (v, w), x = fd.split(state), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)[0]
    form = (u.dx(0) * v.dx(0) + level * v + u * w - a * (1 + fd.cos(fd.pi * x)) * v) * fd.dx
    problem = romkit.Residual({"a": (1, 2)}, form, state, {"a": a}).assemble()
    exact = 2 * np.cos(np.pi * problem.geometry.coordinates[:41, 0]) / np.pi**2
    assert problem.solve([2]) == pytest.approx([*exact, 2], abs=1e-5)


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_boundary_value_is_not_taken_at_points_where_the_unknowns_are_moments(fd, is_mapped):
    mesh, a = fd.UnitSquareMesh(2, 2), fd.Constant(0)
    x, y = fd.SpatialCoordinate(mesh)

    def residual(degree):
        space = fd.FunctionSpace(mesh, "CG", degree, variant="integral")
        u, v = fd.Function(space), fd.TestFunction(space)
        form = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        bc = fd.DirichletBC(space, a * (1 + y**3), "on_boundary")
        mapping = fd.as_vector([x, 2 * y]) if is_mapped else None
        return romkit.Residual({"a": (1, 2)}, form, u, {"a": a}, [bc], mapping=mapping)

    with pytest.raises(romkit.InputError, match="values at points"):
        residual(3).assemble()
    # Of degree 1, the variant has only the values at the vertices.
    assert residual(1).assemble().solve([2]).max() == pytest.approx(18 if is_mapped else 4)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("ground", [0, 230])
def test_a_wire_is_heated_alike_whatever_the_level_of_its_voltage(fd, ground, order):
    """With ρ = ρ₀ (1 + αs), the largest rise s has k ρ₀ (s + αs²/2) = U²/8 (Kohlrausch)."""
    mesh = fd.IntervalMesh(20, 1e-4)
    space = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1, name=n) for n in "VT"[::order]])
    state, start, drop = fd.Function(space), fd.Function(space), fd.Constant(0)
    voltage, temperature = fd.split(state)[::order]
    q, v = fd.TestFunctions(space)[::order]
    voltages, temperatures = [space.sub(0), space.sub(1)][::order]
    start.subfunctions[::order][1].assign(293)
    current = 6e7 / (1 + 4e-3 * (temperature - 293)) * voltage.dx(0)
    form = current * (q.dx(0) - voltage.dx(0) * v) + 400 * temperature.dx(0) * v.dx(0)
    bcs = [
        fd.DirichletBC(voltages, ground, 1),
        fd.DirichletBC(voltages, ground + drop, 2),
        fd.DirichletBC(temperatures, 293, "on_boundary"),
    ]
    problem = romkit.Residual(
        {"U": (0.1, 0.2)}, form * fd.dx(degree=2), state, {"U": drop}, bcs, initial=start
    ).assemble("h1_scaled")
    rise = problem.product.split(problem.solve([0.2]))["T"].max() - 293
    assert 400 / 6e7 * (rise + 2e-3 * rise**2) == pytest.approx(0.2**2 / 8, rel=1e-3)


def test_a_jump_at_a_quadrature_point_gets_a_note_and_hides_no_other_difference(
    fd, caplog, monkeypatch
):
    mesh = fd.UnitSquareMesh(5, 5)
    space, a = fd.FunctionSpace(mesh, "CG", 1), fd.Constant(0)
    u, v = fd.Function(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    before = mesh.coordinates.dat.data_ro.copy()
    step = fd.conditional(x > y, a, 0)  # through the centres of some cells
    given = romkit.Residual({"a": (1, 2)}, (u - step) * v * fd.dx(degree=1), u, {"a": a})
    # Firedrake is made to see the jump a last digit to one side, and then to the other.
    assemble = fd.assemble
    for factor, offset in [(1, 1e-15), (1, -1e-15), (1.001, 1e-15)]:
        moved = (u - fd.conditional(x > y + fd.Constant(offset), a, 0)) * v
        other = fd.Constant(factor) * moved * fd.dx(degree=1)
        monkeypatch.setattr(
            fd, "assemble", lambda f, o=other, **k: assemble(o if f is given.form else f, **k)
        )
        with nullcontext() if factor == 1 else pytest.raises(romkit.InputError, match="differs"):
            given.assemble()
        if offset < 0:
            assert "round-off picks the side" in caplog.text
    assert (mesh.coordinates.dat.data_ro == before).all()
