"""Runs at the limits of memory, through the command itself."""

import json
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.harness import Measure, scratch, stopwatch

ROMKIT = str(Path(sys.executable).with_name("romkit"))


def widths(settings: list[str]) -> Measure:
    """`task=widths` on a new store. Every worker that ever ran is counted, to catch a restart."""
    folder, workers = scratch() / "output", set()
    places = [f"workspace={scratch()}/work", f"output={folder}", "tracking.enabled=false"]
    with stopwatch() as seconds:
        process = psutil.Popen([ROMKIT, "task=widths", "backend=skfem", *places, *settings])
        while process.poll() is None:
            with suppress(psutil.Error):
                workers |= {
                    each.pid for each in process.children() if "spawn_main" in str(each.cmdline())
                }
            time.sleep(0.5)
    if process.returncode:
        raise SystemExit(process.returncode)
    record = json.loads((folder / "results.json").read_text())
    size = sum(file.stat().st_size for file in Path(record["stores"]["train"]).rglob("*"))
    shutil.rmtree(scratch() / "work")
    stages = ", ".join(
        f"{key[8:]} {value:.0f} s"
        for key, value in record["values"].items()
        if key.startswith("seconds/") and value > 1
    )
    error = record["curves"]["pod/train/average"]["value"][-1]
    return Measure(
        seconds(),
        error,
        f"store {size / 1e9:.3g} GB; {len(workers)} workers ever started; {stages}",
    )
