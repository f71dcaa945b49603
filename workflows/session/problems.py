"""From a `problem` section to the library's problem."""

from inspect import signature
from typing import TYPE_CHECKING

import romkit
from romkit.errors import InputError
from romkit.problems.catalogue import built_in

from ..config import problems as kinds
from ..config.schema import Config
from ..console import log

if TYPE_CHECKING:
    from romkit import Problem


class LastProblem:
    """Spares the jobs of a sweep the assembly of the problem that the job before them had."""

    def __init__(self) -> None:
        self._settings: object = None
        self._problem: Problem | None = None
        self._notes: list[str] = []

    def build(self, config: Config, notes: list[str]) -> "Problem":
        """`notes` is the list that the job's warnings go to. The assembly's are said again."""
        settings = config.problem.model_dump_json(), config.backend, config.product
        if self._problem is None or settings != self._settings:
            self._problem, before = None, len(notes)  # so that two are never held
            self._problem = _assembled(config)
            self._settings, self._notes = settings, notes[before:]
        for note in self._notes:
            log.warning(note)
        return self._problem


def _assembled(settings: Config) -> "Problem":
    """Assemble the problem. Only the modules that it needs are imported."""
    backend, product = settings.backend.name, settings.product
    match settings.problem:
        case kinds.Mesh() as given:
            return romkit.mesh_problem(
                **given.model_dump(exclude={"name"}),
                product=product or "h1",
                backend=backend,
            )
        case kinds.Matrices() as given:
            if product is not None:
                raise InputError(
                    f"problem=matrices has no mesh to give product={product}: set "
                    "problem.inner_product."
                )
            arguments = given.model_dump(exclude={"name", "weights"})
            for role in ("operator", "load", "mass", "initial"):
                arguments[role] = [(term["coefficient"], term["file"]) for term in arguments[role]]
            return romkit.matrix_problem(**arguments)
        case kinds.Python() as given:
            return romkit.python_problem(
                **given.model_dump(exclude={"name", "weights"}), product=product
            )
    return _built_in(settings)


def _built_in(settings: Config) -> "Problem":
    """One whose function takes no product has its own alone."""
    name, make = settings.problem.name, built_in(settings.problem.name)
    general = {"product": settings.product, "backend": settings.backend.name}
    taken = {
        key: value for key, value in general.items() if value and key in signature(make).parameters
    }
    problem = make(**settings.problem.model_dump(exclude={"name"}), **taken)
    if settings.product not in (None, problem.product.name):
        raise InputError(f"problem={name} has only the product {problem.product.name}.")
    return problem
