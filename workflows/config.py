"""The types and limits of the settings. Their defaults and meanings are in conf/."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _absolute(path: Path) -> Path:
    return path.expanduser().absolute()


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


def _memory(text: str) -> str:
    from dask.utils import parse_bytes

    if parse_bytes(text) < 2e8:
        raise ValueError("a worker needs at least 200MB; give a unit, as in 4GB")
    return text


def _place(text: str) -> str:
    return text if "://" in text else str(_absolute(Path(text)))


File = Annotated[Path, AfterValidator(_absolute)]
Place = Annotated[str, AfterValidator(_place)]
Memory = Annotated[str, AfterValidator(_memory)]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1, le=10**9)]
Natural = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Range = tuple[float, float]
Sampler = Literal["uniform", "loguniform", "sobol", "lhs", "grid"]
Method = Literal["pod", "greedy"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )


class Task(Section):
    name: Literal["study", "snapshots", "widths", "pbdw"]


class Backend(Section):
    name: Literal["auto", "firedrake", "skfem"]


class ThermalBlock(Section):
    name: Literal["thermal_block"]
    blocks: Annotated[list[Count], Field(min_length=2, max_length=3)]
    resolution: Count | None
    degree: Literal[1, 2]
    range: Range


class Transport(Section):
    name: Literal["transport"]
    resolution: Count


class Store(Section):
    root: Place | None
    options: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    verify: bool


class Test(Section):
    size: Annotated[Natural, Field(le=10**9)]
    sampler: Sampler
    file: File | None


class Train(Test):
    size: Count
    timeout: Positive | None
    on_failure: Literal["stop", "skip"]


class Basis(Section):
    size: Count | None
    tolerance: Tolerance | None
    method: Method
    methods: Annotated[list[Method], Field(min_length=1)]
    oversampling: Natural
    power_iterations: Natural
    gamma: Annotated[float, Field(gt=0, le=1)]

    @property
    def limit(self) -> int | None:
        """The largest n, with the default filled in."""
        return self.size or (None if self.tolerance else 25)


class PlacedSensors(Section):
    name: Literal["gaussian", "point", "average"]
    count: Annotated[Count, Field(le=10_000)]
    width: Positive | None
    file: File | None
    component: Natural


class MatrixSensors(Section):
    name: Literal["matrix"]
    file: File


class Pbdw(Section):
    n: Count | None


class InlineCluster(Section):
    name: Literal["inline"]


class LocalCluster(Section):
    name: Literal["local"]
    workers: Annotated[Count, Field(le=1024)] | None
    memory: Memory | None


class Tracking(Section):
    enabled: bool
    uri: str | None
    experiment: Annotated[str, Field(min_length=1, max_length=250)]


Problem = ThermalBlock | Transport
Cluster = InlineCluster | LocalCluster


class Config(Section):
    task: Task
    problem: Problem = Field(discriminator="name")
    backend: Backend
    product: Literal["h1", "h1_semi", "l2"] | None
    seed: Natural
    train: Train
    test: Test
    basis: Basis
    sensors: PlacedSensors | MatrixSensors = Field(discriminator="name")
    pbdw: Pbdw
    cluster: Cluster = Field(discriminator="name")
    workspace: File
    output: File | None
    store: Store
    tracking: Tracking
