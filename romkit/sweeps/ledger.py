"""The driver's account of one store: which solves are safe, which have failed, and which are due."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from romkit.errors import RomkitError, SolveError
from romkit.inputs.arrays import Array, Indices, Mask, leading_true
from romkit.parallel import Executor
from romkit.parametric.timeline import Timeline
from romkit.problems.base import Problem
from romkit.released import ASSEMBLED_OTHERWISE, is_from_a_release
from romkit.snapshots.pieces import PENDING
from romkit.snapshots.sections import Sections
from romkit.snapshots.store import Failure, Store, Sweep, chunk_rows, stores_in, without
from romkit.snapshots.timings import merge_seconds, read_seconds
from romkit.space.sets import Snapshots
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location
from romkit.storage.retries import Unreachable
from romkit.sweeps.adoption import adopt, may_be_of
from romkit.sweeps.audit import WITHDRAWN, WrongAndReadOnly, audit

log = logging.getLogger(__name__)

_RECORDING_ATTEMPTS = 60  # to record a failure while the store is out of reach, of some 10 s each
_ABANDONED = 600  # seconds, after which a half-written file is taken to have no writer


class Ledger:
    """Opens or creates the store of `problem` at `thetas`, and finds what it already holds.

    retry: whether the failures that earlier runs recorded are due again.
    safe, failed: a flag for each solve.
    donors: the other stores of this problem that have some of its leading solves.
    solved: how many this run has solved.
    """

    def __init__(
        self, problem: Problem, thetas: Array, root: Location, executor: Executor, retry: bool
    ) -> None:
        self.problem = problem
        self.thetas = thetas
        self.store = store_for(problem, thetas, root, executor.memory)
        audit(problem, self.store, executor)
        self.sections = Sections(self.store, problem.steps, len(thetas))
        self.solved = 0
        self.store.location.discard_partial_files(_ABANDONED)

        failures = self.store.failures()
        self._packed = self.sections.in_chunks() & ~self._flags(failures)
        self._loose = self.sections.in_pieces()
        self.safe = self._packed | self._loose
        self.donors = [] if self.safe.all() else list(self._donors(root, executor))
        for donor in self.donors:
            self.safe[: donor.count] |= self._offered_by(donor)
        if not self.safe.all() and (sources := self._unclaimed_stores(root)):
            adopt(problem, thetas, self.sections, ~self.safe, sources, executor)
            self._loose = self.sections.in_pieces()
            self.safe |= self._loose
        given_up = [] if retry else _given_up(failures)
        self.failed = self._flags(given_up) & ~self.safe
        if not retry:
            for donor in self.donors:
                self._inherit_failures(donor)

    @property
    def missing_bytes(self) -> int:
        """The room that its chunks still need."""
        chunks = self.store.chunks
        return (len(chunks) - len(chunks.present())) * chunks.chunk_bytes

    def due(self, section: int) -> Indices:
        """The section's solves that are neither safe nor failed."""
        span = self._span(section)
        return np.flatnonzero(~(self.safe[span] | self.failed[span])) + int(span.start)

    def was_packed(self, section: int) -> bool:
        """Whether the section needed nothing when the run began, by its files' names and sizes."""
        span = self._span(section)
        return bool(self._packed[span].all() and not self._loose[span].any())

    def record(self, section: int, errors: dict[int, tuple[str, str]]) -> list[Failure]:
        """Give up on these solves of a section, each with its error and its output."""
        steps = self.problem.steps
        block = self.sections[section].blocks[0]
        new = [
            Failure(
                [*range(solve * steps, (solve + 1) * steps)], self.thetas[solve].tolist(), *texts
            )
            for solve, texts in errors.items()
        ]

        def amend() -> None:
            earlier = self.store.failures_of(block)
            kept = [each for each in earlier if each.rows[0] // steps not in errors]
            self.store.record_failures(block, kept + new)

        for _ in range(_RECORDING_ATTEMPTS):  # an outage must not end the running solves
            with suppress(Unreachable):
                amend()
                break
        else:
            amend()
        self.failed[list(errors)] = True
        return new

    def close(self) -> Sweep:
        """Once every section is packed: tidy the store, and say how it went."""
        store = self.store
        count = len(self.thetas)
        seconds = merge_seconds(store, self._inherited_seconds())
        store.location.discard_partial_files(age=0)
        pending = store.location / PENDING
        for folder in (*(pending / name for name in pending.listing()), pending):
            folder.remove_if_empty()

        failures = store.failures()
        if len(failures) == count:
            raise SolveError(f"Every solve failed. The first:\n{failures[0].error}")
        if failures:
            log.warning(
                f"{len(failures)} of {count} parameters are missing, because their solves "
                f"failed; the errors are in {store.location / 'failures'}. To try them "
                "again, run once with train.on_failure=stop."
            )
        rows, names = self.problem.snapshot_parameters(self.thetas)
        product, geometry = self.problem.product, self.problem.geometry
        timeline = Timeline.of_solves(count, self.problem.times)
        whole = Snapshots(store.chunks, product, rows, names, geometry, timeline=timeline)
        kept = without(whole, failures)
        self.problem.note_doubts(kept)
        return Sweep(
            **vars(kept),
            path=str(store.location),
            fingerprint=store.attributes["fingerprint"],
            solved=self.solved,
            reused=max(count - self.solved - len(failures), 0),
            failures=tuple(failures),
            seconds=seconds,
        )

    def _span(self, section: int) -> slice:
        return slice(section * self.sections.size, (section + 1) * self.sections.size)

    def _flags(self, failures: Sequence[Failure]) -> Mask:
        solves = [failure.rows[0] // self.problem.steps for failure in failures]
        return np.isin(np.arange(len(self.thetas)), solves)

    def _offered_by(self, donor: Sections) -> Mask:
        failed = self._flags(donor.store.failures())[: donor.count]
        return (donor.in_chunks() & ~failed) | donor.in_pieces()

    def _inherit_failures(self, donor: Sections) -> None:
        by_section: dict[int, dict[int, tuple[str, str]]] = defaultdict(dict)
        for failure in _given_up(donor.store.failures()):
            solve = failure.rows[0] // self.problem.steps
            if solve < donor.count and not (self.safe[solve] or self.failed[solve]):
                by_section[solve // self.sections.size][solve] = failure.error, failure.output
        for section, errors in by_section.items():
            self.record(section, errors)

    def _donors(self, root: Location, executor: Executor) -> Iterator[Sections]:
        for donor in self._stores_with_our_solves(root):
            try:
                audit(self.problem, donor.store, executor)
            except WrongAndReadOnly as error:
                log.warning(f"{error} Until then, only the solves before that one are reused.")
                if error.first:
                    yield replace(donor, count=min(donor.count, error.first))
            else:
                yield donor

    def _stores_with_our_solves(self, root: Location) -> Iterator[Sections]:
        return self._with_our_parameters(
            filter(self._is_ours, stores_in(root, _prefix(self.problem)))
        )

    def _unclaimed_stores(self, root: Location) -> list[Sections]:
        """Those in which an earlier release may have kept this problem under another fingerprint."""
        if self.problem.name not in ASSEMBLED_OTHERWISE:
            return []
        stores = list(stores_in(root, _prefix(self.problem)))
        if any(self._is_ours(each) and is_from_a_release(each.attributes) for each in stores):
            return []
        return list(
            self._with_our_parameters(each for each in stores if may_be_of(self.problem, each))
        )

    def _is_ours(self, store: Store) -> bool:
        return store.attributes.get("problem_fingerprint") in self.problem.fingerprints

    def _with_our_parameters(self, stores: Iterable[Store]) -> Iterator[Sections]:
        """The others among them, as far as their leading solves have our parameters."""
        rows = self.problem.snapshot_parameters(self.thetas)[0]
        steps = self.problem.steps
        for other in stores:
            if other.location.url != self.store.location.url:
                with suppress(RomkitError):
                    theirs = other.content("parameters")[: len(rows)]
                    is_same_row = (theirs == rows[: len(theirs)]).all(axis=1)
                    if shared_solves := leading_true(is_same_row) // steps:
                        yield Sections(other, steps, shared_solves)

    def _inherited_seconds(self) -> Array:
        seconds = np.full(len(self.thetas), np.nan)
        for donor in self.donors:
            theirs = read_seconds(donor.store, donor.store.chunks.count // donor.steps)
            known = np.flatnonzero(~np.isnan(theirs[: donor.count]))
            seconds[known] = theirs[known]
        return seconds


def _given_up(failures: Sequence[Failure]) -> list[Failure]:
    """Those of solves that were tried and failed."""
    return [each for each in failures if each.was_attempted and each.error != WITHDRAWN]


def _prefix(problem: Problem) -> str:
    return re.sub(r"\W+", "_", problem.name, flags=re.ASCII) + "-"


def store_for(problem: Problem, thetas: Array, root: Location, memory: int) -> Store:
    """The store of a problem at these parameters, created if need be."""
    rows, names = problem.snapshot_parameters(thetas)
    identity = fingerprint(problem.fingerprint, problem.product, thetas)
    return Store.require(
        root / f"{_prefix(problem)}{identity[:16]}.zarr",
        attributes={
            "fingerprint": identity,
            "problem": problem.name,
            "problem_fingerprint": problem.fingerprint,
            "backend": problem.backend,
            "steady": problem.times is None,
        },
        product=problem.product,
        parameters=rows,
        names=names,
        geometry=problem.geometry,
        chunk_rows=chunk_rows(len(rows), problem.dim, memory, problem.steps),
    )
