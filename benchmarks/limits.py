"""The command itself: how it starts, how it scales, and what it survives."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import Measure, scratch, stopwatch

ROMKIT = str(Path(sys.executable).with_name("romkit"))


def start_widths(settings: list[str], name: str = "work") -> psutil.Popen:
    places = [f"workspace={scratch() / name}", f"output={scratch() / name}/output"]
    quiet = ["backend=skfem", "tracking.enabled=false", "export.figures=false", "export.count=0"]
    return psutil.Popen(
        [ROMKIT, "task=widths", *places, *quiet, *settings], stdout=subprocess.DEVNULL
    )


def finished_record(process: psutil.Popen, name: str = "work") -> dict[str, Any]:
    if process.wait():
        raise SystemExit("The command failed.")
    return json.loads((scratch() / name / "output/results.json").read_text())


def curve_distance(record: dict[str, Any], expected: dict[str, Any]) -> float:
    """The largest difference between two runs' curves."""
    return max(
        float(np.abs(np.subtract(curve["value"], record["curves"][name]["value"])).max())
        for name, curve in expected["curves"].items()
    )


def widths(settings: list[str]) -> Measure:
    """The stages of `task=widths` on a new store. Every worker is counted, to catch a restart."""
    process, workers, driver = start_widths(settings), set(), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            workers |= {
                each.pid for each in process.children() if "spawn_main" in str(each.cmdline())
            }
            driver = max(driver, process.memory_info().rss)
        time.sleep(0.3)
    record = finished_record(process)
    files = [path for path in Path(record["stores"]["train"]).rglob("*") if path.is_file()]
    size = sum(file.stat().st_size for file in files)
    shutil.rmtree(scratch() / "work")
    stages = {
        key[8:]: value for key, value in record["values"].items() if key.startswith("seconds/")
    }
    listed = ", ".join(
        f"{stage} {seconds:.2g} s" if seconds < 99 else f"{stage} {seconds:.0f} s"
        for stage, seconds in stages.items()
        if seconds > 1
    )
    note = f"store {size / 1e9:.3g} GB in {len(files)} files, driver {driver / 1e9:.2f} GB, "
    note += f"{len(workers)} workers in all; {listed}"
    return Measure(sum(stages.values()), record["curves"]["pod/train/average"]["value"][-1], note)


def kills(settings: list[str], count: int) -> Measure:
    """SIGKILL the driver at random moments. The error is the distance from an undisturbed run's curves."""

    def chunks() -> dict[Path, int]:
        return {
            path: path.stat().st_mtime_ns
            for path in (scratch() / "work").glob("stores/*/snapshots/c.*")
        }

    with stopwatch() as seconds:
        expected = finished_record(start_widths(settings, "calm"), "calm")
    total = len(list((scratch() / "calm").glob("stores/*/snapshots/c.*")))
    random, busy = np.random.default_rng(0), 0
    for _ in range(count):
        before, process = chunks(), start_widths(settings)
        # Most kills wait for the sweep to be under way; the others fall in the start-up.
        early = random.random() < 0.2
        while not early and len(chunks()) == len(before) < total and process.poll() is None:
            time.sleep(0.02)
        with suppress(psutil.TimeoutExpired):
            process.wait(
                random.uniform(0, 0.3 * seconds() if early or len(before) == total else 0.15)
            )
            continue
        family = process.children(recursive=True)
        process.kill()
        process.wait()
        deadline = time.monotonic() + 15
        while any(map(_runs, family)):
            if time.monotonic() > deadline:
                raise SystemExit("A worker outlived its driver.")
            time.sleep(0.1)
        if not before.items() <= chunks().items():
            raise SystemExit("A finished chunk was written again.")
        busy += len(chunks()) > len(before)
    gap = curve_distance(finished_record(start_widths(settings)), expected)
    for name in ("work", "calm"):
        shutil.rmtree(scratch() / name)
    return Measure(seconds(), gap, f"{busy} of the kills fell within the sweep")


def _runs(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def start_up(what: str) -> Measure:
    import romkit

    problem = romkit.thermal_block(backend="skfem")
    romkit.weak_greedy(problem, 100, 20).model.save(scratch() / "model.zarr")
    (scratch() / "row.csv").write_text("1,2,3,4\n")
    command = {
        "imports": [sys.executable, "-c", "import scipy.linalg, zarr, hydra"],
        "help": [ROMKIT, "--help"],
        "predict": [
            ROMKIT,
            "task=predict",
            "model=model.zarr",
            "input=row.csv",
            "tracking.enabled=false",
        ],
    }[what]
    timings = []
    for _ in range(3):
        shutil.rmtree(scratch() / "romkit-work", ignore_errors=True)
        with stopwatch() as seconds:
            subprocess.run(command, cwd=scratch(), check=True, stdout=subprocess.DEVNULL)
        timings.append(seconds())
    return Measure(statistics.median(timings))
