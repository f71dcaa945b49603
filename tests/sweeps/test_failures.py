import subprocess
import sys

import numpy as np
import pytest

import romkit
from scripted import Scripted

FRAGILE = """
import os, signal, time
import numpy as np

class Fragile:
    parameters, size = {"a": (0, 99)}, 3

    def __init__(self, log):
        self.log = log

    def solve(self, theta):
        a = int(theta[0])
        with open(self.log, "a") as file:
            print(a, file=file)
        if a == 11:
            raise RuntimeError("diverged")
        if a == 22:
            return np.full(3, np.nan)
        if a == 33:
            time.sleep(600)
        if a == 44:
            os.kill(os.getpid(), signal.SIGKILL)
        if a == 55 and open(self.log).read().split().count("55") == 1:
            raise RuntimeError("only the first time")
        return np.full(3, theta[0])
"""
THETAS = np.arange(100.0)[:, None]


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "f.py").write_text(FRAGILE)
    return romkit.python_problem(
        f"{tmp_path}/f.py:Fragile", arguments={"log": str(tmp_path / "log")}
    )


def test_a_failing_solve_costs_only_its_parameter(problem, dask, tmp_path, caplog):
    for solved in (96, 0):
        done = romkit.sweep(problem, THETAS, tmp_path, executor=dask, timeout=1, on_failure="skip")
        assert (done.solved, done.reused) == (solved, 96 - solved)
    errors = {failure.theta[0]: failure.error for failure in done.failures}
    causes = {11: "RuntimeError: diverged", 22: "NaN", 33: "timeout of 1 s", 44: "SIGKILL"}
    assert errors.keys() == causes.keys()
    assert all(cause in errors[theta] for theta, cause in causes.items())
    assert "4 of 100 parameters are missing" in caplog.text
    tries = np.bincount(np.loadtxt(tmp_path / "log", dtype=int))
    assert np.flatnonzero(tries != 1).tolist() == [11, 22, 33, 44, 55]
    stored = romkit.open_store(done.path)
    assert np.array_equal(stored.take()[:, :1], stored.parameters)
    assert romkit.pod(stored, 1).errors().worst[0] < 1e-12


def test_by_default_it_stops_and_keeps_what_is_done(problem, tmp_path):
    with pytest.raises(
        romkit.SolveError, match=r"(?s)at a=11 failed twice.*f\.py.*diverged.*on_failure=skip"
    ):
        romkit.sweep(problem, THETAS[:20], tmp_path)
    done = romkit.sweep(problem, THETAS[:20], tmp_path, on_failure="skip")
    assert (done.solved, done.reused, len(done.failures)) == (8, 11, 1)


FULL = """
import os, romkit, sys
problem, folder = romkit.transport(10_000), sys.argv[1]
thetas = problem.parameters.sample(64)
try:
    romkit.sweep(problem, problem.parameters.sample(1000), folder)
except romkit.InputError as error:
    print(error)

def fill(count):
    if count and not os.path.exists(f"{folder}/filler"):
        free = os.statvfs(folder)
        with open(f"{folder}/filler", "wb") as file:
            file.write(bytes(free.f_bavail * free.f_frsize - 10**6))

try:
    romkit.sweep(problem, thetas, folder, progress=fill)
except romkit.StoreError as error:
    print(error)
os.remove(f"{folder}/filler")
done = romkit.sweep(problem, thetas, folder)
print(0 < done.reused < 64, (done.take(range(64)) == problem.solve(thetas)).all())
"""


@pytest.mark.namespaces
def test_a_full_disk_is_foreseen_or_survived(tmp_path):
    script = 'mount -t tmpfs -o size=12m none "$1" && exec "$2" -c "$3" "$1"'
    command = ["unshare", "-rm", "sh", "-c", script, "sh", tmp_path, sys.executable, FULL]
    refusal, interruption, resumed = subprocess.check_output(command, text=True).splitlines()
    assert "The store needs" in refusal
    assert "No space left on device. Free some space" in interruption
    assert resumed == "True True"


def test_a_larger_sample_does_not_try_recorded_failures_again(tmp_path):
    solver = Scripted(tmp_path, "assert a not in (2, 5)")
    solver.sweep(8, on_failure="skip")
    larger = solver.sweep(9, on_failure="skip")
    assert [each.theta for each in larger.failures] == [[2], [5]]
    assert solver.counts("begun") == dict.fromkeys(range(9), 1) | {2: 2, 5: 2}


@pytest.mark.parametrize("is_inline", [True, False])
def test_a_program_that_changes_during_the_sweep_stops_it(tmp_path, dask, is_inline):
    body = """
    program = HERE / "program"
    program.touch()
    if a == 5 and not (HERE / "calm").exists():
        program.write_text("2")
    theta = theta * int(program.read_text() or 0)
    """
    solver, program = Scripted(tmp_path, body), tmp_path / "program"
    program.write_text("1")
    solver.problem = romkit.python_problem(solver.factory, files=[program])
    with pytest.raises(romkit.SolveError, match="program changed during the sweep"):
        solver.sweep(12, on_failure="skip", **({} if is_inline else {"executor": dask}))
    program.write_text("1")
    (tmp_path / "calm").touch()
    assert len(solver.sweep(12, on_failure="skip")) == 12  # which checks the values too
