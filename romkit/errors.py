"""The errors that romkit raises on purpose."""

import os
import traceback
from collections.abc import Collection, Hashable, Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral


class RomkitError(Exception):
    """A failure whose message says all there is to say."""


class InputError(RomkitError, ValueError):
    """A setting, argument or file cannot be used. The command exits with status 2."""


class SolveError(RomkitError):
    """A full-order solve gave no trustworthy solution."""


class StoreError(RomkitError):
    """A store cannot be written, or a chunk of it is missing or damaged."""


class ClusterError(RomkitError):
    """The workers are absent, unfit, or keep dying."""


class WorkerFault(RomkitError):
    """A failure that may be one machine's alone, so that its work is given to another."""

    def is_general(self) -> bool:
        """Whether the process that asks has the same fault, so that no worker is to blame."""
        return False


def first_few(items: Sequence[object]) -> str:
    """The start of a list, for a message."""
    shown = [*items[:5], "…"] if len(items) > 5 else items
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
    trace, package = error.__traceback__, os.path.dirname(__file__) + os.sep
    while trace and trace.tb_next and trace.tb_frame.f_code.co_filename.startswith(package):
        trace = trace.tb_next
    return "".join(traceback.format_exception(type(error), error, trace)).rstrip()
