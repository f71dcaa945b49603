"""The solver's own process, or one of its MPI ranks: set up, then solve until the worker hangs up."""

import os
import pickle
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from romkit.errors import InputError, describe
from romkit.problems.scratch import lent_scratch
from romkit.sweeps.mpi import own_rank

SOCKET = "socket"
RECIPE = "recipe"
LIFELINE = b"L"
REQUESTS = b"R"

# It waits for the worker to close the lifeline, or to die. A thread could not: a solve that hangs
# may hold the interpreter's lock for ever.
_WATCHDOG = 'read line; kill -KILL "-$1"; shift; rm -rf "$@"'


def serve(private: str, scratch: str, ranks: int) -> None:
    """Answer each request with (value, error). `private` holds the socket and the recipe."""
    if os.getpgrp() != os.getpid():
        os.setpgid(0, 0)  # so that the programs which a solve starts end with it
    with _connect(private, LIFELINE) as lifeline:
        subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "sh", str(os.getpid()), private, scratch],
            stdin=lifeline.fileno(),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
    worker = Connection(_connect(private, REQUESTS).detach())
    with suppress(EOFError, ConnectionError):
        try:
            share = _set_up(Path(private, RECIPE), ranks)
        except (Exception, SystemExit) as error:
            _answer(worker, None, error)
            worker.recv()  # the worker ends every rank
        _answer(worker, share.places)
        while True:
            parameters, folder = worker.recv()
            try:
                with lent_scratch(Path(folder)):
                    solutions = share.solve(parameters)
            except (Exception, SystemExit) as error:
                _answer(worker, None, error)
            else:
                _answer(worker, solutions)


def _connect(private: str, purpose: bytes) -> socket.socket:
    link = socket.socket(socket.AF_UNIX)
    link.connect(os.path.join(private, SOCKET))
    link.sendall(purpose)
    return link


def _set_up(file: Path, ranks: int) -> Any:
    with file.open("rb") as content:
        sys.path[:] = pickle.load(content)
        recipe = pickle.load(content)
    share = recipe(own_rank() if ranks > 1 else 0)
    mpi = sys.modules.get("mpi4py.MPI")
    if ranks > 1 and mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size != ranks:
        raise InputError(
            f"mpiexec started {ranks} processes, but MPI counts {mpi.COMM_WORLD.size}. The mpiexec "
            "on the PATH must be that of the MPI which the solver was built with."
        )
    return share


def _answer(worker: Connection, value: Any, error: BaseException | None = None) -> None:
    worker.send((value, "" if error is None else describe(error)))
