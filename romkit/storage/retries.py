"""Trying again after the passing errors of network file systems and object stores."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from romkit.errors import StoreError, WorkerFault

Value = TypeVar("Value")

PATIENCE = 10.0
"""The seconds for which an operation is tried again, by default."""

# The seconds between two attempts double, from the first of these to the second.
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 15.0

# These are answers, which would be the same the next time. s3fs gives them with no number.
_FINAL_KINDS = (
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)
_FINAL_NUMBERS = (
    errno.EDQUOT,
    errno.EFBIG,
    errno.EINVAL,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENOSPC,
    errno.EROFS,
)


class Unreachable(WorkerFault, StoreError):
    """A file system or an object store kept failing."""


def retried(action: Callable[[], Value], failure: str, patience: float = PATIENCE) -> Value:
    """What `action` returns, after pauses that double for at most `patience` seconds in all.

    failure: how the error's message starts, if it never succeeds.
    """
    deadline = time.monotonic() + patience
    pause = _FIRST_PAUSE
    while True:
        try:
            return action()
        except OSError as error:
            if isinstance(error, _FINAL_KINDS) or error.errno in _FINAL_NUMBERS:
                raise
            # One slow failure, such as a timeout, still gets a second attempt.
            if pause > _FIRST_PAUSE and time.monotonic() + pause > deadline:
                raise Unreachable(f"{failure}: {error.strerror or error}.") from error
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
