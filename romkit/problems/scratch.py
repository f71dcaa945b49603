"""The scratch folder of the solve that is running."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from uuid import uuid4

from romkit.errors import InputError

_folder: ContextVar[Path | None] = ContextVar("scratch", default=None)


def scratch_folder() -> Path:
    """An empty folder for the solve that is running, such as an outside program's files need.

    Call it inside your solver's ``solve(theta)``. Each solve has a folder of its own, which its MPI
    ranks share. It is made on first use in the system's temporary folder (``TMPDIR``), and is
    deleted when the solve ends. The working directory does not change.

    Returns
    -------
    pathlib.Path
        The same folder for every call within one solve.

    Raises
    ------
    InputError
        If no solve is running.

    Examples
    --------
    >>> import pathlib, romkit
    >>> source = '''
    ... import romkit
    ... class Solver:
    ...     parameters, size = {"a": (0, 1)}, 1
    ...     def solve(self, theta):
    ...         deck = romkit.scratch_folder() / "input.txt"
    ...         deck.write_text(str(2 * theta[0]))
    ...         return [float(deck.read_text())]
    ... '''
    >>> _ = pathlib.Path("mine.py").write_text(source)
    >>> romkit.python_problem("mine.py:Solver").solve([0.25])
    array([0.5])
    """
    folder = _folder.get()
    if folder is None:
        raise InputError("scratch_folder() belongs to a solve: call it inside solve(theta).")
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


@contextmanager
def lent_scratch(folder: Path) -> Iterator[None]:
    """Within the block, the scratch folder is this one, which its lender deletes."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


@contextmanager
def own_scratch() -> Iterator[None]:
    """Within the block there is a scratch folder: one that was lent, or else a new one."""
    if _folder.get() is not None:
        yield
        return
    folder = Path(tempfile.gettempdir(), f"romkit-{uuid4().hex}")
    try:
        with lent_scratch(folder):
            yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
