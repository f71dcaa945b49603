"""What the tasks of one run share: the problem, its snapshots, bases and sensors, each made once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import romkit
from romkit.arrays import Array, require_memory
from romkit.errors import InputError
from romkit.location import Location
from romkit.parallel import INLINE, Executor
from romkit.snapshots.store import require_room

from .cluster import Workers
from .config import Config
from .console import log, progress, size_in_words
from .problems import build_problem, import_snapshots
from .result import Curve, Result

if TYPE_CHECKING:
    from romkit import Basis, Geometry, InnerProduct, Problem, Sensors, Snapshots


class Session:
    def __init__(self, config: Config, workers: Workers, output: Path) -> None:
        self.config, self.workers, self.output = config, workers, output
        self.result = Result()
        self._bases: dict[str, Basis] = {}
        self._timed = 0.0
        self.is_small = False
        self.failed_rows: list[int] = []  # of the training store

    @property
    def executor(self) -> Executor:
        return INLINE if self.stays_in_driver else self.workers.executor

    @property
    def stays_in_driver(self) -> bool:
        """Whether the work is too small to be worth local workers."""
        return self.is_small and self.config.cluster.name == "local"

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the block's time to seconds/<stage>, less that of the stages inside it."""
        start, inner = time.perf_counter(), self._timed
        yield
        seconds = time.perf_counter() - start - (self._timed - inner)
        self._timed += seconds
        key = f"seconds/{stage}"
        self.result.values[key] = self.result.values.get(key, 0.0) + seconds

    @cached_property
    def problem(self) -> "Problem":
        with self.timed("assembly"):
            problem = build_problem(self.config)
        self.result.values["problem/unknowns"] = problem.dim
        self.result.tags["backend"] = problem.backend
        self._describe(
            f"{problem.name}, N = {problem.dim:,} unknowns, p = {problem.parameters.dim}, "
            f"product {problem.product.name}, backend {problem.backend}"
        )
        return problem

    @cached_property
    def imported(self) -> "dict[str, Snapshots]":
        """The sets of `problem=data`, by role; none for a problem that is solved."""
        if self.config.problem.name != "data":
            return {}
        with self.timed("snapshots"):
            train, test = import_snapshots(self.config, self.config.problem, self.store_root)
        sets = {"train": train} | ({"test": test} if test else {})
        for role, done in sets.items():
            self._record(role, done, "imported")
        self.result.values["problem/unknowns"] = train.snapshots.dim
        self.result.tags["backend"] = "none"
        self._describe(
            f"data, N = {train.snapshots.dim:,} values, product "
            f"{train.snapshots.product.name}, backend none"
        )
        return {role: done.snapshots for role, done in sets.items()}

    @property
    def equation(self) -> "Problem | None":
        """The problem, unless only its snapshots are known."""
        return None if self.imported else self.problem

    @property
    def product(self) -> "InnerProduct":
        return (self.imported.get("train") or self.problem).product

    @property
    def geometry(self) -> "Geometry | None":
        return (self.imported.get("train") or self.problem).geometry

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """The parameters of the training set and, if there is one, of the test set."""
        if self.imported:
            return {role: each.parameters for role, each in self.imported.items()}
        box, found = self.problem.parameters, {}
        for stream, (role, sample) in enumerate(
            [("train", self.config.train), ("test", self.config.test)]
        ):
            if sample.file is not None:
                found[role] = romkit.read_table(sample.file, box.names).values
                if outside := int((~box.contains(found[role])).sum()):
                    log.warning(
                        f"{outside} rows of {sample.file} lie outside the problem's ranges."
                    )
            elif size := 100 if sample.size is None else sample.size:
                require_memory(size * box.dim, 50, f"A sample of {size:,} parameters")
                found[role] = box.sample(size, sample.sampler, (self.config.seed, stream))
        return found

    @cached_property
    def store_root(self) -> Location:
        store = self.config.store
        return Location.of(store.root or self.config.workspace / "stores", **store.options)

    @cached_property
    def train(self) -> "Snapshots":
        return self._sweep("train")

    @cached_property
    def test(self) -> "Snapshots | None":
        if "test" in self.parameters:
            return self._sweep("test")
        return None

    @property
    def unseen(self) -> tuple[str, "Snapshots"]:
        """The set to measure errors on, and its name: the test set if there is one."""
        if self.test is None:
            log.warning("There is no test set, so errors are measured on the training set.")
            return "train", self.train
        return "test", self.test

    def check_snapshots(self, methods: Sequence[str] = ()) -> None:
        """Find what is wrong with the problem or its parameters, or these methods for it, with no solve."""
        self.store_root.require_writable()
        for name in ("train/solved", "train/reused", "test/solved", "test/reused"):
            self.result.values.setdefault(name, 0)
        _ = self.parameters
        if "weak_greedy" in methods and self.affine is None:
            raise InputError(
                f"The weak greedy needs affine operators, and problem={self.config.problem.name} "
                "has none here. Use pod or greedy."
            )

    @cached_property
    def interpolation(self) -> "romkit.Interpolation | None":
        """Of a coefficient that is not affine."""
        from romkit.problems.inclusion import CoefficientProblem

        if not isinstance(self.equation, CoefficientProblem):
            return None
        settings = self.config.eim
        with self.timed("eim"):
            return romkit.eim(
                self.equation,
                self.parameters["train"][: settings.samples],
                settings.size,
                tolerance=settings.tolerance,
            )

    @cached_property
    def affine(self) -> "romkit.AffineProblem | None":
        """The problem's affine form, exact or interpolated, if it has one."""
        if self.interpolation is not None:
            return self.interpolation.problem
        return self.equation if isinstance(self.equation, romkit.AffineProblem) else None

    @cached_property
    def weak_greedy(self) -> "romkit.WeakGreedy":
        assert self.affine is not None
        settings, candidates, executor = self.config.basis, self.parameters["train"], self.executor
        with self.timed("weak_greedy"):
            found = romkit.weak_greedy(
                self.affine,
                len(candidates) if settings.fresh else candidates,
                settings.limit,
                tolerance=settings.tolerance,
                seed=self.config.seed,
                executor=executor,
            )
        self.result.curves["weak_greedy/bound"] = Curve.of(found.bounds)
        self.result.values |= {
            "weak_greedy/size": len(found.basis),
            "weak_greedy/solves": found.solves,
        }
        self.result.tags["weak_greedy.stop"] = found.basis.stop
        self.result.summary["weak greedy"] = (
            f"{found.solves} full solves for {len(candidates):,} candidates; stopped "
            f"by {found.basis.stop.replace('_', ' ')}"
        )
        return found

    def basis(self, method: str) -> "Basis":
        if method == "weak_greedy":
            return self.weak_greedy.basis
        if method not in self._bases:
            settings, train, executor = self.config.basis, self.train, self.executor
            with self.timed(method):
                if method == "pod":
                    basis = romkit.pod(
                        train,
                        settings.limit,
                        tolerance=settings.tolerance,
                        oversampling=settings.oversampling,
                        power_iterations=settings.power_iterations,
                        seed=self.config.seed,
                        executor=executor,
                    )
                else:
                    basis = romkit.greedy(
                        train,
                        settings.limit,
                        tolerance=settings.tolerance,
                        gamma=settings.gamma,
                        guide=self._bases.get("pod"),
                        seed=self.config.seed,
                        executor=executor,
                    )
            self._bases[method] = basis
            self.result.values[f"{method}/size"] = len(basis)
            self.result.tags[f"{method}.stop"] = basis.stop
        return self._bases[method]

    def export(self, name: str, states: "Snapshots | Array", most: int = 10**9) -> None:
        """Have the first few states written for ParaView, if they have a place in space."""
        count = min(self.config.export.count, len(states), most)
        first = states[:count] if isinstance(states, np.ndarray) else states.take(range(count))
        geometry = self.geometry if isinstance(states, np.ndarray) else states.geometry
        if count and geometry is not None:
            self.result.fields[name] = geometry, first

    @cached_property
    def sensors(self) -> "Sensors":
        from romkit.io.matrices import read_matrix
        from romkit.io.positions import read_positions

        given = self.config.sensors
        if given.name == "matrix":
            return romkit.Sensors.of(read_matrix(given.file))
        positions, names = (
            (given.count, ()) if given.file is None else read_positions(given.file, self.geometry)
        )
        return romkit.Sensors.at(
            self.geometry,
            positions,
            given.name,
            width=given.width,
            component=given.component,
            names=names,
        )

    def _describe(self, problem: str) -> None:
        log.info(f"Problem: {problem}")
        self.result.summary = {"problem": problem} | self.result.summary

    def _sweep(self, role: str) -> "Snapshots":
        if self.imported:
            self.workers.require_access(self.store_root)
            return self.imported[role]
        problem, parameters, settings = self.problem, self.parameters[role], self.config.train
        size = 8 * len(parameters) * problem.steps * problem.dim
        log.info(f"The {role} store takes {size_in_words(size)}.")
        require_room(self.store_root, size, reusable=problem.name)  # before any wait in a queue
        executor = self.executor
        self.workers.require_access(self.store_root)
        with self.timed("snapshots"), progress(role, len(parameters)) as advance:
            done = romkit.sweep(
                problem,
                parameters,
                self.store_root,
                executor=executor,
                timeout=settings.timeout,
                on_failure=settings.on_failure,
                verify=self.config.store.verify,
                progress=advance,
            )
        self._record(role, done, "solved")
        if role == "train":
            self.failed_rows = [row for failure in done.failures for row in failure.rows]
        return done.snapshots

    def _record(self, role: str, done: "romkit.Sweep", verb: str) -> None:
        counts = {"solved": done.solved, "reused": done.reused, "missing": len(done.failures)}
        self.result.values |= {f"{role}/{name}": count for name, count in counts.items()}
        self.result.stores[role] = done.path
        self.result.tags[f"{role}.fingerprint"] = done.fingerprint
        shown = [
            f"{count:,} {name}" for name, count in counts.items() if count or name != "missing"
        ]
        self.result.summary[f"{role} set"] = ", ".join(shown).replace("solved", verb)
