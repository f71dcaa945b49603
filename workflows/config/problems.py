"""The `problem` section of the settings, for each kind of problem."""

from typing import Annotated, Any, Literal

from pydantic import Field

from romkit.choices import FieldLocation, Layout

from .values import Count, Factory, File, Formula, Name, Natural, Positive, Range, Ranges, Section

Degree = Annotated[Count, Field(le=2)]
Weights = Literal["balanced"] | dict[Name, Positive]


class Blocks(Section):
    blocks: Annotated[list[Count], Field(min_length=2, max_length=3)]
    resolution: Count | None
    degree: Degree
    range: Range


class ThermalBlock(Blocks):
    name: Literal["thermal_block"]


class Heat(Blocks):
    name: Literal["heat"]
    duration: Positive
    steps: Annotated[Count, Field(le=10**6)]


class Inclusion(Section):
    name: Literal["inclusion"]
    resolution: Count
    width: Positive


class SmoothModes(Section):
    name: Literal["smooth_modes"]
    resolution: Count
    modes: Annotated[Count, Field(le=1000)]


class Transport(Section):
    name: Literal["transport", "burgers", "bump"]
    resolution: Count


class Robin(Section):
    h: Formula
    ambient: Formula = "0"


class Mesh(Section):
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


class Term(Section):
    file: File
    coefficient: Formula = "1"


class Matrices(Section):
    name: Literal["matrices"]
    parameters: Ranges
    operator: list[Term]
    load: list[Term]
    inner_product: File | None
    coordinates: File | None
    fields: dict[Name, tuple[Natural, Natural]] | None
    outputs: dict[Name, File] | None
    coercivity: Formula | None


class Python(Section):
    name: Literal["python"]
    factory: Factory
    arguments: dict[str, Any] | None
    parameters: Ranges | None
    files: list[File]
    weights: Weights | None


class Data(Section):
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


Problem = (
    ThermalBlock | Heat | Inclusion | SmoothModes | Transport | Mesh | Matrices | Python | Data
)
