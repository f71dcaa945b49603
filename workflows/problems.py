"""From a `problem` section to the library's problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import romkit
from romkit.errors import InputError
from romkit.location import Location
from romkit.problems.base import Problem

from . import config_problems as kinds
from .config import Config

if TYPE_CHECKING:
    from romkit import Sweep


def build_problem(settings: Config) -> Problem:
    """Assemble the problem. Only the modules that it needs are imported."""
    backend, product = settings.backend.name, settings.product
    match settings.problem:
        case kinds.ThermalBlock() | kinds.Heat() | kinds.Inclusion() | kinds.SmoothModes() as given:
            make: Callable[..., Problem] = getattr(romkit, given.name)
            return make(
                **given.model_dump(exclude={"name"}), product=product or "h1", backend=backend
            )
        case kinds.Transport() as given:
            _only_l2(settings)
            make = getattr(romkit, given.name)
            return make(given.resolution)
        case kinds.Mesh() as given:
            return romkit.mesh_problem(
                **given.model_dump(exclude={"name", "robin"}),
                robin={name: (each.h, each.ambient) for name, each in (given.robin or {}).items()},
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
            return romkit.python_problem(**given.model_dump(exclude={"name"}), product=product)
        case kinds.Data():
            raise InputError(
                "This needs an equation to solve, and problem=data has only its snapshots."
            )


def import_snapshots(
    settings: Config, given: kinds.Data, root: Location
) -> tuple["Sweep", "Sweep | None"]:
    """The training and test stores of `problem=data`."""
    from dask.utils import parse_bytes

    if settings.product not in (None, "l2") or (settings.product and given.inner_product):
        raise InputError(
            "problem=data takes product=l2, if its files carry a mesh, or problem.inner_product."
        )
    if settings.train.file or settings.test.file:
        raise InputError(
            "problem=data cannot solve at new parameters: give its own in problem.parameters."
        )
    memory = getattr(settings.cluster, "memory", None)
    load = partial(
        romkit.import_data,
        root=root,
        field=given.field,
        layout=given.layout,
        inner_product=settings.product or given.inner_product,
        coordinates=given.coordinates,
        seed=settings.seed,
        memory=memory and parse_bytes(memory),
    )
    share = 0.2 if settings.test.size is None else settings.test.size
    train, test = load(
        given.snapshots, parameters=given.parameters, hold_out=0 if given.test_snapshots else share
    )
    if given.test_snapshots is None or not share:
        return train, test
    test = load(
        given.test_snapshots, parameters=given.test_parameters, inner_product=None, coordinates=None
    )[0]
    ours, theirs = train.snapshots, test.snapshots
    if ours.dim != theirs.dim:
        raise InputError(
            f"{given.test_snapshots} has snapshots of {theirs.dim} values, but "
            f"{given.snapshots} of {ours.dim}."
        )
    theirs = replace(theirs, product=ours.product, geometry=ours.geometry)
    if given.test_parameters is not None:  # in the training table's order of columns
        theirs = replace(
            theirs, parameters=romkit.read_table(given.test_parameters, ours.names).values
        )
    return train, replace(test, snapshots=theirs)


def _only_l2(settings: Config) -> None:
    if settings.product not in (None, "l2"):
        raise InputError(f"problem={settings.problem.name} has only the product l2.")
