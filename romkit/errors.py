"""The errors that romkit raises on purpose."""

from __future__ import annotations

import os
import traceback
from collections.abc import Collection, Hashable, Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral

_MOST_LISTED = 5  # items of a list that a message shows


class RomkitError(Exception):
    """The base of the errors that romkit raises on purpose. The message says all there is to say.

    Examples
    --------
    >>> import romkit
    >>> try:
    ...     romkit.Snapshots.of([[1.0, 2.0]]).take([5])
    ... except romkit.RomkitError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(RomkitError, ValueError):
    """A setting, argument or file cannot be used.

    It is also a ValueError. The command exits with status 2.

    Examples
    --------
    >>> import romkit
    >>> try:
    ...     romkit.Snapshots.of([[1.0, 2.0]], product=[1.0, 1.0, 1.0])
    ... except romkit.InputError as error:
    ...     print(error)
    The inner product is 3 × 3, but a state has 2 entries.
    """


class SolveError(RomkitError):
    """A full-order solve gave no trustworthy solution.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> problem = romkit.matrix_problem({"k": (0, 1)}, [("k", np.eye(2))], [(1, np.ones(2))])
    >>> try:
    ...     problem.solve([0.0])
    ... except romkit.SolveError as error:
    ...     print(error)
    The residual is too large: the operator is singular at this parameter, or nearly so.
    """


class StoreError(RomkitError):
    """A store cannot be written, or a chunk of it is missing or damaged.

    Examples
    --------
    >>> import pathlib, romkit
    >>> problem = romkit.transport(20)
    >>> train = romkit.sweep(problem, problem.parameters.sample(3), "stores")
    >>> pathlib.Path(train.path, "snapshots", "c.0.0").unlink()
    >>> try:
    ...     train.take()
    ... except romkit.StoreError:
    ...     print("A chunk is missing.")
    A chunk is missing.
    """


class ClusterError(RomkitError):
    """The workers are absent, unfit, or keep dying.

    Examples
    --------
    Work that the cluster could not do may be done in the calling process:

    >>> import romkit
    >>> def pod_anywhere(snapshots, size, workers):
    ...     try:
    ...         return romkit.pod(snapshots, size, executor=workers)
    ...     except romkit.ClusterError:
    ...         return romkit.pod(snapshots, size)
    >>> issubclass(romkit.ClusterError, romkit.RomkitError)
    True
    """


class WorkerFault(RomkitError):
    """A failure that may be one machine's alone, so that its work is given to another."""

    def is_general(self) -> bool:
        """Whether the process that asks has the same fault, so that no worker is to blame."""
        return False


def first_few(items: Sequence[object]) -> str:
    """The start of a list, for a message."""
    shown = [*items[:_MOST_LISTED], "…"] if len(items) > _MOST_LISTED else items
    return ", ".join(map(str, shown))


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence to append that offers the nearest of the known names; nothing if none is near."""
    matches = get_close_matches(name, known, n=1)
    return f" Did you mean '{matches[0]}'?" if matches else ""


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`: it lists them and offers the nearest."""
    names = [str(each) for each in known]
    hint = nearest(str(name), names)
    return InputError(f"Unknown {what} '{name}'.{hint} Known: {', '.join(names) or 'none'}.")


def require_choice(what: str, name: object, known: Collection[object]) -> None:
    """Refuse a name that is not among `known`."""
    if not isinstance(name, Hashable) or name not in known:
        raise unknown(what, name, known)


def require_count(what: str, count: object, least: int = 1) -> None:
    """Refuse what is not a whole number of at least `least`."""
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {count!r:.60}.")


def require_kind(what: str, given: object, kind: type, remedy: str) -> None:
    """Refuse an argument of another class, and say how to get the right one."""
    if not isinstance(given, kind):
        raise InputError(
            f"{what} must be a romkit.{kind.__name__}, not of type {type(given).__name__}: {remedy}."
        )


def describe(error: BaseException) -> str:
    """romkit's own errors by their message; any other with its traceback, from the user's code on."""
    if isinstance(error, RomkitError):
        return str(error)
    trace = error.__traceback__
    package = os.path.dirname(__file__) + os.sep
    while trace and trace.tb_next and trace.tb_frame.f_code.co_filename.startswith(package):
        trace = trace.tb_next
    return "".join(traceback.format_exception(type(error), error, trace)).rstrip()
