"""From a `problem` section to the library's problem."""

from dataclasses import replace
from inspect import signature
from typing import TYPE_CHECKING

import romkit
from romkit.errors import InputError
from romkit.problems.catalogue import built_in

from ..config import problems as kinds
from ..config.schema import Config

if TYPE_CHECKING:
    from romkit import Problem


def build_problem(settings: Config) -> "Problem":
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
    return replace(problem, name=name) if problem.name in ("matrices", "mesh") else problem
