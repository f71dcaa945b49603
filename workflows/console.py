"""What the terminal shows: messages, progress, and the closing table."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from romkit.errors import InputError, RomkitError
from romkit.storage.secrets import redact

if TYPE_CHECKING:
    from romkit.sweeps.progress import Progress

log = logging.getLogger("romkit")

_SECONDS_BETWEEN_LINES = 10
_SILENCE = 600  # seconds between two lines that say the same


class _Messages(logging.Handler):
    to_root = False

    def __init__(self, notes: list[str]) -> None:
        super().__init__()
        self._notes = notes

    def emit(self, record: logging.LogRecord) -> None:
        text = record.msg = redact(record.getMessage())  # also for any handler after this one
        record.args = ()
        if record.levelno >= logging.WARNING:
            if text in self._notes:
                return
            self._notes.append(text)
            text = f"Note: {text}"
        if not (self.to_root and _root_prints()):
            say(text)


def _root_prints() -> bool:
    return any(type(each) is logging.StreamHandler for each in logging.getLogger().handlers)


@contextmanager
def also_to_root(wanted: bool) -> Iterator[None]:
    """Have `messages` go to the root logger's handlers too, which Hydra's job_logging sets up."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == log.name:
            logging.getLogger(name).disabled = False  # a run's notes are part of its results
    before, _Messages.to_root = _Messages.to_root, wanted
    try:
        yield
    finally:
        _Messages.to_root = before


@contextmanager
def root_logger_restored() -> Iterator[None]:
    """Undo the block's set-up of the root logger, or all that follows would go where that says."""
    root = logging.getLogger()
    handlers, level = root.handlers.copy(), root.level
    try:
        yield
    finally:
        for added in set(root.handlers) - set(handlers):
            added.close()
        root.handlers = handlers
        root.setLevel(level)


def say(text: str) -> None:
    """Print a line at once, from any thread. It is no part of a run's notes."""
    if sys.stderr.isatty():
        print("\r\033[K", end="", file=sys.stderr, flush=True)  # a progress bar may be on the line
    print(redact(text), flush=True)


@contextmanager
def messages(notes: list[str]) -> Iterator[None]:
    """Print what romkit logs, and keep its warnings in `notes`."""
    before = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [_Messages(notes)], _Messages.to_root
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, level, log.propagate = before
        log.setLevel(level)


@contextmanager
def progress(title: str) -> Iterator[Callable[["Progress"], None]]:
    """A bar that counts solves, workers and failures; plain lines where there is no terminal."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        form = "{desc} |{bar}|"  # the bar gets the room that the words leave
        with tqdm(bar_format=form, total=1, delay=0.1, miniters=0, dynamic_ncols=True) as bar:

            def draw(state: "Progress") -> None:
                bar.total = state.total
                bar.set_description_str(progress_in_words(state), refresh=False)
                bar.update(state.done + state.failed - bar.n)

            yield draw
        return

    shown: Progress | None = None
    latest: Progress | None = None

    def write(state: "Progress") -> None:
        nonlocal shown, latest
        shown, latest = shown or state, state
        has_news = not shown.seconds or replace(state, seconds=shown.seconds) != shown
        if state.seconds > shown.seconds + (_SECONDS_BETWEEN_LINES if has_news else _SILENCE):
            shown = state
            log.info(f"{title}: {progress_in_words(state)}")

    yield write
    if latest and latest.solved:
        log.info(f"{title}: {progress_in_words(latest)}")


def progress_in_words(state: "Progress") -> str:
    """Such as "120/300 solves, 0 failed, 46/48 workers busy, 00:01:23 left"."""
    parts = [f"{state.done:,}/{state.total:,} solves", f"{state.failed:,} failed"]
    if state.done + state.failed == state.total and not state.busy:
        return ", ".join(
            [*parts, counted(state.workers, "worker"), f"{clock(state.seconds)} in all"]
        )
    if not state.workers:
        return ", ".join([*parts, "waiting for workers"])
    parts.append(f"{state.busy:,}/{state.workers:,} workers busy")
    if state.seconds_left:
        parts.append(f"{clock(state.seconds_left)} left")
    return ", ".join(parts)


def counted(count: int, noun: str) -> str:
    """Such as "1 worker" or "1,200 workers"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def clock(seconds: float) -> str:
    """As hh:mm:ss."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest:02}"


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
