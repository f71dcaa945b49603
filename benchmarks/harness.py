"""Runs contenders in turn, each in a new process, and compares their medians."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

CORES = 2


@dataclass(frozen=True)
class Measure:
    """The time for the whole of the work, and a contender's error by its case's yardstick."""

    seconds: float
    error: float | None = None
    note: str = ""
    peak: int = 0  # bytes, over all its processes
    wall: float = 0.0  # of the whole process, with imports, assembly and the cluster's start


@dataclass(frozen=True)
class Contender:
    """One way to do a case's work. Its time is reported as a ratio to the first contender's."""

    name: str
    function: Callable[..., Measure]
    settings: Mapping[str, Any] = field(default_factory=dict)
    once: bool = False  # too slow to repeat


@dataclass(frozen=True)
class Case:
    title: str
    settings: Mapping[str, Any]
    contenders: list[Contender]
    by_default: bool = True


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Gives a function that returns the block's seconds."""
    start, end = time.perf_counter(), 0.0
    yield lambda: end - start
    end = time.perf_counter()


def scratch() -> Path:
    """A folder that the contenders of one case share."""
    return Path(os.environ["ROMKIT_BENCHMARK_SCRATCH"])


def run_case(case: Case, repeats: int) -> None:
    """Print the case's rows of the table."""
    folder = tempfile.mkdtemp(prefix="romkit-benchmark-")
    runs: list[list[Measure]] = [[] for _ in case.contenders]
    try:
        for repeat in range(repeats):
            for contender, measures in zip(case.contenders, runs, strict=True):
                if repeat and contender.once:
                    continue
                measures.append(
                    _measure(contender, {**case.settings, **contender.settings}, folder)
                )
    finally:
        shutil.rmtree(folder)
    first = statistics.median(measure.seconds for measure in runs[0])
    for contender, measures in zip(case.contenders, runs, strict=True):
        seconds = statistics.median(measure.seconds for measure in measures)
        last, leads = measures[-1], contender is case.contenders[0]
        cells = [
            f"**{case.title}**" if leads else "",
            contender.name + (f" ({last.note})" if last.note else ""),
            f"{seconds:.3g}" if seconds < 999 else f"{seconds:,.0f}",
            "" if leads else f"{seconds / first:.3g}",
            "" if last.error is None else f"{last.error:.3g}",
            f"{max(measure.peak for measure in measures) / 1e9:.2f}",
            f"{statistics.median(measure.wall for measure in measures):.3g}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def _measure(contender: Contender, settings: Mapping[str, Any], folder: str) -> Measure:
    function, answer = contender.function, Path(folder, "measure.json")
    command = [
        sys.executable,
        "-m",
        __name__,
        function.__module__,
        function.__name__,
        json.dumps(settings),
    ]
    start, peak = time.perf_counter(), 0
    environment = os.environ | {"ROMKIT_BENCHMARK_SCRATCH": folder}
    process = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [
                each.memory_info().rss for each in [process, *process.children(recursive=True)]
            ]
            peak = max(peak, sum(sizes))
        time.sleep(0.2)
    if process.returncode:
        return Measure(float("nan"), note="failed")
    observed = {"peak": peak, "wall": time.perf_counter() - start}
    return Measure(**json.loads(answer.read_text()) | observed)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    module, name, arguments = sys.argv[1:]
    del sys.argv[1:]
    measured = getattr(import_module(module), name)(**json.loads(arguments))
    (scratch() / "measure.json").write_text(json.dumps(asdict(measured)))
