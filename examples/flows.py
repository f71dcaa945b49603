"""Two flows with Taylor–Hood elements, each as a residual that romkit solves and projects."""

import firedrake as fd

import romkit


def taylor_hood(mesh):
    velocity = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity")
    pressure = fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    return velocity * pressure


def navier_stokes(resolution=16):
    """Steady flow in a cavity, under a lid that rests at its ends and that `tilt` skews."""
    mesh = fd.UnitSquareMesh(resolution, resolution)
    space = taylor_hood(mesh)
    reynolds, tilt = fd.Constant(100), fd.Constant(0)

    state = fd.Function(space)
    u, p = fd.split(state)
    v, q = fd.TestFunctions(space)
    form = (
        fd.inner(fd.grad(u), fd.grad(v)) / reynolds
        + fd.inner(fd.grad(u) * u, v)
        - p * fd.div(v)
        - q * fd.div(u)
    ) * fd.dx

    x = fd.SpatialCoordinate(mesh)[0]
    profile = 16 * x**2 * (1 - x) ** 2 * (1 + tilt * (2 * x - 1))
    walls = fd.DirichletBC(space.sub(0), 0, (1, 2, 3))
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([profile, 0]), 4)
    return romkit.Residual(
        parameters={"Re": (10, 400), "tilt": (-0.8, 0.8)},
        form=form,
        unknown=state,
        constants={"Re": reynolds, "tilt": tilt},
        bcs=[walls, lid],
    )


def constriction(resolution=8):
    """Stokes flow through a channel, over a bump of some `height` at some `place`."""
    mesh = fd.RectangleMesh(4 * resolution, resolution, 4, 1)
    space = taylor_hood(mesh)
    height, place = fd.Constant(0), fd.Constant(2)

    # The form is written on the true shape. The mapping says where each point of the mesh lies in it.
    x, y = fd.SpatialCoordinate(mesh)
    bump = height * fd.exp(-2 * (x - place) ** 2) * fd.sin(fd.pi * x / 4)
    mapping = fd.as_vector([x, y + (1 - y) * bump])

    state = fd.Function(space)
    u, p = fd.split(state)
    v, q = fd.TestFunctions(space)
    form = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx(degree=4)

    inflow = fd.DirichletBC(space.sub(0), fd.as_vector([4 * y * (1 - y), 0]), 1)
    walls = fd.DirichletBC(space.sub(0), 0, (3, 4))
    return romkit.Residual(
        parameters={"height": (0, 0.5), "place": (1.7, 2.3)},
        form=form,
        unknown=state,
        constants={"height": height, "place": place},
        bcs=[inflow, walls],
        mapping=mapping,
        outputs={"inlet_pressure": q * fd.ds(1)},
    )
