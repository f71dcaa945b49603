"""A run's problem, and its training and test sets: solved, or imported."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import romkit
from romkit.errors import first_few
from romkit.inputs.arrays import Array, require_memory
from romkit.linear.truncation import Truncation
from romkit.parallel import INLINE
from romkit.parametric.parameters import numbered
from romkit.parametric.runs import shared_runs
from romkit.snapshots.by_slices import sliced_if_large
from romkit.snapshots.store import require_room
from romkit.snapshots.weights import checked_weights, weigh_fields
from romkit.space.gaps import bare_geometry
from romkit.space.sets import no_parameters
from romkit.storage.fingerprint import fingerprint

from ..config.schema import Test
from ..console import log, size_in_words
from ..plots import UsagePlot
from .context import RunContext
from .problems import build_problem

if TYPE_CHECKING:
    from romkit import Geometry, InnerProduct, Problem, Sweep
    from romkit.sweeps.progress import Usage

    from .imports import Imports

_TEST_SIZE = 100


class SnapshotSets:
    """Nothing is assembled, solved or imported before it is asked for."""

    def __init__(self, context: RunContext) -> None:
        self._context, self._config, self._result = context, context.config, context.result
        self._sets: dict[str, Sweep] = {}

    def check(self) -> None:
        """Find what is wrong with the problem or its parameters, with no solve."""
        self._context.store_root.require_writable()
        for name in ("train/solved", "train/reused", "test/solved", "test/reused"):
            self._result.values.setdefault(name, 0)
        self._note_shared_runs()
        if self.problem is not None:
            self.problem.require_ranks(self._config.cluster.ranks)
            weights = self._asked_weights
            checked_weights(None if isinstance(weights, str) else weights, self.problem.product)

    @cached_property
    def problem(self) -> "Problem | None":
        """None where only the snapshots are known."""
        if self._config.problem.name == "data":
            return None
        with self._context.timed("assembly"):
            problem = self._context.previous.made(
                "problem",
                self._problem_settings,
                partial(build_problem, self._config),
                self._result.notes,
            )
        self._describe(problem.name, problem.product, problem.parameters.names, problem.backend)
        self._result.summary |= problem.assumptions
        return problem

    @property
    def _problem_settings(self) -> object:
        return self._config.problem.model_dump_json(), self._config.backend, self._config.product

    def origin(self) -> tuple[str, list[Path]]:
        """What the sets come from, with no solve or import: a fingerprint, and any files of data."""
        if self.problem is not None:
            return self.problem.fingerprint, []
        return fingerprint(self.parameters, self.product, self.geometry), self._imports.files

    @property
    def product(self) -> "InnerProduct":
        """With the weights of its fields, once the training set is there to balance them."""
        return (self._sets.get("train") or self.problem or self._imports.train.space).product

    @property
    def weights(self) -> Any:
        """For the weak greedy: those of the training set if that is solved, or else as asked for."""
        if self._asked_weights and "train" in self._sets:
            return {field.name: field.weight for field, _ in self.product.by_field}
        return self._asked_weights

    @property
    def geometry(self) -> "Geometry | None":
        return (self.problem or self._imports.train.space).geometry

    @cached_property
    def canvas(self) -> "Geometry | None":
        """What states are drawn on: with no geometry, the rows and columns of each field."""
        return self.geometry or bare_geometry(self.product)

    def require_parameters(self, *roles: str) -> None:
        """Refuse imported sets that do not know where they were computed."""
        if any(not self.parameters[role].shape[1] for role in roles if role in self.parameters):
            raise no_parameters()

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """Those of the training set and, if there is one, of the test set."""
        if self.problem is None:
            return self._imports.parameters
        found = {
            "train": self._sample(self.problem, self._config.train, stream=0),
            "test": self._sample(self.problem, self._config.test, stream=1),
        }
        return {role: thetas for role, thetas in found.items() if len(thetas)}

    @property
    def train(self) -> "Sweep":
        """The test set is solved along with it, so that the two fill the workers together."""
        if "train" not in self._sets:
            self._fill(["train"] if self._config.task.name == "sensors" else list(self.parameters))
        return self._sets["train"]

    @property
    def test(self) -> "Sweep | None":
        if "test" in self.parameters and "test" not in self._sets:
            self._fill(["test"])
        return self._sets.get("test")

    @property
    def unseen(self) -> tuple[str, "Sweep"]:
        """The set to measure errors on, and its name: the test set if there is one."""
        if self.test is None:
            log.warning("There is no test set, so errors are measured on the training set.")
            return "train", self.train
        return "test", self.test

    def _note_shared_runs(self) -> None:
        train, test = self.parameters["train"], self.parameters.get("test")
        if test is None or test.shape[1] != train.shape[1]:
            return
        names = self._imports.train.names if self.problem is None else ()
        if shared := int(shared_runs(train, test, names).sum()):
            log.warning(
                f"{shared:,} of the {len(test):,} rows of the test set belong to runs that the "
                "training set has too, so the test errors are lower than those of new runs."
            )

    def _sample(self, problem: "Problem", settings: Test, stream: int) -> Array:
        box = problem.parameters
        if settings.file is None:
            size = _TEST_SIZE if settings.size is None else settings.size
            require_memory(size * box.dim, 50, f"A sample of {size:,} parameters")
            return box.sample(
                size, settings.sampler if size else "uniform", (self._config.seed, stream)
            )
        thetas = romkit.read_table(settings.file, box.names).values
        if outside := int((~box.contains(thetas)).sum()):
            log.warning(f"{outside} rows of {settings.file} lie outside the problem's ranges.")
        return thetas

    @cached_property
    def _imports(self) -> "Imports":
        from .imports import Imports

        with self._context.timed("snapshots"):
            imports = Imports(self._config)
        self._result.summary["read"] = imports.train.data.describe()
        self._describe("data", imports.train.space.product, imports.train.names, "none")
        return imports

    def _import(self) -> None:
        context, imports = self._context, self._imports
        executor = context.executor
        context.workers.require_access(context.store_root)
        with context.timed("snapshots"):
            self._sets = imports.run(context.store_root, executor)
        self._sets = {role: self._sliced(done) for role, done in self._sets.items()}
        for role, done in self._sets.items():
            self._record(role, done, "imported")
            if done.timeline is not None and done.timeline.instants is not None:
                self._result.summary[f"{role} runs"] = (
                    f"{done.timeline.describe()}, assumed from the files and the parameters"
                )
        self.record_weights(self.product)

    def _sliced(self, done: "Sweep") -> "Sweep":
        """As `basis.slices` asks, or as the size of the bases needs."""
        settings = self._config.basis
        if settings.slices is None:
            count = len(self.parameters["train"]) * (self.problem.steps if self.problem else 1)
            vectors = Truncation(settings.limit, settings.tolerance).vectors(count)
            done = sliced_if_large(done, vectors, self._context.executor)
        else:
            done = done.sliced(settings.slices)
        if done.slicing is not None:
            self._result.values["basis/slices"] = len(done.slicing)
        return done

    def _weigh(self) -> None:
        """Give the sets the weights that were asked for."""
        if weights := self._asked_weights:
            given = None if isinstance(weights, str) else weights
            with self._context.timed("snapshots"):
                train = weigh_fields(self._sets["train"], given, executor=self._context.executor)
            sets = self._sets.items()
            self._sets = {role: replace(each, product=train.product) for role, each in sets}
        self.record_weights(self.product)

    @property
    def _asked_weights(self) -> Any:
        problem = self.problem
        assert problem is not None
        is_unweighted = problem.name == "residual" and problem.product.name != "custom"
        usual = "balanced" if is_unweighted and problem.product.by_field else None
        return getattr(self._config.problem, "weights", None) or usual

    def record_weights(self, product: "InnerProduct") -> None:
        if weights := {field.name: field.weight for field, _ in product.by_field}:
            self._result.values |= {f"weights/{name}": each for name, each in weights.items()}
            words = (f"{name} {each:.3g}" for name, each in weights.items())
            self._result.summary["weights of the fields"] = ", ".join(words)

    def _fill(self, roles: Sequence[str]) -> None:
        if self.problem is None:
            self._import()
            return
        samples = {role: self.parameters[role] for role in roles if role not in self._sets}
        previous = self._context.previous
        # Stores that the job before has just filled or checked are not read through again.
        settings = self._problem_settings, fingerprint(samples), self._config.store
        is_known = previous.has("stores", settings)
        solve = partial(self._solve, self.problem, samples)
        sweeps = previous.made("stores", settings, solve, self._result.notes)
        if any(done.failures for done in sweeps):
            previous.forget("stores")
        self._result.values.setdefault("seconds/snapshots", 0.0)
        for role, done in zip(samples, sweeps, strict=True):
            if is_known:
                done = replace(done, solved=0, reused=done.solved + done.reused)
            self._sets[role] = self._sliced(done)
            self._record(role, done, "solved")
        if "train" in self._sets:
            self._weigh()

    def _solve(self, problem: "Problem", samples: Mapping[str, Array]) -> Sequence["Sweep"]:
        from romkit.sweeps.sweep import sweep_together

        context, config = self._context, self._config
        sizes = {
            role: 8 * len(each) * problem.steps * problem.dim for role, each in samples.items()
        }
        for role, size in sizes.items():
            log.info(f"The {role} store takes {size_in_words(size)}.")
        # Before any wait for a worker.
        require_room(context.store_root, sum(sizes.values()), reusable=problem.name)
        executor = context.executor
        context.workers.require_access(context.store_root)
        with context.timed("snapshots"), context.progress(" and ".join(samples)) as observer:
            sweeps, usage = sweep_together(
                problem,
                list(samples.values()),
                context.store_root,
                timeout=config.train.timeout,
                on_failure=config.train.on_failure,
                verify=config.store.verify,
                observer=observer,
                executor=executor,
                ranks=config.cluster.ranks,
            )
        if executor is not INLINE and any(done.solved for done in sweeps):
            self._record_usage(usage)
        return sweeps

    def _record_usage(self, usage: "Usage") -> None:
        self._result.values["workers/solving"] = usage.solving_share
        self._result.figures["workers"] = UsagePlot(
            f"The workers during the sweep. {usage.solving_share:.0%} of their time went into the "
            "solves that were kept; the rest into setting up, saving and waiting.",
            usage.times,
            usage.workers,
            usage.busy,
        )

    def _describe(
        self, name: str, product: "InnerProduct", names: Sequence[str], backend: str
    ) -> None:
        listed = f" ({first_few(names)})" if names and names != numbered(len(names)) else ""
        words = f"{name}, N = {product.dim:,} unknowns, p = {len(names)}{listed}"
        words += f", product {product.name}, backend {backend}"
        log.info(f"Problem: {words}")
        self._result.summary = {"problem": words} | self._result.summary
        self._result.values["problem/unknowns"] = product.dim
        self._result.tags["backend"] = backend

    def _record(self, role: str, done: "Sweep", verb: str) -> None:
        counts = {"solved": done.solved, "reused": done.reused, "missing": len(done.failures)}
        self._result.values |= {f"{role}/{name}": count for name, count in counts.items()}
        self._result.stores[role] = done.path
        self._result.tags[f"{role}.fingerprint"] = done.fingerprint
        missing = f", {len(done.failures):,} missing" if done.failures else ""
        self._result.summary[f"{role} set"] = (
            f"{done.solved:,} {verb}, {done.reused:,} reused{missing}"
        )
