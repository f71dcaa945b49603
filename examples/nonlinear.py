"""−∇·((1 + a u²) ∇u) + b u³ = 20 on the unit square, with u = 0 on the boundary."""

import firedrake as fd


class Reaction:
    """Each worker builds one, so the solver is set up once and only the constants change."""

    def __init__(self, resolution=16):
        mesh = fd.UnitSquareMesh(resolution, resolution)  # on COMM_WORLD, for cluster.ranks
        self.parameters = {"a": (0, 5), "b": (0, 50)}
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.a, self.b = fd.Constant(0), fd.Constant(0)
        self.u, v = fd.Function(self.space), fd.TestFunction(self.space)
        flux = (1 + self.a * self.u**2) * fd.grad(self.u)
        residual = (fd.inner(flux, fd.grad(v)) + (self.b * self.u**3 - 20) * v) * fd.dx
        walls = fd.DirichletBC(self.space, 0, "on_boundary")
        self.solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, self.u, walls),
            solver_parameters={"snes_rtol": 1e-12, "ksp_type": "preonly", "pc_type": "lu"},
        )

    def solve(self, theta):
        self.a.assign(theta[0])
        self.b.assign(theta[1])
        self.u.assign(0)  # so that a solution does not depend on the one before
        self.solver.solve()
        return self.u
