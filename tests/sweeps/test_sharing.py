"""How solves are shared out, on real schedulers and workers."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import romkit
from processes import until
from romkit.storage.location import Location
from romkit.sweeps.sweep import sweep_together
from scripted import Scripted, built_in, cluster, files_of, first


def meeting(folder, count):
    """An action that ends only once `count` solves have begun."""

    def action(a):
        (folder / f"here-{a}").touch()
        deadline = time.monotonic() + 60
        while len(list(folder.glob("here-*"))) < count:
            assert time.monotonic() < deadline, "some slots stayed empty"
            time.sleep(0.1)

    return action


def worker_command(client, host="127.0.0.1"):
    worker = sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address
    loopback = f"--host={host}", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    return *worker, *loopback, "--nthreads=1", "--no-nanny"


def test_slow_solves_fill_more_slots_than_there_are_chunks(tmp_path):
    with cluster(4, threads=16, processes=False) as client:
        problem, executor = built_in(meeting(tmp_path, 64)), romkit.DaskExecutor(client)
        until(lambda: executor.roster.refresh() or len(executor.roster.workers) == 4)
        done = romkit.sweep(problem, first(200), tmp_path, executor=executor)
    assert np.array_equal(done.take()[:, 2], 3 * np.arange(200))
    assert len(list(Path(done.path).glob("snapshots/c.*"))) < 64


def test_two_samples_fill_the_workers_together_and_a_repeat_is_solved_once(dask, tmp_path):
    options = {"timeout": None, "on_failure": "stop", "verify": True, "ranks": 1}
    sweeps, usage = sweep_together(
        built_in(meeting(tmp_path, 2)),
        [[[1.0]], [[2.0]], [[1.0]]],
        Location.of(tmp_path),
        observer=lambda state: None,
        executor=dask,
        **options,
    )
    assert [(each.solved, each.reused, each[0, 1]) for each in sweeps] == [
        (1, 0, 2),
        (1, 0, 4),
        (0, 1, 2),
    ]
    assert usage.solving_seconds == pytest.approx(sweeps[0].seconds[0] + sweeps[1].seconds[0])
    assert 1 < usage.busy.max() < 2.001


def test_a_straggler_within_a_batch_of_cheap_solves_holds_up_nothing(dask, tmp_path):
    solver = Scripted(tmp_path, "if a == 310: wait_for(lambda: len(ended()) == 599)")
    assert solver.sweep(600, executor=dask).solved == 600
    assert set(solver.counts("begun").values()) == {1}


def test_the_store_is_the_same_whatever_the_workers_and_the_cost(block, dask, tmp_path):
    def files(problem, thetas, name, **options):
        return files_of(romkit.sweep(problem, thetas, tmp_path / name, **options).path)

    solver = Scripted(tmp_path, "time.sleep(0.03 * (HERE / 'slow').exists())").problem
    batched = files(solver, first(70), "batched")
    (tmp_path / "slow").touch()
    assert files(solver, first(70), "singly", executor=dask) == batched
    assert not [name for name in batched if name.startswith(("pending", "failures"))]
    once = files(block.problem, block.thetas, "once", executor=dask)
    assert files(block.problem, block.thetas, "again", executor=dask) == once


def test_a_solve_that_kills_its_workers_is_found_while_the_others_go_on(tmp_path):
    def action(a):
        with open(tmp_path / "log", "a") as file:
            file.write(f"{a}\n")
        if a == 45:
            # Its last attempt waits for every other solve, which a cluster that idles never ends.
            for _ in range(600 if (tmp_path / "log").read_text().split().count("45") == 5 else 0):
                if len(set((tmp_path / "log").read_text().split())) == 300:
                    (tmp_path / "others went on").touch()
                    break
                time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGKILL)

    with cluster(2) as client:
        executor = romkit.DaskExecutor(client)
        done = romkit.sweep(
            built_in(action), first(300), tmp_path, on_failure="skip", executor=executor
        )
    (failure,) = done.failures
    assert failure.theta == [45]
    assert "workers died" in failure.error
    assert np.array_equal(done.take()[:, 0], np.delete(np.arange(300), 45))
    assert (tmp_path / "others went on").exists()


def test_a_late_worker_that_cannot_see_the_store_is_left_out(
    tmp_path, servers, monkeypatch, caplog
):
    """/proc/self/cwd is another folder for each process."""
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    solver = Scripted(tmp_path, "if a == 5: wait_for((HERE / 'go').exists)")
    with cluster(1) as client, ThreadPoolExecutor() as pool:
        executor = romkit.DaskExecutor(client)
        arguments = solver.problem, first(60), "/proc/self/cwd/stores"
        running = pool.submit(romkit.sweep, *arguments, executor=executor)
        until(lambda: 5 in solver.counts("begun"))
        servers(*worker_command(client), cwd=tmp_path / "elsewhere")
        until(lambda: "cannot see" in caplog.text)
        (tmp_path / "go").touch()
        done = running.result()
        basis = romkit.pod(done, 1, executor=executor)
    assert (done.solved, done.failures) == (60, ())
    assert basis.singular_values == pytest.approx(romkit.pod(done.take(), 1).singular_values)
    assert not list((tmp_path / "elsewhere").glob("stores"))


def test_a_store_that_nobody_sees_is_no_workers_fault(dask, tmp_path):
    done = romkit.sweep(romkit.transport(10), [[0.5]], tmp_path / "stores")
    (tmp_path / "stores").rename(tmp_path / "moved")
    with pytest.raises(romkit.StoreError, match="cannot see"):
        romkit.pod(done, 1, executor=dask)


def test_a_worker_that_cannot_set_up_fails_no_solve(dask, tmp_path):
    set_up = """
    bad = HERE / "bad"
    if bad.exists() and str(os.getppid()) in bad.read_text().split():
        print("looking for the licence")
        raise OSError("no licence on this node")
    """
    solver, pids = (
        Scripted(tmp_path, "time.sleep(0.05)", set_up),
        dask.client.run(os.getpid).values(),
    )
    (tmp_path / "bad").write_text(" ".join(map(str, pids)))
    with pytest.raises(romkit.SolveError, match=r"(?s)cannot be set up.*no licence.*looking for"):
        solver.sweep(40, executor=dask, on_failure="skip")
    (tmp_path / "bad").write_text(str(min(pids)))
    assert solver.sweep(40, executor=dask, on_failure="skip").solved == 40


def test_a_worker_that_stalls_and_dies_holds_up_no_other(tmp_path):
    table = np.arange(1e5)  # large enough to be worth shipping once
    with cluster(2) as client:
        executor = romkit.DaskExecutor(client)
        victim = min(client.run(os.getpid).values())
        os.kill(victim, signal.SIGSTOP)
        assert list(executor.map(table.item, range(30))) == list(range(30))
        os.kill(victim, signal.SIGKILL)
        assert list(executor.map(table.item, range(30))) == list(range(30))


def test_a_cluster_that_adapts_grows_from_nothing(tmp_path):
    with cluster(0, processes=False) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        executor = romkit.DaskExecutor(client, patience=60)
        done = romkit.sweep(built_in(meeting(tmp_path, 2)), first(40), tmp_path, executor=executor)
    assert done.solved == 40


def test_a_large_solve_that_holds_the_interpreter_outlasts_the_worker_ttl(tmp_path):
    import dask

    def hold_the_lock(a):
        import ctypes

        ctypes.PyDLL(None).sleep(8)

    settings = {
        "distributed.scheduler.worker-ttl": "1s",
        "distributed.scheduler.allowed-failures": 0,
    }
    with dask.config.set(settings), cluster(1) as client:  # Dask makes that ten heartbeats, 5 s
        problem = built_in(hold_the_lock, steps=7000)
        assert (
            romkit.sweep(problem, [[1.0]], tmp_path, executor=romkit.DaskExecutor(client)).solved
            == 1
        )
        assert "ttl" not in str(client.get_events("scheduler"))


def test_stopping_lets_the_running_solves_end(dask, tmp_path):
    solver = Scripted(tmp_path, "assert a != 1; time.sleep(4)")
    with pytest.raises(romkit.SolveError, match="a=1 failed twice"):
        solver.sweep(9, executor=dask)
    assert solver.counts("begun") == {0: 1, 1: 2}
    assert solver.sweep(1).reused == 1


def test_a_second_run_takes_the_other_end_and_reuses_the_firsts(tmp_path):
    solver = Scripted(tmp_path, "time.sleep(0.05)")
    code = (
        f"import romkit, numpy as np; problem = romkit.python_problem({solver.factory!r}); "
        f"romkit.sweep(problem, np.arange(240.)[:, None], {str(tmp_path / 'stores')!r})"
    )
    other = subprocess.Popen([sys.executable, "-c", code])
    until(lambda: list(tmp_path.glob("stores/*/pending/run-*")))
    done = solver.sweep(240)
    assert other.wait(100) == 0
    assert solver.counts().total() < 240 + 40
    assert done.reused > 60
    assert not Path(done.path, "pending").exists()
    assert np.isfinite(solver.sweep(240).seconds).all()


def test_sick_machines_fail_no_solve_for_good(tmp_path, servers):
    body = """
    assert "SICK" not in os.environ, "no space left in TMPDIR"
    wait_for(lambda: len(set((HERE / "begun").read_text().split())) == 30)
    """
    solver = Scripted(tmp_path, body)
    with cluster(1) as client:
        for host in ("127.0.0.2", "127.0.0.3"):
            servers(*worker_command(client, host), env=os.environ | {"SICK": "1"})
        client.wait_for_workers(3)
        executor = romkit.DaskExecutor(client)
        until(lambda: executor.roster.refresh() or len(executor.roster.workers) == 3)
        assert solver.sweep(30, executor=executor).solved == 30


@pytest.mark.namespaces
def test_a_worker_with_a_read_only_store_is_left_out(tmp_path, servers, caplog):
    (tmp_path / "stores").mkdir()
    solver = Scripted(tmp_path, "time.sleep(0.1)")
    script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    with cluster(1) as client:
        servers("unshare", "-rm", "sh", "-c", script, tmp_path / "stores", *worker_command(client))
        client.wait_for_workers(2)
        assert solver.sweep(40, executor=romkit.DaskExecutor(client)).solved == 40
    assert "Read-only file system" in caplog.text


def test_a_sweep_within_a_map_on_the_same_workers(dask, tmp_path):
    for size in dask.map(abs, [1, 2, 3, 4, 5, 6]):
        assert romkit.sweep(built_in(abs), first(size), tmp_path, executor=dask).solved == 1
