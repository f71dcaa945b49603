"""A clamped beam of two materials, under its own weight and a load at its tip."""

import firedrake as fd

import romkit


def make(resolution=8):
    mesh = fd.RectangleMesh(4 * resolution, resolution, 4, 1, comm=fd.COMM_SELF)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    near_wall = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 2, 1, 0)
    shear = 2 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
    return romkit.Forms(
        parameters={"mu": (1, 10), "lambda": (1, 20), "tip": (-1, 1)},
        operator=[
            ("mu", near_wall * shear * fd.dx),
            (1, (1 - near_wall) * shear * fd.dx),
            ("lambda", fd.div(u) * fd.div(v) * fd.dx),
        ],
        load=[(-0.1, v[1] * fd.dx), ("tip", v[1] * fd.ds(2))],
        bcs=[fd.DirichletBC(space, 0, 1)],
        outputs={"deflection": v[1] * fd.ds(2)},
    )
