"""One solve on several MPI ranks."""

from pathlib import Path

import numpy as np
import psutil
import pytest

import romkit
from processes import until

pytestmark = pytest.mark.firedrake

SOURCE = """
import os, signal, time
from pathlib import Path
import firedrake as fd
import numpy as np
import romkit

HERE, RANK = Path(__file__).parent, fd.COMM_WORLD.rank

class Poisson:
    parameters = {"k": (0, 9)}

    def __init__(self):
        mesh = fd.UnitCubeMesh(4, 3, 5)
        x, y, z = fd.SpatialCoordinate(mesh)
        self.space, self.k = fd.FunctionSpace(mesh, "CG", 2), fd.Constant(1)
        self.u, v = fd.Function(self.space), fd.TestFunction(self.space)
        flux = (1 + self.k * x * z) * fd.grad(self.u)
        residual = (fd.inner(flux, fd.grad(v)) - (1 + y) * v) * fd.dx
        options = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
        problem = fd.NonlinearVariationalProblem(residual, self.u, fd.DirichletBC(self.space, x, 1))
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def solve(self, theta):
        self.k.assign(theta[0])
        self.u.assign(0)
        self.solver.solve()
        (HERE / f"size-{fd.COMM_WORLD.size}").touch()
        return self.u

class Fields:
    parameters, times = {"k": (0, 9)}, [1, 2]

    def __init__(self, kind="mixed"):
        comm = fd.COMM_SELF if kind == "alone" else fd.COMM_WORLD
        mesh = (fd.PeriodicUnitSquareMesh if kind == "periodic" else fd.UnitSquareMesh)(5, 4, comm=comm)
        spaces = [fd.VectorFunctionSpace(mesh, "CG", 3), fd.FunctionSpace(mesh, "DG", 1)]
        spaces += [fd.FunctionSpace(mesh, "RT", 1)] * (kind == "moments")
        spaces += [fd.FunctionSpace(mesh, "R", 0)] * (kind == "constant")
        self.space = fd.MixedFunctionSpace(spaces)
        self.w = fd.Function(self.space)
        self.x = fd.SpatialCoordinate(mesh)
        self.jumps = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(self.x[0] + 9 * self.x[1])

    def solve(self, theta):
        for t in self.times:
            self.w.sub(0).interpolate(fd.as_vector([self.x[0] ** 3, self.x[0] + 7 * self.x[1]]))
            self.w.sub(1).interpolate(self.jumps + self.x[1])
            self.w.subfunctions[-1].dat.data[:] += 5
            for part in self.w.subfunctions:
                part.dat.data[:] *= t * theta[0]
            yield self.w
            self.w.zero()
"""

FRAGILE = """
import os, signal, time
from pathlib import Path
import romkit

class Fragile:
    parameters, size = {"a": (0, 9)}, 1

    def solve(self, theta):
        from mpi4py import MPI

        world, a = MPI.COMM_WORLD, theta[0]
        Path(__file__).with_name(f"pid-{os.getpid()}").touch()
        if world.rank == 1:
            print("rank 1 begins", a)
            (romkit.scratch_folder() / "part").write_text(str(a))
            if a == 1:
                os.kill(os.getpid(), signal.SIGKILL)
            if a == 3:
                time.sleep(600)
            if a == 5:
                raise RuntimeError("on one rank only")
        world.barrier()
        return None if world.rank else [float((romkit.scratch_folder() / "part").read_text())]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "f.py").write_text(SOURCE)
    return tmp_path / "f.py"


def test_a_3d_solve_on_two_ranks_equals_that_on_one(command, file):
    def run(*settings):
        problem = "problem=python", f"problem.factory={file}:Poisson"
        return command("task=snapshots", *problem, "train.size=3", "test.size=0", *settings)

    serial = romkit.open_store(run("workspace=one")["stores"]["train"]).take()
    parallel = romkit.open_store(run("cluster=local", "cluster.ranks=2")["stores"]["train"]).take()
    assert Path("size-2").exists()
    assert np.abs(parallel - serial).max() < 1e-10 * np.abs(serial).max()
    assert run()["values"]["train/reused"] == 3, "the store does not depend on the ranks"


def test_trajectories_of_mixed_and_discontinuous_fields_keep_their_order(file, tmp_path):
    problem = romkit.python_problem(f"{file}:Fields", arguments={"kind": "constant"})
    assert problem.product.matrix.diagonal()[-1] == pytest.approx(1), "the area of the square"
    done = romkit.sweep(problem, [[1.0], [2.0]], tmp_path, ranks=3)
    assert done.take() == pytest.approx(problem.snapshots([[1.0], [2.0]]).take(), abs=1e-12)


def test_a_rank_that_dies_hangs_or_raises_costs_one_solve_and_leaves_no_process(tmp_path, caplog):
    (tmp_path / "f.py").write_text(FRAGILE)
    problem = romkit.python_problem(f"{tmp_path}/f.py:Fragile")
    done = romkit.sweep(
        problem, np.arange(7.0)[:, None], tmp_path, ranks=2, timeout=4, on_failure="skip"
    )
    assert done.take().ravel().tolist() == [0, 2, 4, 6]
    causes = "ranks died", "timeout of 4 s", "on one rank only"
    for failure, cause in zip(done.failures, causes, strict=True):
        assert cause in failure.error
        assert f"rank 1 begins {failure.theta[0]}" in failure.output
    assert "what rank 0 returns is stored as it is" in caplog.text
    pids = [int(path.name[4:]) for path in tmp_path.glob("pid-*")]
    assert len(pids) == 2 * 7
    until(lambda: not any(map(psutil.pid_exists, pids)), 30)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("alone", "COMM_SELF"), ("moments", "not values at points"), ("periodic", "periodic")],
)
def test_a_solver_that_cannot_be_shared_is_refused_before_any_work(command, file, kind, cause):
    problem = "problem=python", f"problem.factory={file}:Fields", f"problem.arguments.kind={kind}"
    assert cause in command.refuses("task=snapshots", *problem, "cluster.ranks=2")
    assert not list(Path().rglob("*.zarr"))


def test_ranks_are_for_users_solvers_and_fill_whole_jobs(command):
    assert "raise cluster.workers instead" in command.refuses("cluster.ranks=2")
    assert "a multiple of" in command.refuses("cluster=slurm", "cluster.cores=3", "cluster.ranks=2")
