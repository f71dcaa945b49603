"""Holding back romkit's notes: to drop them, or to say them in another process."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def held_back() -> Iterator[list[str]]:
    """The warnings that this thread logs in the block go into a list, and nowhere else."""
    notes: list[str] = []
    thread = threading.get_ident()

    def let_through(record: logging.LogRecord) -> bool:
        is_ours = record.thread == thread and record.levelno >= logging.WARNING
        if is_ours:
            notes.append(record.getMessage())
        return not is_ours

    names = [name for name in logging.root.manager.loggerDict.copy() if name.startswith("romkit.")]
    loggers = list(map(logging.getLogger, names))
    for logger in loggers:
        logger.filters = [let_through, *logger.filters]  # before those of any outer block
    try:
        yield notes
    finally:
        for logger in loggers:
            logger.filters = [each for each in logger.filters if each is not let_through]
