"""Problems whose solves log themselves, and do whatever a test needs."""

import os
import textwrap
from collections import Counter
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import romkit

SOURCE = """
import os, signal, subprocess, sys, time
from pathlib import Path
import numpy as np
import romkit

HERE = Path(__file__).parent

def ended():
    return set(map(int, (HERE / "ended").read_text().split()))

def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)

class Solver:
    parameters, size = {{"a": (0, 999)}}, 3

    def __init__(self):
{set_up}

    def solve(self, theta):
        a = int(theta[0])
        with open(HERE / "begun", "a") as file:
            file.write(f"{{a}}\\n")
{body}
        with open(HERE / "ended", "a") as file:
            file.write(f"{{a}}\\n")
        return theta[0] * np.arange(1, 4)
"""


class Scripted:
    """A user's solver of u(a) = (a, 2a, 3a), which runs `body` in each solve."""

    def __init__(self, folder, body="pass", set_up="pass"):
        self.folder = Path(folder)
        parts = {"body": body, "set_up": set_up}
        indented = {
            key: textwrap.indent(textwrap.dedent(text), " " * 8) for key, text in parts.items()
        }
        (self.folder / "scripted.py").write_text(SOURCE.format(**indented))
        for log in ("begun", "ended"):
            (self.folder / log).write_text("")
        self.factory = f"{self.folder}/scripted.py:Solver"
        self.problem = romkit.python_problem(self.factory)

    def counts(self, log="ended"):
        return Counter(map(int, (self.folder / log).read_text().split()))

    def sweep(self, count, **options):
        done = romkit.sweep(self.problem, first(count), self.folder / "stores", **options)
        assert np.array_equal(done.take(), done.parameters * np.arange(1, 4))
        return done

    def settings(self, count):
        """Those of the command that makes the same sweep."""
        np.savetxt(self.folder / "a.txt", first(count), header="a", comments="")
        problem = "problem=python", f"problem.factory={self.factory}"
        return "task=snapshots", *problem, f"train.file={self.folder}/a.txt", "test.size=0"


def first(count):
    return np.arange(float(count))[:, None]


def built_in(action, steps=None):
    """A problem that romkit takes for one of its own, and so solves in the worker's process."""

    @dataclass(frozen=True, eq=False, kw_only=True)
    class BuiltIn(romkit.Problem):  # local, so that it travels to the workers by value
        action: Callable

        def definition(self):
            return None

        def solver(self, queries=1, memory=0):
            def solve(thetas):
                for a in thetas[:, 0]:
                    self.action(int(a))
                states = thetas * np.arange(1, 3 * self.steps + 1)
                return states.reshape(len(thetas), self.steps, 3)

            return solve

    return BuiltIn(
        name="built_in",
        parameters=romkit.ParameterSpace.of({"a": (0, 999)}),
        product=romkit.InnerProduct.euclidean(3),
        times=None if steps is None else np.arange(steps),
        action=action,
    )


@contextmanager
def cluster(workers, threads=1, **options):
    """A client of real worker processes on loopback, or of threads."""
    from distributed import Client, LocalCluster

    options = {
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp://",
        "silence_logs": 50,
    } | options
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=threads, host="127.0.0.1", **options
        ) as made,
        Client(made, set_as_default=False) as client,
    ):
        yield client


def files_of(store):
    """The content of each file that does not hold timings."""
    found = (path for path in Path(store).rglob("*") if path.is_file())
    return {
        name: path.read_bytes()
        for path in found
        if not (name := os.path.relpath(path, store)).startswith("seconds")
    }
