"""Slow solves on many workers: how busy they are kept, and what a kill or a lost job costs.

The solves time and log themselves, so no figure here rests on romkit's own account.
"""

import json
import re
import subprocess
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import romkit
from benchmarks.harness import Measure, scratch, stopwatch
from benchmarks.limits import ROMKIT, curve_distance, finished_record, start_widths
from benchmarks.setting import cluster
from romkit.workflows.cluster.worker import WORKER_SETTINGS
from tests import slurm as real

SLEEPER = """
import time

class Sleeper:
    parameters, size = {"seconds": (5, 30)}, 2

    def solve(self, theta):
        start = time.time()
        time.sleep(theta[0])
        return [start, time.time()]
"""
LOGGED = """
import os, time
import numpy as np

def log(name, theta):
    with open(os.path.join(os.path.dirname(__file__), name), "a") as file:
        file.write(f"{theta[0]!r} {os.environ.get('SLURM_JOB_ID')}\\n")
"""
LARGE = """
class Large:
    parameters, size = {"a": (1, 2)}, 200_000

    def solve(self, theta):
        log("begun", theta)
        time.sleep(0.25)
        return np.exp(-theta[0] * np.linspace(0, 9, self.size))
"""
SLOW_REACTION = """
class Slow(Reaction):
    def solve(self, theta):
        log("begun", theta)
        time.sleep(4 if "SLURM_JOB_ID" in os.environ else 0)
        return super().solve(theta)
"""


def _use(spans: Any, since: float, slots: int) -> tuple[float, int]:
    """The share of the slots' time in solves until the last began, and the most that ran at once."""
    starts, ends = np.asarray(spans).T
    solving = (np.minimum(ends, starts.max()) - starts).sum()
    changes = np.repeat([1, -1], len(starts))[np.argsort(np.concatenate([starts, ends]))]
    return solving / (slots * (starts.max() - since)), int(changes.cumsum().max())


def busy(workers: int, count: int) -> Measure:
    """A user's solver on real worker processes. The time counts from before the solvers are set up."""
    (scratch() / "sleeper.py").write_text(SLEEPER)
    problem = romkit.python_problem(f"{scratch()}/sleeper.py:Sleeper")
    with cluster(workers) as executor, stopwatch() as seconds:
        since = time.time()
        done = romkit.sweep(problem, problem.parameters.sample(count), scratch(), executor=executor)
    share, most = _use(done.take(), since, workers)
    return Measure(seconds(), note=f"{most} at once; solving {share:.1%} of the time")


def slots(processes: int, threads: int, count: int, sleep: float) -> Measure:
    """Threads as slots. Each solve is a task and a piece, as a user's is, but has no process."""
    import dask
    from distributed import Client, LocalCluster

    @dataclass(frozen=True, eq=False, kw_only=True)
    class Sleeping(romkit.Problem):
        runs_users_code = True

        def definition(self) -> object:
            return sleep

        def solver(self, queries: int = 1, memory: int = 0) -> Any:
            return lambda thetas: np.array([[time.time(), time.sleep(sleep) or time.time()]])

    box = romkit.ParameterSpace.of({"a": (0, 1)})
    problem = Sleeping(name="sleeping", parameters=box, product=romkit.InnerProduct.euclidean(2))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set(WORKER_SETTINGS),
        LocalCluster(n_workers=processes, threads_per_worker=threads, **loopback) as made,
        Client(made) as client,
    ):
        executor = romkit.DaskExecutor(client)
        executor.isolates = False
        with stopwatch() as seconds:
            since = time.time()
            done = romkit.sweep(problem, box.sample(count), scratch(), executor=executor)
    spans = done.take()
    share, most = _use(spans, since, processes * threads)
    rate = count / (spans[:, 0].max() - since)
    note = f"{most:,} at once; solving {share:.1%} of the time; {rate:.0f} handed out a second"
    return Measure(seconds(), note=note)


def _begun() -> list[list[str]]:
    file = scratch() / "begun"
    return [line.split() for line in file.read_text().splitlines()] if file.exists() else []


