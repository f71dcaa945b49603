"""What the terminal shows: messages, progress, and the closing table."""

import logging
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from romkit.errors import InputError, RomkitError
from romkit.storage.secrets import redact

log = logging.getLogger("romkit")

_SECONDS_BETWEEN_LINES = 10


class _Messages(logging.Handler):
    def __init__(self, notes: list[str]) -> None:
        super().__init__()
        self._notes = notes

    def emit(self, record: logging.LogRecord) -> None:
        text = redact(record.getMessage())
        if record.levelno < logging.WARNING:
            print(text, flush=True)
        elif text not in self._notes:
            self._notes.append(text)
            print(f"Note: {text}", flush=True)


@contextmanager
def messages(notes: list[str]) -> Iterator[None]:
    """Print what romkit logs, and keep its warnings in `notes`."""
    before = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [_Messages(notes)], False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, level, log.propagate = before
        log.setLevel(level)


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], object]]:
    """A bar with the rate and the time left; plain lines where there is no terminal."""
    from tqdm import tqdm

    if sys.stderr.isatty():
        with tqdm(desc=title, total=total, unit=" parameters", delay=0.1) as bar:
            yield bar.update
        return
    start = shown = time.monotonic()
    done = 0
    form = "{desc}: {n}/{total}, {rate_noinv_fmt}, {remaining} left"
    line = partial(tqdm.format_meter, prefix=title, unit=" parameters", bar_format=form)

    def advance(count: int) -> None:
        nonlocal done, shown
        done, now = done + count, time.monotonic()
        if count and (done == total or now - shown > _SECONDS_BETWEEN_LINES):
            shown = now
            log.info(line(done, total, now - start))

    yield advance


def print_table(*sections: Mapping[str, str]) -> None:
    """Aligned rows, with a blank line before each section."""
    width = max((len(title) for section in sections for title in section), default=0)
    for section in filter(None, sections):
        log.info("\n" + "\n".join(f"  {title:<{width}}  {text}" for title, text in section.items()))


def size_in_words(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def report_error(error: Exception) -> int:
    """Print an error, with a traceback only if it was not foreseen, and return its exit status."""
    if isinstance(error, RomkitError | OSError | MemoryError):
        text = f"error: {str(error) or type(error).__name__}"
    else:
        text = "".join(traceback.format_exception(error))
    print(f"romkit: {redact(text)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1
