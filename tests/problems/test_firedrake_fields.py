"""Firedrake's spaces as named fields: what sensors read and files show, against Firedrake's own."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import romkit
from romkit.fem.firedrake import load_firedrake
from romkit.fem.places import geometry_of
from romkit.fem.spaces import fields_of, values_of
from romkit.sweeps.mpi import launcher, launcher_environment
from vtk_writers import points_of, read_vtu, sizes_of

pytestmark = pytest.mark.firedrake


def mesh_of(kind):
    fd = load_firedrake()
    alone = {"comm": fd.COMM_SELF}
    if kind == "line":
        return fd.UnitIntervalMesh(5, **alone)
    if kind in ("tetrahedra", "hexahedra"):
        return fd.UnitCubeMesh(2, 2, 1, hexahedral=kind == "hexahedra", **alone)
    mesh = fd.UnitSquareMesh(3, 2, quadrilateral=kind in ("squares", "skewed"), **alone)
    if kind == "skewed":
        x, y = mesh.coordinates.dat.data.T
        x += 1.2 * x * (1 - x) * (y - 0.3)
    return fd.ExtrudedMesh(mesh, 2) if kind == "wedges" else mesh


# A mesh, its fields as (family, degree, is a vector), and the degree of a polynomial that all hold.
SPACES = [
    ("line", [("CG", 4, False)], 4),
    ("triangles", [("CG", 2, True), ("CG", 1, False)], 1),
    ("triangles", [("BDM", 2, False), ("DG", 2, False), ("CG", 3, False)], 2),
    ("tetrahedra", [("CG", 3, False), ("N2curl", 1, False)], 1),
    ("squares", [("CG", 3, True)], 3),
    ("skewed", [("CG", 2, False)], 2),
    ("hexahedra", [("CG", 2, False)], 2),
    ("wedges", [("CG", 2, False)], 2),
]


def polynomial(x, degree, component):
    return (1 + sum((axis + component + 1) * x[axis] for axis in range(len(x)))) ** degree


@pytest.mark.parametrize(("kind", "elements", "degree"), SPACES, ids=lambda each: str(each)[:30])
def test_each_field_is_read_and_drawn_where_it_lies(tmp_path, kind, elements, degree):
    fd, mesh = load_firedrake(), mesh_of(kind)
    parts = [
        (fd.VectorFunctionSpace if is_vector else fd.FunctionSpace)(
            mesh, family, order, name=f"f{at}"
        )
        for at, (family, order, is_vector) in enumerate(elements)
    ]
    space = fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]
    function, x = fd.Function(space), fd.SpatialCoordinate(mesh)
    for at, part in enumerate(function.subfunctions):
        values = [
            polynomial(x, degree, at + each) for each in range(part.function_space().value_size)
        ]
        part.interpolate(fd.as_vector(values) if part.ufl_shape else values[0])
    geometry, state = geometry_of(space, fields_of(space)), values_of(function)
    romkit.write_vtu(tmp_path / "a.vtu", geometry, state)
    grid, drawn, _ = read_vtu(tmp_path / "a.vtu")

    points = np.random.default_rng(0).random((15, geometry.dim))
    for at, (name, own) in enumerate(geometry.fields.items()):
        for component in range(own.components):
            sensors = romkit.Sensors.at(geometry, points, "point", field=name, component=component)
            assert sensors.read(state) == pytest.approx(
                polynomial(points.T, degree, at + component)
            )
            expected = polynomial(points_of(grid).T[: geometry.dim], degree, at + component)
            assert drawn[name].reshape(len(expected), -1)[:, component] == pytest.approx(expected)
    assert list(geometry.fields) == [part.name for part in parts]
    assert state @ geometry.mass @ state == pytest.approx(
        fd.assemble(fd.inner(function, function) * fd.dx)
    )
    assert grid.GetNumberOfCells() == fd.FunctionSpace(mesh, "DG", 0).dim()
    assert sizes_of(grid).sum() == pytest.approx(1)
    assert np.isfinite(geometry.coordinates).all()


def test_jumps_cell_values_and_global_constants(tmp_path):
    fd, mesh = load_firedrake(), mesh_of("triangles")
    space = (
        fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        * fd.FunctionSpace(mesh, "DG", 0)
        * fd.FunctionSpace(mesh, "R", 0)
    )
    function = fd.Function(space)
    for part in function.subfunctions:
        part.dat.data[:] = np.random.default_rng(0).random(part.dat.data.shape)
    geometry, state = geometry_of(space, fields_of(space, ["a", "b", "level"])), values_of(function)
    points = np.random.default_rng(1).random((20, 2))
    for name, part in zip("ab", function.subfunctions, strict=False):
        theirs = fd.PointEvaluator(mesh, points, tolerance=1e-12).evaluate(part)
        assert romkit.Sensors.at(geometry, points, "point", field=name).read(
            state
        ) == pytest.approx(theirs)
    romkit.write_vtu(tmp_path / "a.vtu", geometry, state)
    _, on_points, on_cells = read_vtu(tmp_path / "a.vtu")
    assert np.sort(on_points["a"]) == pytest.approx(np.sort(function.subfunctions[0].dat.data))
    assert np.sort(on_cells["b"]) == pytest.approx(np.sort(function.subfunctions[1].dat.data))
    assert list(geometry.fields) == ["a", "b"]


def test_a_macro_element_and_a_curved_surface(caplog):
    fd, mesh = load_firedrake(), mesh_of("triangles")
    space, points = (
        fd.FunctionSpace(mesh, "CG", 1, variant="iso"),
        np.random.default_rng(0).random((9, 2)),
    )
    function = fd.Function(space)
    function.dat.data[:] = np.random.default_rng(1).random(space.dim())
    sensors = romkit.Sensors.at(geometry_of(space, fields_of(space)), points, "point")
    theirs = fd.PointEvaluator(mesh, points, tolerance=1e-12).evaluate(function)
    assert sensors.read(values_of(function)) == pytest.approx(theirs)
    assert "macro elements" in caplog.text

    sphere = fd.UnitIcosahedralSphereMesh(1, degree=2, comm=fd.COMM_SELF)
    space, points = fd.FunctionSpace(sphere, "CG", 2), np.random.default_rng(0).normal(size=(40, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    geometry = geometry_of(space, fields_of(space))
    height = values_of(fd.Function(space).interpolate(fd.SpatialCoordinate(sphere)[2]))
    assert romkit.Sensors.at(geometry, points, "point").read(height) == pytest.approx(
        points[:, 2], abs=0.01
    )
    assert not geometry.contains(1.1 * points).any()


def test_mixed_forms_have_errors_by_field_and_reuse_a_store_with_no_positions(tmp_path):
    fd, mesh = load_firedrake(), mesh_of("triangles")
    space = fd.FunctionSpace(mesh, "CG", 3, name="T") * fd.FunctionSpace(mesh, "CG", 1, name="c")
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    terms = [
        ("k", fd.inner(fd.grad(u), fd.grad(v)) * fd.dx),
        (1, (u[0] - u[1]) * (v[0] - v[1]) * fd.dx),
    ]
    walls = [fd.DirichletBC(space.sub(0), 0, 1), fd.DirichletBC(space.sub(1), 0, 2)]
    problem = romkit.Forms({"k": (0.1, 2)}, terms, [(1, v[0] * fd.dx)], walls).assemble()
    thetas = problem.parameters.sample(12)
    romkit.sweep(replace(problem, geometry=None), thetas, tmp_path)  # as romkit 0.1 had it
    train = romkit.sweep(problem, thetas, tmp_path)
    assert (train.solved, train.reused) == (0, 12)

    model = romkit.galerkin(problem, romkit.pod(train, 2))
    errors = romkit.galerkin_errors(model, train).error
    misses = problem.product.field_norms(train.take() - model.predict(thetas))
    assert [errors.fields[name].worst[-1] for name in "Tc"] == pytest.approx(misses.max(axis=0))
    at_walls = romkit.Sensors.at(
        problem.geometry, [[0, 0.4], [1, 0.4]] * 2, "point", field=list("TccT")
    )
    assert (np.abs(at_walls.read(train[0])) > 1e-9).tolist() == [False, False, True, True]


WRITER = """
import firedrake as fd
mesh = fd.UnitSquareMesh(4, 3)
x, y = fd.SpatialCoordinate(mesh)
u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2), name="u")
p = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="p")
file = fd.VTKFile("flow.pvd")
for time in (0.5, 2.0):
    file.write(u.interpolate(fd.as_vector([time * x * y, y * y])), p.interpolate(x - y), time=time)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_firedrake_writes_imports(tmp_path, ranks):
    command = [*launcher(ranks), sys.executable, "-c", WRITER]
    subprocess.run(command, cwd=tmp_path, env=launcher_environment(os.environ), check=True)
    options = {"field": ["u", "p"], "inner_product": "l2", "weights": {"u": 1, "p": 1}}
    train, _ = romkit.import_data(tmp_path / "flow.pvd", tmp_path / "stores", **options)
    assert train.parameters.ravel().tolist() == [0.5, 2]
    assert train.product.field_norms(train.take())[1] ** 2 == pytest.approx([4 / 9 + 1 / 5, 1 / 6])
    sensors = romkit.Sensors.at(train.geometry, [[0.3, 0.6]] * 2, "point", field=["u", "p"])
    assert sensors.read(train[1]) == pytest.approx([0.36, -0.3])
