"""From a `problem` section to the library's problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import romkit
from romkit.errors import InputError
from romkit.names import find_columns, note_order
from romkit.storage.location import Location

from ..config import problems as kinds
from ..config.schema import Config

if TYPE_CHECKING:
    from romkit import Problem, Sweep


_HELD_OUT = 0.2  # the share of imported snapshots that is kept apart for testing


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
            return romkit.python_problem(**given.model_dump(exclude={"name"}), product=product)
    raise AssertionError("problem=data has nothing to assemble")


def import_snapshots(settings: Config, root: Location) -> "dict[str, Sweep]":
    """The "train" store of `problem=data` and, if there is one, its "test" store."""
    from dask.utils import parse_bytes

    given = settings.problem
    assert isinstance(given, kinds.Data)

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
        seed=settings.seed,
        memory=memory and parse_bytes(memory),
    )
    share = _HELD_OUT if settings.test.size is None else settings.test.size
    train, test = load(
        given.snapshots,
        parameters=given.parameters,
        inner_product=settings.product or given.inner_product,
        coordinates=given.coordinates,
        hold_out=0 if given.test_snapshots else share,
    )
    if given.test_snapshots is not None and share:
        test = _like(train, load(given.test_snapshots, parameters=given.test_parameters)[0], given)
    return {"train": train} if test is None else {"train": train, "test": test}


def _like(train: "Sweep", test: "Sweep", given: kinds.Data) -> "Sweep":
    """Test snapshots from other files, in the training set's space and order of parameters."""
    if train.dim != test.dim:
        raise InputError(
            f"{given.test_snapshots} has snapshots of {test.dim} values, but "
            f"{given.snapshots} of {train.dim}."
        )
    test = replace(test, product=train.product, geometry=train.geometry)
    if given.test_parameters is None or not train.names:
        return test
    where = str(given.test_parameters)
    if len(test.names) != len(train.names):
        raise InputError(
            f"{where} has the parameters {', '.join(test.names)}, but the training set has "
            f"{', '.join(train.names)}."
        )
    if columns := find_columns(test.names, train.names, where):
        return replace(test, parameters=test.parameters[:, columns], names=train.names)
    note_order(test.names, train.names, where)
    return replace(test, names=train.names)
