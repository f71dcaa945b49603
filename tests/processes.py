"""Watching real processes."""

import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

ROMKIT = str(Path(sys.executable).with_name("romkit"))


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)
    return found


def await_line(process, text, seconds=100):
    """Read what the process prints, up to a line that holds `text`."""
    alarm = threading.Timer(seconds, process.terminate)
    alarm.start()
    try:
        assert any(text in line for line in process.stdout), f"it never said: {text}"
    finally:
        alarm.cancel()


def chunks(folder="."):
    """When each chunk was written."""
    return {
        path: path.stat().st_mtime_ns
        for path in Path(folder).glob("romkit-work/stores/*/snapshots/c.*")
    }


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def workers(process):
    return [
        each
        for each in psutil.Process(process.pid).children()
        if "spawn_main" in str(each.cmdline())
    ]


def all_gone(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return until(lambda: not any(map(running, processes)), 30)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def same_curves(ours, theirs):
    pairs = [
        (curve["value"], theirs["curves"][name]["value"]) for name, curve in ours["curves"].items()
    ]
    return len(pairs) == len(theirs["curves"]) and all(
        np.allclose(*pair, rtol=1e-7, atol=1e-13) for pair in pairs
    )
