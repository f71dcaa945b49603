"""The `problem` section of the settings, for each kind of problem."""

from collections.abc import Sequence
from functools import cache
from inspect import signature
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, create_model

from romkit.errors import InputError, require_choice
from romkit.inputs.choices import FieldLocation, Layout, Scheme
from romkit.parametric.parameters import Range as Ends
from romkit.problems.catalogue import BUILT_IN, built_in

from .values import Count, Factory, File, Formula, Name, Natural, Positive, Range, Ranges, Section

Degree = Annotated[Count, Field(le=2)]
Weights = Literal["balanced"] | dict[Name, Positive]


class Problem(Section):
    """That of a built-in problem has its function's arguments too."""

    name: str


class Time(Section):
    end: Positive
    steps: Annotated[Count, Field(le=10**6)]
    scheme: Scheme = "implicit_euler"
    table: File | None = None


class Robin(Section):
    h: Formula
    ambient: Formula = "0"


class Mesh(Problem):
    name: Literal["mesh"]
    file: File
    parameters: Ranges
    conductivity: dict[Name, Formula] | Formula
    source: dict[Name, Formula] | Formula | None
    dirichlet: dict[Name, Formula] | None
    flux: dict[Name, Formula] | None
    robin: dict[Name, Robin] | None
    outputs: dict[Name, Name] | None
    degree: Degree
    coercivity: Formula | None
    capacity: dict[Name, Formula] | Formula | None
    initial: dict[Name, Formula] | Formula | None
    time: Time | None


class Term(Section):
    file: File
    coefficient: Formula = "1"


class Matrices(Problem):
    name: Literal["matrices"]
    parameters: Ranges
    operator: list[Term]
    load: list[Term]
    mass: list[Term]
    initial: list[Term]
    time: Time | None
    inner_product: File | None
    coordinates: File | None
    fields: dict[Name, tuple[Natural, Natural]] | None
    multipliers: list[Name] | None = None
    weights: Weights | None
    outputs: dict[Name, File] | None
    coercivity: Formula | None


class Python(Problem):
    name: Literal["python"]
    factory: Factory
    arguments: dict[str, Any] | None
    parameters: Ranges | None
    files: list[File]
    weights: Weights | None


class Data(Problem):
    name: Literal["data"]
    snapshots: File
    field: Name | list[Name] | None
    location: FieldLocation | None
    times: Literal["last"] | tuple[float, float] | None
    layout: Layout
    weights: Weights | None
    parameters: File | None
    inner_product: File | None
    coordinates: File | None
    test_snapshots: File | None
    test_parameters: File | None


_OWN: dict[str, type[Problem]] = {
    "mesh": Mesh,
    "matrices": Matrices,
    "python": Python,
    "data": Data,
}
_GENERAL = ("product", "backend")  # arguments that are settings of the whole run
_KINDS: dict[Any, Any] = {
    int: Count,
    int | None: Count | None,
    Sequence[int]: list[Count],
    Ends: Range,
}


def checked_problem(given: Any, info: ValidationInfo) -> Problem:
    """The section of the kind that it names."""
    if not isinstance(given, dict) or "name" not in given:
        raise InputError("The problem file must start from a kind, such as `defaults: [mesh]`.")
    require_choice("kind of problem", given["name"], [*_OWN, *BUILT_IN])
    section: type[Problem] = _OWN.get(given["name"]) or _section_of(given["name"])
    return section.model_validate(given, context=info.context)


@cache
def _section_of(name: str) -> type[Problem]:
    arguments = signature(built_in(name), eval_str=True).parameters.values()
    fields: dict[str, Any] = {
        each.name: (_KINDS.get(each.annotation, each.annotation), ...)
        for each in arguments
        if each.name not in _GENERAL
    }
    return create_model(name, __base__=Problem, **fields)