def total_kills(count: int, workers: int) -> Measure:
    """SIGKILL the driver and all that it started; every other time, while a chunk is being packed."""
    (scratch() / "large.py").write_text(LOGGED + LARGE)
    settings = ["problem=python", f"problem.factory={scratch()}/large.py:Large", "basis.size=5"]
    settings += ["train.size=600", "test.size=0", f"cluster.workers={workers}"]
    with stopwatch() as seconds:
        expected = finished_record(start_widths(settings, "calm"), "calm")
    (scratch() / "begun").unlink()
    random, while_packing, kills = np.random.default_rng(0), 0, []
    for kill in range(count):
        before, process = len(_begun()), start_widths(settings)
        while len(_begun()) < before + workers:
            time.sleep(0.02)
        time.sleep(random.uniform(0, 1))
        family, known = [process, *process.children(recursive=True)], _drafts()
        while kill % 2 and not _drafts() - known:
            pass
        for each in family:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()
        while_packing += bool(_drafts() - known)
        kills.append(len(_begun()))
    record = finished_record(start_widths(settings))
    thetas = [theta for theta, _ in _begun()]
    last = {theta: index for index, theta in enumerate(thetas)}
    repeated = [index for index, theta in enumerate(thetas) if last[theta] > index]
    lost = np.bincount(np.searchsorted(kills, repeated, side="right"), minlength=count)
    note = f"{while_packing} fell within the writing of a chunk; a kill cost {lost.max()} solves at most"
    return Measure(seconds(), _store_distance(record, expected), note)


def _store_distance(record: dict[str, Any], expected: dict[str, Any]) -> float:
    """The largest difference between two runs' snapshots."""
    return max(
        float(
            np.abs(
                romkit.open_store(path).take() - romkit.open_store(record["stores"][role]).take()
            ).max()
        )
        for role, path in expected["stores"].items()
    )


def _drafts() -> set[Path]:
    return set((scratch() / "work").glob("stores/*/snapshots/.*.partial"))


def batch_jobs(workers: int, count: int) -> Measure:
    """The study through jobs of three cores and one minute. One is cancelled, and one refused."""
    if not real.is_possible():
        return Measure(float("nan"), note=real.NEEDS)
    folder, example = scratch(), Path(__file__).parents[1] / "examples/nonlinear.py"
    (folder / "slow.py").write_text(example.read_text() + LOGGED + SLOW_REACTION)
    study = [
        ROMKIT,
        "problem=python",
        "problem.factory=slow.py:Slow",
        f"train.size={count}",
        "test.size=30",
        "basis.size=6",
        "sensors.count=7",  # a grid would share the problem's symmetry, and make β round-off
    ]
    quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "check": True}
    subprocess.run([*study, "output=calm", "store.root=calm-stores"], **quiet)
    (folder / "begun").unlink()
    jobs = ["cluster=slurm", "cluster.interface=lo", "cluster.cores=3", "cluster.walltime=00:01:00"]
    printed = folder / "printed"
    with (
        real.running_slurm(folder, workers) as slurm,
        stopwatch() as seconds,
        printed.open("w") as file,
    ):
        command = [*slurm.prefix, *study, *jobs, f"cluster.workers={workers}", "output=jobs"]
        process = subprocess.Popen(command, cwd=folder, stdout=file)
        while len(_begun()) < 3 * workers and process.poll() is None:
            time.sleep(0.2)
        slurm.accept_jobs(False)
        slurm("scancel", slurm.jobs("running")[0])
        while "refused a job" not in printed.read_text() and process.poll() is None:
            time.sleep(0.2)
        slurm.accept_jobs(True)
        if process.wait() or slurm.jobs():
            raise SystemExit("The command failed, or left a job behind.")
        timeouts = len(slurm.jobs("timeout"))
    record, expected = (
        json.loads((folder / name / "results.json").read_text()) for name in ("jobs", "calm")
    )
    used = len({job for _, job in _begun()})
    twice = sum(times - 1 for times in Counter(theta for theta, _ in _begun()).values())
    lost = len(re.findall(r"Job \d+ is lost", printed.read_text()))
    note = f"{used} jobs solved, {workers // 3} at a time; "
    note += f"{lost} lost, {timeouts} timed out; {twice} solves begun twice; "
    note += f"curves within {curve_distance(record, expected):.0e}"
    return Measure(seconds(), _store_distance(record, expected), note)
