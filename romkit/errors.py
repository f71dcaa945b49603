"""The errors that romkit raises on purpose."""

import os
import traceback
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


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


def first_few(items: Sequence[object]) -> str:
    """The start of a list, for a message."""
    return ", ".join(map(str, items[:5])) + ", …" * (len(items) > 5)


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`: it lists them and offers the nearest."""
    names = [str(each) for each in known]
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} '{name}'.{hint} Known: {', '.join(names) or 'none'}.")


def describe(error: BaseException) -> str:
    """romkit's own errors by their message; any other with its traceback, from the user's code on."""
    if isinstance(error, RomkitError):
        return str(error)
    trace, package = error.__traceback__, os.path.dirname(__file__) + os.sep
    while trace and trace.tb_next and trace.tb_frame.f_code.co_filename.startswith(package):
        trace = trace.tb_next
    return "".join(traceback.format_exception(type(error), error, trace)).rstrip()
