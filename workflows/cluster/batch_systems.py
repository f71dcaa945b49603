"""Talking to SLURM or PBS: submitting a script, asking after jobs, and cancelling them."""

import os
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from romkit.errors import InputError

_TIMEOUT = 120  # seconds; a command retries by itself for a while when its server is busy

# A driver that is itself a job must not hand its own allocation down to the workers' jobs.
_OWN_JOB = re.compile(r"SLURM_(?!CONF|CLUSTERS|JWT)\w+|SQUEUE_\w+|SCANCEL_\w+|PMIX?_\w+")


class Refusal(Exception):
    """A command of the batch system failed. The message is in that system's own words."""


@dataclass(frozen=True)
class JobState:
    """What the batch system says of a job, such as "PENDING (Priority)"."""

    words: str
    is_over: bool = False


GONE = JobState("it has left the queue", is_over=True)


class BatchSystem(ABC):
    """Each method raises Refusal if its command fails."""

    submit_command: str
    cancel_command: str

    def __init__(self) -> None:
        if not shutil.which(self.submit_command):
            raise InputError(
                f"This cluster needs the command {self.submit_command}, which is not on the PATH."
            )
        self._options: list[str] = []

    def submit(self, script: Path) -> str:
        """The new job's id."""
        answer = _call([self.submit_command, str(script)])
        if (job := self._job_id(answer)) is None:
            raise Refusal(f"{self.submit_command} named no job: {answer.strip()}")
        return job

    def cancel(self, jobs: Collection[str]) -> None:
        _call([self.cancel_command, *self._options, *jobs], _FORGOTTEN)

    @abstractmethod
    def states(self, jobs: Collection[str]) -> dict[str, JobState]:
        """The state of each job, from one query."""

    @abstractmethod
    def _job_id(self, answer: str) -> str | None: ...


_FORGOTTEN = re.compile(r"(?i)invalid job id|unknown job id|job has finished|already complet")


class Slurm(BatchSystem):
    submit_command = "sbatch"
    cancel_command = "scancel"

    _OVER = re.compile(
        "BOOT_FAIL|CANCELLED|COMPLET(ED|ING)|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT"
    )

    def states(self, jobs: Collection[str]) -> dict[str, JobState]:
        query = ["--noheader", "--states=all", "--format=%i %T %r", f"--jobs={','.join(jobs)}"]
        answer = _call(["squeue", *self._options, *query], _FORGOTTEN)
        found = dict.fromkeys(jobs, GONE)
        for job, state, reason in re.findall(r"(?m)^\s*(\d+) +(\w+) *(.*)$", answer):
            words = state if reason in ("", "None") else f"{state} ({reason})"
            found[job] = JobState(words, bool(self._OVER.match(state)))
        return found

    def _job_id(self, answer: str) -> str | None:
        found = re.search(r"(?m)(?:batch job |^)(\d+)(?:(?: on cluster |;)(\S+))?\s*$", answer)
        if found and found[2]:
            self._options = [f"--clusters={found[2]}"]
        return found and found[1]


class Pbs(BatchSystem):
    submit_command = "qsub"
    cancel_command = "qdel"

    def states(self, jobs: Collection[str]) -> dict[str, JobState]:
        answer = _call(["qstat", *jobs], _FORGOTTEN)
        found = dict.fromkeys(jobs, GONE)
        # The columns: id, name, user, time used, state, queue.
        for job, state in re.findall(r"(?m)^(\d+)\S* .* ([A-Z]) +\S+ *$", answer):
            found[job] = JobState(f"state {state}", state in "CEFX")
        return found

    def _job_id(self, answer: str) -> str | None:
        found = re.search(r"(?m)^(\d+)(\.\S+)?\s*$", answer)
        return found and found[1]


def _call(command: list[str], harmless: re.Pattern[str] | None = None) -> str:
    """What a command prints. Complaints that all match `harmless` are no failure."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT,
            env={name: value for name, value in os.environ.items() if not _OWN_JOB.fullmatch(name)},
            start_new_session=True,  # Ctrl-C must not lose the id of a job that was accepted
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Refusal(f"{command[0]}: {error}") from error
    complaints = done.stderr.strip().splitlines()
    if done.returncode and not (harmless and complaints and all(map(harmless.search, complaints))):
        raise Refusal(" ".join(complaints) or f"{command[0]} exited with status {done.returncode}")
    return done.stdout
