"""Processes that draw figures, since Matplotlib would hold Python's lock for a second a job."""

import gc
import multiprocessing
import os
import pickle
import shutil
import signal
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Any

from romkit.errors import RomkitError

from ..plots import FieldPlot, Plot

_PROCESSES = 2
_NICENESS = 5  # the solves come first


class Drawers:
    """They start with the first figure. One that was drawn before is only copied."""

    def __init__(self) -> None:
        self._pool = _new_pool()
        self._drawn: dict[bytes, tuple[Path, Future[None]]] = {}
        self._is_closed = False

    def start(self, pictures: Mapping[Path, Plot]) -> Callable[[], None]:
        """Begin to draw each plot into its file, and give a function that waits for them all."""
        sources = {path: self._source(path, plot) for path, plot in pictures.items()}

        def wait() -> None:
            for path, (source, drawing) in sources.items():
                try:
                    drawing.result()
                except (BrokenProcessPool, CancelledError) as error:
                    if self._is_closed:
                        raise KeyboardInterrupt from error
                    raise RomkitError(
                        f"The process that drew {path} died, perhaps for lack of memory. The "
                        "numbers are written; export.figures=false draws nothing."
                    ) from error
                if source != path:
                    shutil.copyfile(source, path)

        return wait

    def close(self) -> None:
        """Drop the figures that are not begun."""
        self._is_closed = True
        self._pool.shutdown(cancel_futures=True)

    def _source(self, path: Path, plot: Plot) -> tuple[Path, Future[None]]:
        geometry = None
        if isinstance(plot, FieldPlot):
            geometry, plot = plot.geometry, replace(plot, geometry=None)
        parts = pickle.dumps(plot), pickle.dumps(geometry)
        if (key := blake2b(b"".join(parts)).digest()) not in self._drawn:
            try:
                drawing = self._pool.submit(_draw, *parts, path)
            except BrokenProcessPool:
                self._pool, self._drawn = _new_pool(), {}
                drawing = self._pool.submit(_draw, *parts, path)
            self._drawn[key] = path, drawing
        return self._drawn[key]


def _new_pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(_PROCESSES, multiprocessing.get_context("spawn"), _set_up)


def _set_up() -> None:
    """The driver alone decides what Ctrl-C means; and if it is killed, this process follows."""

    def follow_driver() -> None:
        driver = multiprocessing.parent_process()
        assert driver is not None
        driver.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_driver, daemon=True).start()
    os.nice(_NICENESS)
    gc.set_threshold(200_000, 20, 100)  # as the command does


def _draw(bare_plot: bytes, geometry: bytes, path: Path) -> None:
    from .figures import draw

    plot = pickle.loads(bare_plot)
    draw(replace(plot, geometry=_geometry(geometry)) if isinstance(plot, FieldPlot) else plot, path)


@lru_cache(maxsize=2)
def _geometry(pickled: bytes) -> Any:
    """The same object as before, so that the pixels found for it are used again."""
    return pickle.loads(pickled)
