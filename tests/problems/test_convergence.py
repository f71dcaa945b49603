"""Newton's method converges wherever Firedrake's default solver does, from the same start."""

import numpy as np
import pytest

import romkit

pytestmark = pytest.mark.firedrake
PRANDTL = 0.71


@pytest.fixture
def fd():
    import firedrake

    return firedrake


def heated_cavity(fd, cells, kelvins=0.0, speed=1.0):
    """Air in a square whose left wall is 1 warmer than its right. Velocities are in units of `speed`."""
    mesh = fd.UnitSquareMesh(cells, cells)
    points = mesh.coordinates.dat.data
    points -= 0.5 * np.sin(2 * np.pi * points) / (2 * np.pi)  # finer near the walls
    linear, quadratic = (fd.FunctionSpace(mesh, "CG", degree) for degree in (1, 2))
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * linear * quadratic
    state, rayleigh = fd.Function(space), fd.Constant(1)
    (u, p, temperature), (v, q, s) = fd.split(state), fd.TestFunctions(space)
    u = fd.Constant(speed) * u
    buoyancy = rayleigh * PRANDTL * (temperature - fd.Constant(kelvins))
    momentum = fd.inner(PRANDTL * fd.grad(u), fd.grad(v)) + fd.dot(fd.grad(u) * u, v)
    energy = fd.dot(fd.grad(temperature), fd.grad(s) + u * s)
    form = (momentum - buoyancy * v[1] - p * fd.div(v) - q * fd.div(u) + energy) * fd.dx
    walls = [
        fd.DirichletBC(space.sub(0), 0, "on_boundary"),
        fd.DirichletBC(space.sub(2), kelvins + 1, 1),
        fd.DirichletBC(space.sub(2), kelvins, 2),
    ]
    return romkit.Residual({"Ra": (1e3, 1e5, "log")}, form, state, {"Ra": rayleigh}, walls)


def field(problem, state, index):
    own = problem.product.fields[index]
    return state[own.start : own.stop]


def test_the_heated_cavity_converges_from_rest_to_the_benchmarks_velocity(fd):
    problem = heated_cavity(fd, 10).assemble()
    assert abs(field(problem, problem.solve([1e5]), 0)).max() == pytest.approx(68.6, rel=0.02)


def test_the_heated_cavity_is_the_same_in_other_units_and_in_kelvins(fd):
    usual, other = (heated_cavity(fd, 4, *each).assemble() for each in [(0, 1), (300, 1e9)])
    expected = field(usual, usual.solve([3e4]), 0)
    assert 1e9 * field(other, other.solve([3e4]), 0) == pytest.approx(expected, abs=1e-8)


def test_a_fluid_at_rest_converges_though_its_velocity_is_only_round_off(fd, caplog):
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, gravity = fd.Function(space), fd.Constant(1)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    form = fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(fd.grad(u) * u, v) + gravity * v[1]
    form = (form - p * fd.div(v) - q * fd.div(u)) * fd.dx
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    problem = romkit.Residual({"g": (1, 10)}, form, state, {"g": gravity}, walls).assemble()
    found, heights = problem.solve([9.8]), problem.geometry.coordinates[:, 1]
    assert field(problem, found, 0) == pytest.approx(0, abs=1e-14)
    assert field(problem, found, 1) == pytest.approx(
        9.8 * (0.5 - field(problem, heights, 1)), abs=1e-12
    )
    assert "hold only" not in caplog.text


# A flux and a source in u, its gradient g and a parameter a; the value on one side; values of a.
SCALAR = {
    "ignition": (lambda fd, u, g, a: (g, a * fd.exp(u)), 0.01, [1, 3.4]),
    "soap film": (lambda fd, u, g, a: (g / fd.sqrt(1 + fd.dot(g, g)), a), 0.01, [0.3, 1.5]),
    "shear thickening": (lambda fd, u, g, a: ((1 + fd.dot(g, g)) * g, a), 1, [1, 1e3]),
    "double well": (lambda fd, u, g, a: (g, a * (u - u**3)), 1, [5, 30, 300]),
    "shock": (lambda fd, u, g, a: (g, -a * u * g[0]), 1, [5, 30, 100]),
    "pendulum": (lambda fd, u, g, a: (g, a * fd.sin(u)), 3, [5, 12, 20, 100]),
    "soil": (lambda fd, u, g, a: (fd.exp(a * u) * g, 1), -1, [1, 4, 8]),
}


@pytest.mark.parametrize("name", SCALAR)
def test_it_finds_a_root_wherever_firedrake_does(fd, name):
    terms, value, values = SCALAR[name]
    space = fd.FunctionSpace(fd.UnitIntervalMesh(24), "CG", 1)
    u, v, a = fd.Function(space), fd.TestFunction(space), fd.Constant(1)
    flux, source = terms(fd, u, fd.grad(u), a)
    form = (fd.dot(flux, fd.grad(v)) - source * v) * fd.dx(degree=4)
    ends = [fd.DirichletBC(space, value, 1), fd.DirichletBC(space, -value / 10, 2)]
    problem = romkit.Residual({"a": (values[0], values[-1])}, form, u, {"a": a}, ends).assemble()
    compared = 0
    for each in values:
        a.assign(each)
        u.assign(0)
        try:
            # After many wild steps, round-off decides whether any root is reached.
            fd.solve(form == 0, u, ends, solver_parameters={"snes_max_it": 25})
        except fd.ConvergenceError:
            continue
        # There may be several roots, so Firedrake only has to stay at this one.
        u.dat.data[:] = ours = problem.solve([each])
        fd.solve(form == 0, u, ends, solver_parameters={"snes_atol": 1e-9 * each})
        assert ours == pytest.approx(u.dat.data_ro, abs=1e-9)
        compared += 1
    assert compared
