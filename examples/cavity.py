"""Steady flow in a cavity under a moving lid: Navier–Stokes with Taylor–Hood elements."""

import firedrake as fd


class Cavity:
    """The Reynolds number is 100 × `speed`. The lid rests at its ends, and `tilt` skews it."""

    def __init__(self, resolution=16):
        mesh = fd.UnitSquareMesh(resolution, resolution)
        velocity = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity")
        pressure = fd.FunctionSpace(mesh, "CG", 1, name="pressure")
        self.space = velocity * pressure
        self.parameters = {"speed": (0.5, 3), "tilt": (-0.8, 0.8)}
        self.speed, self.tilt = fd.Constant(1), fd.Constant(0)

        self.state = fd.Function(self.space)
        u, p = fd.split(self.state)
        v, q = fd.TestFunctions(self.space)
        residual = (
            fd.inner(fd.grad(u), fd.grad(v)) / 100
            + fd.inner(fd.grad(u) * u, v)
            - p * fd.div(v)
            - q * fd.div(u)
            - 1e-10 * p * q  # walls fix no level of the pressure; this makes its mean zero
        ) * fd.dx
        x = fd.SpatialCoordinate(mesh)[0]
        profile = 16 * x**2 * (1 - x) ** 2 * (1 + self.tilt * (2 * x - 1))
        walls = fd.DirichletBC(self.space.sub(0), 0, (1, 2, 3))
        lid = fd.DirichletBC(self.space.sub(0), fd.as_vector([self.speed * profile, 0]), 4)
        self.solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, self.state, [walls, lid]),
            solver_parameters={"snes_rtol": 1e-11, "pc_factor_mat_solver_type": "mumps"},
        )

    def solve(self, theta):
        self.speed.assign(theta[0])
        self.tilt.assign(theta[1])
        self.state.assign(0)  # so that a solution does not depend on the one before
        self.solver.solve()
        pressure = self.state.subfunctions[1]
        pressure -= fd.assemble(pressure * fd.dx)  # what rounding has left of its mean
        return self.state
