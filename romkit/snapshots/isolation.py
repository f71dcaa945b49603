"""A solver in a process of its own, so that a crash or a hang costs one solve and no more.

It also keeps a solve that holds the GIL from starving its worker's heartbeat.
"""

import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

import numpy as np

from romkit.arrays import Array
from romkit.errors import SolveError, describe
from romkit.problems.base import Problem


class IsolatedSolver:
    """A problem's solver in a child process, which is started anew after it dies.

    timeout: the seconds that one solve may take. The set-up is not timed.
    """

    def __init__(self, problem: Problem, queries: int, memory: int, timeout: float | None) -> None:
        self._request = problem, queries, memory
        self._timeout = timeout
        self._child: tuple[Connection, subprocess.Popen[bytes]] | None = None

    def __call__(self, parameters: Array) -> Array:
        if self._child is None:
            self._start()
        return np.asarray(self._ask(parameters, self._timeout))

    def _start(self) -> None:
        import cloudpickle

        ours, theirs = Pipe()
        with theirs:
            command = f"from {__name__} import serve; serve({theirs.fileno()}, {os.getpid()})"
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", command],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # so that programs which a solve starts end with it
            )
        self._child = ours, process
        self._stop = weakref.finalize(self, _stop, ours, process)
        try:
            self._ask((sys.path, cloudpickle.dumps(self._request)), None)
        except SolveError:
            self._kill()
            raise

    def _ask(self, message: object, timeout: float | None) -> Any:
        assert self._child is not None
        connection, process = self._child
        try:
            connection.send(message)
            if not connection.poll(timeout):
                _kill_group(process.pid)
                self._kill()
                raise SolveError(f"The solve took longer than the timeout of {timeout:g} s.")
            answer, error = connection.recv()
        except (EOFError, OSError):
            self._kill()
            code = process.returncode
            cause = f"signal {signal.Signals(-code).name}" if code < 0 else f"exit status {code}"
            raise SolveError(f"The solve killed its process ({cause}).") from None
        if error:
            raise SolveError(error)
        return answer

    def _kill(self) -> None:
        self._stop()
        self._child = None


def serve(descriptor: int, parent: int) -> None:
    """The child's side: build the solver, then answer until the parent hangs up."""
    import pickle

    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    connection, solver = Connection(descriptor), None
    with suppress(EOFError, ConnectionError):
        while True:
            message, answer, failure = connection.recv(), None, ""
            try:
                if solver is None:
                    sys.path[:], request = message
                    problem, queries, memory = pickle.loads(request)
                    solver = problem.solver(queries, memory)
                else:
                    answer = solver(message)
            except (Exception, SystemExit) as error:
                failure = describe(error)
            connection.send((answer, failure))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    _kill_group(os.getpid())


def _stop(connection: Connection, process: "subprocess.Popen[bytes]") -> None:
    connection.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(2)
    _kill_group(process.pid)
    process.wait()


def _kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
