"""A sweep over settings, as a user starts it: with this code, or with that of an earlier commit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Measure, scratch, stopwatch

ROOT = Path(__file__).parents[1]


def sweep(settings: list[str], commit: str | None = None) -> Measure:
    """The whole command in a new workspace, with its figures and MLflow."""
    workspace = scratch() / "work"
    environment = os.environ | {"XDG_CACHE_HOME": str(scratch() / "cache")}
    if commit:
        environment["PYTHONPATH"] = str(_checked_out(commit))
    program = Path(sys.executable).with_name("romkit")
    places = f"workspace={workspace}", f"output={workspace}/sweep"
    with stopwatch() as seconds:
        subprocess.run([program, "-m", *settings, *places], env=environment, check=True)
    jobs = [json.loads(file.read_text()) for file in workspace.glob("sweep/*/results.json")]
    shutil.rmtree(workspace)
    pods = sum(not job["values"].get("pod/reused") for job in jobs)
    best = min(job["values"]["pbdw/best_error/worst"] for job in jobs)
    version = jobs[0]["versions"]["romkit"]
    return Measure(seconds(), best, f"{version}; {len(jobs)} jobs, PODs computed: {pods}")


def _checked_out(commit: str) -> Path:
    """A folder that holds the package as that commit installs it, compiled."""
    folder = scratch() / commit
    if not folder.exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for part in ("workflows", "conf"):
            (folder / part).rename(folder / "romkit" / part)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "romkit"], check=True)
    return folder
