"""The processes of one solver, as their worker sees them: starting, listening, and ending."""

import codecs
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from romkit.errors import SolveError
from romkit.problems.base import Recipe
from romkit.sweeps import child, mpi
from romkit.sweeps.transcript import Transcript

_TICK = 0.1  # seconds between two looks at the limits
_GRACE = 2.0  # seconds for the processes to end by themselves
_LAST_WORDS = 0.3  # seconds for mpiexec to pass on what a failed rank printed
_LONGEST_TMPDIR = 60  # a socket's whole path may have about 100 bytes


class Died(SolveError):
    """The solver's process ended, or one of its ranks."""


class SolverProcesses:
    """A child process that follows `recipe`, or `ranks` of them under mpiexec.

    scratch: a folder that goes when they do.
    """

    def __init__(self, recipe: Recipe, ranks: int, transcript: Transcript) -> None:
        import cloudpickle
        import psutil

        prefix = mpi.launcher(ranks) if ranks > 1 else []
        self._ranks = ranks
        self._transcript = transcript
        self._is_heard = True
        self._connections: list[Connection] = []
        self._lifelines: list[socket.socket] = []
        self.scratch = Path(tempfile.mkdtemp(prefix="romkit-"))
        is_deep = len(os.fsencode(tempfile.gettempdir())) > _LONGEST_TMPDIR
        self._private = Path(tempfile.mkdtemp(prefix="romkit-", dir="/tmp" if is_deep else None))
        (self._private / child.RECIPE).write_bytes(
            pickle.dumps(sys.path) + cloudpickle.dumps(recipe)
        )
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(self._private / child.SOCKET))
        self._listener.listen(2 * ranks)

        arguments = ", ".join(map(ascii, (str(self._private), str(self.scratch), ranks)))
        environment = mpi.launcher_environment(os.environ) if ranks > 1 else dict(os.environ)
        self._process = psutil.Popen(
            # Unbuffered, so that a crash does not take the last lines with it.
            [
                *prefix,
                sys.executable,
                "-u",
                "-P",
                "-c",
                f"from {child.__name__} import serve; serve({arguments})",
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"} | environment,
            start_new_session=True,
        )
        decoder = codecs.getincrementaldecoder("utf-8")
        self._pipes = {
            self._process.stdout: ("stdout", decoder("replace")),
            self._process.stderr: ("stderr", decoder("replace")),
        }

    def family(self) -> list[Any]:
        """The processes, and all that they have started."""
        import psutil

        with suppress(psutil.Error):
            return [self._process, *self._process.children(recursive=True)]
        return []

    def discard_recipe(self) -> None:
        """Once every rank has read it: it may hold a large problem, on a disk that is memory."""
        (self._private / child.RECIPE).unlink(missing_ok=True)

    def send(self, request: object) -> None:
        """To every rank."""
        for connection in self._connections:
            with suppress(OSError):  # `answers` finds out
                connection.send(request)

    def answers(self, check: Callable[[], None]) -> list[Any]:
        """One from each rank, always in the same order. `check` is called while they are awaited.

        The first rank to fail raises SolveError: the others may be waiting for it.
        """
        found: dict[Connection, Any] = {}
        while len(found) < self._ranks:
            awaited = [each for each in self._connections if each not in found]
            ready = wait([self._listener, *self._pipes, *awaited], _TICK)
            self._relay_output(ready)
            if self._listener in ready:
                self._accept()
            for connection in (each for each in awaited if each in ready):
                found[connection] = self._receive(connection)
            if len(found) < self._ranks:
                if self._process.poll() is not None:
                    raise self._death()
                check()
        self._drain_output(0)
        return [found[connection] for connection in self._connections]

    def stop(self, gently: bool = True) -> None:
        """End them, and all that they started. If `gently`, they may first finish by themselves."""
        started = self.family()[1:]
        if gently:
            for connection in self._connections:
                connection.close()
        self._drain_output(_GRACE if gently else 0)
        self._is_heard = False  # mpiexec would report the kills as a crash
        _kill(started)
        if self._ranks > 1:
            self._drain_output(_GRACE)  # mpiexec deletes the ranks' shared memory as it ends
        _kill([self._process])
        self._process.wait()
        for each in (*self._connections, *self._lifelines, self._listener, *self._pipes):
            each.close()
        for folder in (self._private, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

    def _accept(self) -> None:
        link = self._listener.accept()[0]
        if link.recv(1) == child.LIFELINE:
            self._lifelines.append(link)
        else:
            self._connections.append(Connection(link.detach()))

    def _receive(self, connection: Connection) -> Any:
        try:
            value, error = connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if error:
            self._drain_output(_LAST_WORDS if self._ranks > 1 else 0)
            raise SolveError(error)
        return value

    def _death(self) -> Died:
        self._drain_output(_GRACE)
        if self._ranks > 1:
            return Died(f"One of the {self._ranks} MPI ranks died.")
        import psutil

        with suppress(psutil.TimeoutExpired):
            self._process.wait(_GRACE)
        code = self._process.returncode or 0
        cause = f"signal {signal.Signals(-code).name}" if code < 0 else f"exit status {code}"
        hint = " The system sends that when memory runs out." if code == -signal.SIGKILL else ""
        return Died(f"The solve killed its process ({cause}).{hint}")

    def _drain_output(self, seconds: float) -> None:
        """Relay what has been printed, and what is printed within `seconds`, or up to the end."""
        start = time.monotonic()
        while self._pipes and time.monotonic() < start + seconds + _TICK:
            if not (ready := wait(self._pipes, max(start + seconds - time.monotonic(), 0))):
                break
            self._relay_output(ready)

    def _relay_output(self, ready: list[Any]) -> None:
        for pipe in self._pipes.keys() & ready:
            name, decoder = self._pipes[pipe]
            if not (content := os.read(pipe.fileno(), 2**16)):
                del self._pipes[pipe]
                pipe.close()
            text = decoder.decode(content) if self._is_heard else ""
            self._transcript.add(text)
            with suppress(OSError, ValueError):  # a closed or narrow stream costs no solve
                print(text, end="", file=getattr(sys, name), flush=True)


def _kill(processes: list[Any]) -> None:
    """Each, and the group that it leads, which holds what it started and then let go of."""
    import psutil

    for process in processes:
        with suppress(psutil.Error):
            process.kill()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
