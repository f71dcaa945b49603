"""A user's solver in its own process: its output, its scratch folder, its memory and its children."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import romkit
from processes import all_gone, family, until
from scripted import Scripted, cluster


def test_a_failed_solves_output_is_kept_with_its_parameter(dask, tmp_path):
    body = """
    print("python says", a)
    subprocess.run(["sh", "-c", f"echo program says {a}, password=hunter2 >&2"])
    if a == 2:
        raise RuntimeError("diverged")
    if a == 3:
        import ctypes
        print("é" * 10**6)
        ctypes.CDLL(None).printf(b"last words")
        os.abort()
    """
    done = Scripted(tmp_path, body).sweep(5, executor=dask, on_failure="skip")
    raised, crashed = done.failures
    assert sorted(raised.output.splitlines()) == ["program says 2, password=***", "python says 2"]
    assert "SIGABRT" in crashed.error
    assert "éé\nlast words" in crashed.output
    assert len(crashed.output) < 30_000
    (record,) = json.loads(Path(done.path, "failures/2.json").read_text())
    assert (record["theta"], record["output"]) == ([2], raised.output)


@pytest.mark.parametrize("timeout", [None, 60], ids=["in this process", "isolated"])
def test_output_is_shown_as_usual_and_quoted_when_the_sweep_stops(tmp_path, capsys, timeout):
    solver = Scripted(tmp_path, "print('residual', 10**a); assert a < 1")
    with pytest.raises(romkit.SolveError, match="It printed:\nresidual 10\nFinished"):
        solver.sweep(3, timeout=timeout)
    assert capsys.readouterr().out == "residual 1\nresidual 10\nresidual 10\n"


@pytest.mark.parametrize("on_workers", [False, True])
def test_each_solve_has_a_scratch_folder_of_its_own(dask, tmp_path, on_workers):
    body = """
    folder = romkit.scratch_folder()
    assert folder == romkit.scratch_folder() and not list(folder.iterdir())
    (folder / "deck").write_text("x")
    with open(HERE / "folders", "a") as file:
        file.write(f"{folder}\\n")
    assert a != 4
    """
    options = {"executor": dask} if on_workers else {}
    assert Scripted(tmp_path, body).sweep(9, on_failure="skip", **options).solved == 8
    folders = set((tmp_path / "folders").read_text().splitlines())
    assert len(folders) == 10
    assert not any(map(os.path.exists, folders))
    with pytest.raises(romkit.InputError, match="inside solve"):
        romkit.scratch_folder()


def test_going_over_the_memory_is_that_solves_failure(tmp_path):
    body = """
    if a == 1:
        held = np.ones(60_000_000)
        time.sleep(30)
    if a == 3:
        subprocess.run([sys.executable, "-c", "import time; held = b'x' * 480_000_000; time.sleep(30)"])
    if a == 4:  # within the limit, however many processes share it
        held = np.ones(15_000_000)
        children = [pid or time.sleep(2) or os._exit(0) for pid in (os.fork() for _ in range(4))]
        [os.waitpid(pid, 0) for pid in children]
    """
    with cluster(1, memory_limit="400MB") as client:
        worker = client.run(os.getpid)
        done = Scripted(tmp_path, body).sweep(
            6, executor=romkit.DaskExecutor(client), on_failure="skip"
        )
        assert client.run(os.getpid) == worker
    assert [failure.theta for failure in done.failures] == [[1], [3]]
    assert all("may use 400 MB. Raise cluster.memory" in each.error for each in done.failures)


HANGS = """
(HERE / "scratch").write_text(str(romkit.scratch_folder()))
(HERE / "child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
import ctypes
ctypes.PyDLL(None).sleep(600)  # with the interpreter's lock
"""


def test_a_hung_solve_and_its_programs_end_with_a_killed_worker(tmp_path):
    solver = Scripted(tmp_path, HANGS)
    code = f"import romkit; romkit.sweep(romkit.python_problem({solver.factory!r}), [[0]], 's', timeout=600)"
    worker = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path)
    until(lambda: (tmp_path / "child").exists())
    started = family(worker)
    worker.send_signal(signal.SIGKILL)
    worker.wait()
    assert len(started) >= 2
    assert all_gone(started)
    until(lambda: not Path((tmp_path / "scratch").read_text()).parent.exists())


def test_workers_keep_no_solver_after_the_sweep(dask, tmp_path):
    Scripted(tmp_path, "(HERE / f'pid-{os.getpid()}').touch()").sweep(6, executor=dask)
    pids = [int(path.name[4:]) for path in tmp_path.glob("pid-*")]
    assert pids
    until(lambda: not any(map(psutil.pid_exists, pids)), 30)
