import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import psutil

import romkit
from processes import all_gone, await_line, chunks, family, same_curves, until, workers
from scripted import Scripted

SLOWLY = os.environ | {"SOLVE_SECONDS": "0.03"}


def statuses(command):
    client = command.mlflow()
    runs = client.search_runs(
        [client.get_experiment_by_name("romkit").experiment_id], order_by=["start_time"]
    )
    return [run.info.status for run in runs]


def test_a_killed_worker_changes_nothing_and_all_listens_on_loopback(command, slow):
    expected = command(*slow, "workspace=calm")
    process = command.start(*slow, "tracking.enabled=false", "output=out", env=SLOWLY)
    until(lambda: len(chunks()) >= 5)
    started = family(process)
    sockets = [
        each
        for member in [psutil.Process(process.pid), *started]
        for each in member.net_connections()
    ]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    workers(process)[0].kill()
    assert not process.communicate(timeout=200)[1]
    assert same_curves(json.loads(Path("out/results.json").read_text()), expected)
    assert all_gone(started)


def test_a_worker_killed_during_the_pod_changes_nothing(block, dask, tmp_path):
    def die_once(states, rows):
        if rows.start >= 100 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return states

    stored = romkit.sweep(block.problem, block.thetas, tmp_path)
    found = romkit.pod(
        stored.transformed(die_once, stored.dim), 25, product=stored.product, executor=dask
    )
    assert (tmp_path / "died").exists()
    assert np.abs(found.singular_values - block.basis.singular_values).max() < 1e-15
    dask.client.wait_for_workers(2)


def test_signals_mark_the_run_and_the_next_one_goes_on(command, slow, database):
    expected, random = command(*slow, "workspace=calm"), np.random.default_rng(0)
    for sent, after in [
        (signal.SIGTERM, ["KILLED"]),
        (signal.SIGKILL, ["KILLED", "RUNNING"]),
        (signal.SIGINT, ["KILLED"] * 3),
    ]:
        before = chunks()
        process = command.start(
            *slow, env=os.environ | {"SOLVE_SECONDS": "0.1"}, start_new_session=True
        )
        until(lambda: len(chunks()) >= len(before) + 2)  # noqa: B023
        time.sleep(random.uniform(0, 0.2))
        started = family(process)
        send = os.killpg if sent == signal.SIGINT else os.kill  # Ctrl-C reaches the group
        send(process.pid, sent)
        errors = process.communicate(timeout=100)[1]
        if sent != signal.SIGKILL:
            assert process.returncode == 1
            assert "Traceback" not in errors
        assert all_gone(started)
        assert statuses(command) == after
        assert before.items() <= chunks().items()
    kept, record = chunks(), command(*slow)
    assert record["values"]["train/reused"] >= 6 * 7
    assert kept.items() <= chunks().items()
    assert same_curves(record, expected)


def test_four_runs_at_once_in_a_new_workspace(command, slow):
    processes = [
        command.start(*slow, "cluster=inline", f"output=o{index}", env=SLOWLY) for index in range(4)
    ]
    for process in processes:
        assert (process.communicate(timeout=280)[1], process.returncode) == ("", 0)
    records = [json.loads(Path(f"o{index}/results.json").read_text()) for index in range(4)]
    assert all(same_curves(record, records[0]) for record in records)
    assert statuses(command) == ["FINISHED"] * 4


def test_status_lists_and_verifies(command):
    store = Path(command("task=snapshots", "problem=transport", "test.size=0")["stores"]["train"])
    assert command("task=status", "verify=true")["values"]["stores/count"] == 1
    assert "transport: 200/200 snapshots, 1.7" in command.printed
    (store / "snapshots/c.1.0").unlink()
    chunk = store / "snapshots/c.2.0"
    chunk.write_bytes(b"x" + chunk.read_bytes()[1:])
    assert command("task=status")["values"]["stores/damaged"] == 0
    assert "193/200" in command.printed
    assert command.status("task=status", "verify=true") == 1
    assert "c.2.0 (rows 14 to 20) fails its checksum" in command.printed


def test_status_counts_what_a_stopped_sweep_has(command):
    solver = "class S:\n parameters, size = {'a': (0, 63)}, 3\n def solve(self, theta):\n"
    Path("s.py").write_text(solver + "  return [1 / (round(theta[0]) - 62)] * 3")
    python = "problem=python", "problem.factory=s.py:S", "train.sampler=grid", "train.size=64"
    assert command.status("task=snapshots", *python, "test.size=0") == 1
    command("task=status")
    assert "62/64 snapshots" in command.printed
    assert "incomplete, 1 failed" in command.printed


def test_status_shows_a_running_sweep_and_a_kill_loses_only_the_running_solves(command):
    body = """
    assert a != 1, "diverged"
    time.sleep(0.05)
    if a > 8 and not (HERE / "go").exists():
        time.sleep(600)
    """
    solver = Scripted(command.folder, body)
    settings = *solver.settings(120), "train.on_failure=skip", "tracking.enabled=false"
    process = command.start(*settings, "cluster.workers=2")
    line = "8/120 solves, 1 failed, 2/2 workers busy"
    try:
        until(lambda: len(solver.counts()) == 8)
        until(lambda: command("task=status") and line in command.printed)
        assert "8/120 snapshots" in command.printed
        assert f"sweep of process {process.pid} on" in command.printed
        assert "running, 1 failed" in command.printed
        await_line(process, line)
    finally:
        for each in [psutil.Process(process.pid), *family(process)]:
            each.kill()
        process.communicate()
    assert command("task=status")["values"]["stores/running"] == 0
    assert "8/120 snapshots" in command.printed
    Path("go").touch()
    record = command(*settings, "cluster=local", "export.figures=true")
    assert (record["values"]["train/reused"], record["values"]["train/solved"]) == (8, 111)
    assert 0 < record["values"]["workers/solving"] < 1
    assert "The workers during the sweep" in (command.output / "report.html").read_text()
    assert not list(Path().glob("romkit-work/stores/*/pending"))


def test_a_low_limit_on_open_files_is_raised_or_else_kept_to(command, slow):
    def run(limits):
        prefix = "sh", "-c", f'{limits} && exec "$@"', "sh"
        settings = "cluster.workers=4", "tracking.enabled=false", f"workspace={len(limits)}"
        return command.spawn(*slow, *settings, prefix=prefix)["notes"]

    assert not run("ulimit -Sn 50")
    assert "enough for 2 of the 4 workers" in run("ulimit -n 200")[0]
