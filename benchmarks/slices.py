"""Bases that no process can hold: the whole study, and the driver's traffic."""

import json
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import sparse

import romkit
from benchmarks.harness import Measure, scratch, stopwatch
from benchmarks.limits import ROMKIT
from benchmarks.setting import cluster, stored

_SHORT, _SENSORS, _UNSEEN = 4000, 25, 10


def study(unknowns: int, count: int, size: int, memory: str) -> Measure:
    """`task=study` on bumps whose every value is repeated, so that a short twin has the same curves.

    The twin is computed whole. The error is the largest distance from its curves, over a state's norm.
    """
    random, repeats = np.random.default_rng(0), unknowns // _SHORT
    thetas = random.uniform([0.2, 0.055], [0.8, 0.15], (count + _UNSEEN, 2))
    bumps = np.exp(-(((np.linspace(0, 1, _SHORT) - thetas[:, :1]) / thetas[:, 1:]) ** 2))
    np.savetxt(scratch() / "thetas.csv", thetas, delimiter=",", header="at,width", comments="")
    settings = [f"basis.size={size}", f"problem.parameters={scratch()}/thetas.csv"]
    twin = _study("short", bumps, 1, [*settings, "cluster=inline"])[0]
    workers = ["cluster.workers=2", f"cluster.memory={memory}"]
    record, note = _study("long", bumps, repeats, [*settings, *workers])

    if record["curves"]["greedy/pick"] != twin["curves"]["greedy/pick"]:
        note += "; THE PICKS DIFFER"
    names = [f"{method}/{role}/worst" for method in ("pod", "greedy") for role in ("train", "test")]
    gaps = [
        np.divide(record["curves"][name]["value"], np.sqrt(repeats)) - twin["curves"][name]["value"]
        for name in [*names, "pod/sigma", "pbdw/test/worst"]
    ]
    seconds = sum(value for key, value in record["values"].items() if key.startswith("seconds/"))
    error = np.abs(np.concatenate(gaps)).max() / np.linalg.norm(bumps, axis=1).max()
    return Measure(seconds, float(error), note)


def _study(name: str, bumps: Any, repeats: int, settings: list[str]) -> tuple[Any, str]:
    folder = scratch() / name
    _write_inputs(folder, bumps, repeats)
    data = ["problem=data", "problem.snapshots=states.zarr", f"test.size={_UNSEEN}"]
    sensors = ["sensors=matrix", "sensors.file=sensors.npz"]
    command = [ROMKIT, *data, *sensors, "output=output", *settings]
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    driver, workers, free = 0, {}, [shutil.disk_usage(folder).free]
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            driver = max(driver, _peak(process))
            for each in process.children():
                if "spawn_main" in str(each.cmdline()):
                    workers[each.pid] = max(workers.get(each.pid, 0), _peak(each))
        free.append(shutil.disk_usage(folder).free)
        time.sleep(0.2)
    if process.returncode:
        raise SystemExit("The command failed.")
    record = json.loads((folder / "output/results.json").read_text())
    shutil.rmtree(folder)
    stages = (key for key in record["values"] if key.startswith("seconds/"))
    listed = ", ".join(f"{key[8:]} {record['values'][key]:.0f} s" for key in stages)
    largest, disk = max(workers.values(), default=0), free[0] - min(free)
    note = f"driver {driver / 1e9:.2f} GB, {len(workers)} workers in all, of up to "
    return record, f"{note}{largest / 1e9:.2f} GB, disk {disk / 1e9:.0f} GB; {listed}"


def _write_inputs(folder: Path, bumps: Any, repeats: int) -> None:
    """The states, which compress to little; and sensors that each take the mean of one repeated value."""
    import zarr

    dim = _SHORT * repeats
    shapes = {"shape": (len(bumps), dim), "chunks": (1, min(dim, 10**6))}
    states = zarr.create_array(folder / "states.zarr", dtype="f8", **shapes)
    for row, bump in enumerate(bumps):
        states[row] = bump.repeat(repeats)
    places = np.linspace(0.1 * _SHORT, 0.9 * _SHORT, _SENSORS).astype(int)
    picks = sparse.eye_array(_SHORT, format="csr")[places]
    sparse.save_npz(folder / "sensors.npz", sparse.kron(picks, np.ones(repeats) / repeats, "csr"))


def _peak(process: psutil.Process) -> int:
    """The kernel's own record of the most that it has held, which no sampling misses."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return max((1024 * int(line.split()[1]) for line in lines if "VmHWM" in line), default=0)


def traffic(resolution: int, count: int, size: int, workers: int, slices: int | None) -> Measure:
    """The bytes of every message that the driver's process, which holds the scheduler too, sends or
    receives during a POD. Heartbeats, and the looks at who is there, are counted apart.

    slices: their number; None for the default, and 0 for whole states.
    """
    from distributed.comm import tcp

    counts = {"work": 0, "upkeep": 0}

    def counted(message: Any, frames: Any) -> None:
        keys = set(message) if isinstance(message, dict) else set()
        is_upkeep = bool(keys & {"metrics", "heartbeat-interval", "workers", "n_workers"})
        counts["upkeep" if is_upkeep else "work"] += sum(memoryview(x).nbytes for x in frames)

    async def to_frames(message: Any, *more: Any, pack: Any = tcp.to_frames, **options: Any) -> Any:
        counted(message, frames := await pack(message, *more, **options))
        return frames

    async def from_frames(
        frames: Any, *more: Any, unpack: Any = tcp.from_frames, **options: Any
    ) -> Any:
        counted(message := await unpack(frames, *more, **options), frames)
        return message

    with cluster(workers) as executor:
        train = romkit.open_store(
            stored(["thermal_block", [2, 2], resolution], count, executor).path
        )
        tcp.to_frames, tcp.from_frames = to_frames, from_frames
        with stopwatch() as seconds:
            basis = romkit.pod(
                train if slices == 0 else train.sliced(slices), size, executor=executor
            )
        note = f"{counts['work'] / 1e6:.3g} MB, and {counts['upkeep'] / 1e6:.2g} MB of upkeep"
    return Measure(seconds(), float(basis.errors().average[-1]), note)
