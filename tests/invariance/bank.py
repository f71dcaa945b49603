"""Putting a method through the bank: its outcome in two wordings, and where those differ."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from invariance.cases import case_of, notes_taken
from invariance.changes import Change
from invariance.families import KINDS, family_of

import romkit

SEEDS = 20
_LOOSEST = 2e-3  # no conditioning excuses more than this
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?")
_POINT = re.compile(r"\w+=#(,? \w+=#)*")


@dataclass(frozen=True)
class Numbers:
    """A result in the plain wording, where it is of size one.

    condition: by how much the method may amplify the rounding of its data.
    accuracy: what an iteration within the method may leave, however exact the data.
    leeway: how far it may move under a change in `Method.disturbed_by`. None if it is then free.
    """

    values: object
    condition: float = 1.0
    accuracy: float = 0.0
    leeway: object = None


@dataclass(frozen=True)
class Method:
    """`run(case)` gives results by name: `Numbers`, or flags that must be equal.

    Every change must leave the results and the notes as they are, but for those in:

    altered_by: changes that make it another method, each with the reason.
    disturbed_by: changes that alter a random draw or an approximation within it, each with the
        reason. Flags and notes must still be equal, and numbers within their leeway.
    """

    run: Callable
    altered_by: Mapping[Change, str] = field(default_factory=dict)
    disturbed_by: Mapping[Change, str] = field(default_factory=dict)
    kinds: tuple[str, ...] = KINDS
    applies: Callable = lambda case: True
    seeds: int = SEEDS  # fewer, for a costly method


def faults(method, kind, seed):
    """What fails to follow, when all the changes are made at once; and which do that alone."""
    family = family_of(kind, seed)
    plain = _outcome(method, case_of(family, kind, seed, frozenset()))
    if isinstance(plain, Exception):
        raise plain

    def differences(changes):
        try:
            case = case_of(family, kind, seed, frozenset(changes))
        except romkit.RomkitError as error:
            return [f"the problem is refused: {error}"]
        is_disturbed = not changes.isdisjoint(method.disturbed_by)
        return _differences(plain, _outcome(method, case), case.rounding, is_disturbed)

    allowed = set(Change) - set(method.altered_by)
    exact = allowed - set(method.disturbed_by)
    for changes in [exact] if exact == allowed else [exact, allowed]:
        if together := differences(changes):
            suspects = [each for each in Change if each in changes]
            alone = [f"{each.name}: {text}" for each in suspects for text in differences({each})]
            return alone or [f"only together: {text}" for text in together]
    return []


def _outcome(method, case):
    """The results and the notes, or the error."""
    try:
        with notes_taken() as records:
            results = method.run(case)
    except (romkit.RomkitError, ArithmeticError, RuntimeWarning, np.linalg.LinAlgError) as error:
        return error
    return results | {"notes": plain_words(case, (each.getMessage() for each in records))}


def plain_words(case, notes):
    """The notes with the plain names, and without their numbers, which have units."""
    plain = {name: key for key, name in case.name.items()}
    texts = (_POINT.sub("θ", _NUMBER.sub("#", each)) for each in notes)
    words = ([plain.get(word, word) for word in re.findall(r"\w+", each)] for each in texts)
    # Names may be listed in the order of the alphabet, or of the fields.
    return sorted(" ".join(_with_lists_sorted(each, case.name)) for each in words)


def _with_lists_sorted(words, names):
    for are_names, some in groupby(words, key=lambda word: word in names):
        yield from (sorted if are_names else list)(some)


def _differences(plain, changed, rounding, is_disturbed):
    if isinstance(changed, Exception):
        return [f"raises {changed!r}"]
    found = []
    for name in sorted(plain.keys() | changed.keys()):
        expected, result = plain.get(name), changed.get(name)
        if not (isinstance(expected, Numbers) and isinstance(result, Numbers)):
            if expected != result:
                found.append(f"{name}: {expected!r} became {result!r}")
            continue
        allowed = min(expected.condition * rounding + expected.accuracy, _LOOSEST)
        if is_disturbed:
            if expected.leeway is None:
                continue
            allowed += expected.leeway
        before, after = (np.asarray(each.values, dtype=float) for each in (expected, result))
        if before.shape != after.shape:
            found.append(f"{name}: the shape {before.shape} became {after.shape}")
        elif not (np.abs(after - before) <= allowed).all():  # a NaN fails
            gap = np.abs(after - before).max()
            found.append(f"{name} moved by {gap:.2g}, where {np.max(allowed):.2g} is allowed")
    return found
