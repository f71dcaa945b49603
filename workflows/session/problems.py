"""From a `problem` section to the library's problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import romkit
from romkit.errors import InputError

from ..config import problems as kinds
from ..config.schema import Config

if TYPE_CHECKING:
    from romkit import Problem


def build_problem(settings: Config) -> "Problem":
    """Assemble the problem. Only the modules that it needs are imported."""
    backend, product = settings.backend.name, settings.product
    match settings.problem:
        case kinds.ThermalBlock() | kinds.Heat() | kinds.Inclusion() | kinds.SmoothModes() as given:
            make: Callable[..., Problem] = getattr(romkit, given.name)
            arguments = given.model_dump(exclude={"name"})
            return make(**arguments, product=product or "h1", backend=backend)
        case kinds.Transport() as given:
            if product not in (None, "l2"):
                raise InputError(f"problem={given.name} has only the product l2.")
            make = getattr(romkit, given.name)
            return make(given.resolution)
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
            return romkit.matrix_problem(
                operator=[(term.coefficient, term.file) for term in given.operator],
                load=[(term.coefficient, term.file) for term in given.load],
                **given.model_dump(exclude={"name", "operator", "load"}),
            )
        case kinds.Python() as given:
            return romkit.python_problem(
                **given.model_dump(exclude={"name", "weights"}), product=product
            )
    raise AssertionError("problem=data has nothing to assemble")
