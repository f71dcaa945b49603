"""Taking over the solves that an earlier release stored under another fingerprint.

A fingerprint hashes a problem's terms, and a release may have assembled other terms from the same
input. Whether its solves are this problem's is then told by their residuals. The release's store is
only read and marked: the solves that pass are copied.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from romkit.errors import RomkitError
from romkit.inputs.arrays import Array, Indices, Mask
from romkit.parallel import Executor
from romkit.problems.affine import EquationProblem
from romkit.problems.base import Problem
from romkit.released import ASSEMBLED_OTHERWISE, is_from_a_release, solve_it_too
from romkit.snapshots.sections import Sections
from romkit.snapshots.store import Store
from romkit.snapshots.timings import read_seconds
from romkit.storage.archive import add_attributes
from romkit.storage.location import WriteRefused
from romkit.sweeps.audit import AUDITED, solves_in

log = logging.getLogger(__name__)

_HEIR = "adopted_by"
_TRIED_SECTIONS = 3  # of a store, before it is taken for another problem's


def may_be_of(problem: Problem, store: Store) -> bool:
    """Whether a release wrote it for a problem like this one, and no other has claimed it since."""
    attributes = store.attributes
    names = problem.snapshot_parameters(problem.parameters.centre[None])[1]
    return (
        is_from_a_release(attributes)
        and not attributes.get(AUDITED)
        and attributes.get(_HEIR, problem.fingerprint) == problem.fingerprint
        and attributes.get("backend") == problem.backend
        and tuple(attributes["names"]) == names
        and store.chunks.dim == problem.dim
    )


def adopt(
    problem: Problem,
    thetas: Array,
    target: Sections,
    wanted: Mask,
    sources: list[Sections],
    executor: Executor,
) -> None:
    """Copy the `wanted` solves that satisfy the equation, or say why the sources are not reused.

    sources: stores that `may_be_of` the problem, as far as they share its leading parameters.
    """
    assert isinstance(problem, EquationProblem)
    fitting = [each for each in sources if _fits(problem, thetas, each, executor)]
    cause = ASSEMBLED_OTHERWISE[problem.name]
    # Only the start of Newton's method tells two roots apart, and a store does not record it.
    may_have_roots = bool(problem.equation.integrals) and problem.times is None
    makers = {each.store.attributes["problem_fingerprint"] for each in fitting}
    if may_have_roots and len(makers) > 1:
        log.warning(
            f"The stores {_paths(fitting)}, from an earlier "
            "release, all solve this equation, perhaps from other starts and with other roots. None "
            "is reused. To reuse one, stop this run and move the others away."
        )
        return
    if not fitting and wanted.all() and (others := list(filter(_has_solves, sources))):
        log.warning(
            f"An earlier release solved at these parameters into {_paths(others)}. Those solves are "
            "not reused, since they do not satisfy this problem's equation"
            f"{', or its start may lead to another root' * may_have_roots}. If you have not "
            f"changed the problem, the likely cause is that {cause}. open_store still opens them."
        )
    for source in fitting:
        copy = partial(_copy, problem, thetas, source, target, wanted)
        if not len(copied := np.concatenate(list(executor.map(copy, range(len(source)))))):
            continue
        wanted = wanted & ~np.isin(np.arange(len(wanted)), copied)
        roots = " If the equation has several roots and you have changed `initial`, delete both."
        log.warning(
            f"{len(copied):,} solves in {source.store.location}, from an earlier release, satisfy this "
            f"problem's equation, and are copied to {target.store.location}. The fingerprints differ, "
            f"as they do where {cause}.{roots * may_have_roots}"
        )
        with suppress(WriteRefused):
            add_attributes(source.store.location, {_HEIR: problem.fingerprint})


def _paths(sources: list[Sections]) -> str:
    return ", ".join(str(each.store.location) for each in sources)


def _has_solves(source: Sections) -> bool:
    return bool((source.in_chunks() | source.in_pieces()).any())


def _fits(problem: EquationProblem, thetas: Array, source: Sections, executor: Executor) -> bool:
    stored = np.flatnonzero(source.in_chunks() | source.in_pieces())
    tried = np.unique(stored // source.size)[:_TRIED_SECTIONS].tolist()
    return any(list(executor.map(partial(_has_solutions, problem, thetas, source), tried)))


def _has_solutions(problem: EquationProblem, thetas: Array, source: Sections, index: int) -> bool:
    return any(len(solves) for solves, _ in _solutions(problem, thetas, source, index))


def _copy(
    problem: EquationProblem,
    thetas: Array,
    source: Sections,
    target: Sections,
    wanted: Mask,
    index: int,
) -> Indices:
    """Save the wanted solutions of one section of the source, and return their numbers."""
    seconds = read_seconds(source.store, source.store.chunks.count // source.steps)
    copied = np.zeros(len(wanted), dtype=bool)
    for solves, states in _solutions(problem, thetas, source, index):
        for section in target.holding(source[index].solves):
            new = np.isin(solves, section.solves) & wanted[solves] & ~copied[solves]
            section.save(solves[new], states[new], seconds[solves[new]])
            copied[solves[new]] = True
    return np.flatnonzero(copied)


def _solutions(
    problem: EquationProblem, thetas: Array, source: Sections, index: int
) -> Iterator[tuple[Indices, Array]]:
    """The numbers and states of a section's solves that are this problem's too."""
    found = []
    with suppress(RomkitError):  # its owner may delete it at any time
        found = solves_in(source[index])
    for solves, states in found:
        shared = solves < source.count
        solves, states = solves[shared], states[shared]
        fits = solve_it_too(problem, thetas[solves], states)
        yield solves[fits], states[fits]
