"""A run's reduced bases, and the equation that the weak greedy works on."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from pydantic_core import to_json

import romkit
from romkit.storage.fingerprint import fingerprint

from ..console import log
from ..plots import Curve
from .context import RunContext
from .kept import basis_of_snapshots, kept_or_built
from .sets import SnapshotSets

if TYPE_CHECKING:
    from romkit import Basis, EquationProblem, Interpolation, WeakGreedy

    from ..config.values import Section


class Bases:
    """Each is built when it is first asked for, as `bases["pod"]`."""

    def __init__(self, context: RunContext, sets: SnapshotSets) -> None:
        self._context, self._sets, self._settings = context, sets, context.config.basis
        self._built: dict[str, Basis] = {}

    def __getitem__(self, method: str) -> "Basis":
        if method not in self._built:
            basis = self._build(method)
            self._context.result.values[f"{method}/size"] = basis.size
            self._context.result.tags[f"{method}.stop"] = basis.stop
            self._built[method] = basis
        return self._built[method]

    @property
    def chosen(self) -> "Basis":
        """That of `basis.method`."""
        return self[self._settings.method]

    @cached_property
    def interpolation(self) -> "Interpolation | None":
        """Of a coefficient that is not affine."""
        from romkit.problems.inclusion import CoefficientProblem

        if not isinstance(problem := self._sets.problem, CoefficientProblem):
            return None
        settings = self._context.config.eim
        thetas = self._sets.parameters["train"][: settings.samples]
        with self._context.timed("eim"):
            return romkit.eim(problem, thetas, settings.size, tolerance=settings.tolerance)

    @cached_property
    def equation(self) -> "EquationProblem | None":
        """The problem, or its interpolated stand-in, if it has an equation to project."""
        problem = self.interpolation.problem if self.interpolation else self._sets.problem
        return problem if isinstance(problem, romkit.EquationProblem) else None

    def require_equation(self) -> "EquationProblem":
        from romkit.problems.affine import no_operators

        if self.equation is None:
            raise no_operators(self._context.config.problem.name)
        return self.equation

    @cached_property
    def weak_greedy(self) -> "WeakGreedy":
        context, settings = self._context, self._settings
        candidates = self._sets.parameters["train"]
        if settings.centre:
            log.warning("basis.centre does not apply to the weak greedy, which solves for no mean.")
        problem = self.require_equation()
        options: dict[str, Any] = {
            "candidates": len(candidates) if settings.fresh else candidates,
            "size": settings.limit,
            "tolerance": settings.tolerance,
            "seed": context.config.seed,
            "weights": self._sets.weights,
        }

        def build() -> tuple[int, dict[str, Any]]:
            found = romkit.weak_greedy(problem, **options, executor=context.executor)
            return found.basis.size, vars(found)

        with context.timed("weak_greedy"):
            decided_by = _identity(problem, options, context.config.problem)
            parts = kept_or_built(context, "weak_greedy", decided_by, problem.name, build)
        found = romkit.WeakGreedy(**parts)
        self._sets.record_weights(found.model.product)
        context.result.curves["weak_greedy/bound"] = Curve.of(found.bounds)
        context.result.values["weak_greedy/solves"] = found.solves
        context.result.summary["weak greedy"] = (
            f"{found.solves} full solves for {len(candidates):,} candidates; stopped "
            f"by {found.basis.stop.replace('_', ' ')}"
        )
        return found

    def _build(self, method: str) -> "Basis":
        if method == "weak_greedy":
            return self.weak_greedy.basis
        settings, train = self._settings, self._sets.train
        options: dict[str, Any] = {"size": settings.limit, "centre": settings.centre}
        options["seed"] = self._context.config.seed
        if method == "pod":
            options |= settings.model_dump(
                include={"tolerance", "oversampling", "power_iterations"}
            )
        else:
            options |= settings.model_dump(include={"tolerance", "gamma"})
            options["guide"] = self._built.get("pod")
        with self._context.timed(method):
            return basis_of_snapshots(self._context, method, train, options)


def _identity(problem: "EquationProblem", options: dict[str, Any], section: "Section") -> str:
    """That of all which the weak greedy's model holds, beyond what decides the solutions."""
    from romkit.released import problem_of_a_weak_greedy, settings_of_a_weak_greedy

    settings = to_json(settings_of_a_weak_greedy(section.model_dump(mode="json"))).decode()
    held = problem_of_a_weak_greedy(problem)
    return fingerprint(problem.fingerprint, held, problem.product.fields, options, settings)
