"""The types and limits of the settings. Their defaults and meanings are in conf/."""

import re
from glob import glob
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from romkit.parameters import Sampler


def _absolute(path: Path) -> Path:
    return path.expanduser().absolute()


def _found(path: str | Path, info: ValidationInfo) -> Path:
    """Relative to where the user stands or, if it is not there, to the --config-dir."""
    folders = [Path(), *(info.context or ())]
    places = [_absolute(folder / Path(path).expanduser()) for folder in folders]
    return next((each for each in places if each.exists() or glob(str(each))), places[0])


def _factory(spec: str, info: ValidationInfo) -> str:
    file, colon, function = spec.rpartition(":")
    return f"{_found(file, info)}:{function}" if colon else spec


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


def _memory(text: str) -> str:
    from dask.utils import parse_bytes

    if parse_bytes(text) < 2e8:
        raise ValueError("a worker needs at least 200MB; give a unit, as in 4GB")
    return text


def _seconds(walltime: object) -> int:
    """YAML reads an unquoted 12:00:00 as the number 43200, which is its seconds."""
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(walltime))
    seconds = (
        sum(
            int(part or 0) * unit
            for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
        if clock
        else walltime
    )
    if not isinstance(seconds, int) or seconds < 60:
        raise ValueError("give at least a minute, as [days-]hh:mm:ss")
    return seconds


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,@:+/-]+", text):
        raise ValueError("it goes into a job script, so it may hold no spaces or shell characters")
    return text


def _place(text: str) -> str:
    return text if "://" in text else str(_absolute(Path(text)))


Folder = Annotated[Path, AfterValidator(_absolute)]
File = Annotated[Path, AfterValidator(_found)]
Place = Annotated[str, AfterValidator(_place)]
Memory = Annotated[str, AfterValidator(_memory)]
Word = Annotated[str, AfterValidator(_word)]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1, le=10**9)]
Natural = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Range = tuple[float, float]
Ranges = Annotated[dict[str, Range], Field(min_length=1)]
Formula = str  # numbers become text
Method = Literal["pod", "greedy", "weak_greedy"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )


class Task(Section):
    name: Literal[
        "study",
        "snapshots",
        "widths",
        "pbdw",
        "reduce",
        "predict",
        "estimate",
        "sensors",
        "nonlinear",
        "status",
        "dashboard",
        "log",
    ]


class Backend(Section):
    name: Literal["auto", "firedrake", "skfem"]


class Blocks(Section):
    blocks: Annotated[list[Count], Field(min_length=2, max_length=3)]
    resolution: Count | None
    degree: Literal[1, 2]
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
    conductivity: dict[str, Formula] | Formula
    source: dict[str, Formula] | Formula | None
    dirichlet: dict[str, Formula] | None
    flux: dict[str, Formula] | None
    robin: dict[str, Robin] | None
    outputs: dict[str, str] | None
    degree: Literal[1, 2]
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
    outputs: dict[str, File] | None
    coercivity: Formula | None


class Python(Section):
    name: Literal["python"]
    factory: Annotated[str, AfterValidator(_factory)]
    arguments: dict[str, Any] | None
    parameters: Ranges | None
    files: list[File]


class Data(Section):
    name: Literal["data"]
    snapshots: File
    field: str | None
    layout: Literal["rows", "columns"]
    parameters: File | None
    inner_product: File | None
    coordinates: File | None
    test_snapshots: File | None
    test_parameters: File | None


class Export(Section):
    figures: bool
    count: Natural


class Store(Section):
    root: Place | None
    options: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    verify: bool


class Test(Section):
    size: Annotated[Natural, Field(le=10**9)] | None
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
    fresh: bool

    @property
    def limit(self) -> int | None:
        """The largest n, with the default filled in."""
        return self.size or (None if self.tolerance else 25)


class Eim(Section):
    size: Count
    tolerance: Tolerance
    samples: Count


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
    noise: NotNegative | list[NotNegative]
    variant: Literal["linear", "affine", "piecewise"]
    cells: Count
    agreement: Positive


class Box(Section):
    low: list[float]
    high: list[float]


class Ball(Section):
    centre: list[float]
    radius: Positive


class Placement(Section):
    method: Literal["collective", "worst_case"]
    candidates: Annotated[Count, Field(le=10**6)] | File
    fixed: File | None
    forbidden: list[Box | Ball]
    spacing: NotNegative
    trials: Count


class Piecewise(Section):
    cells: Count
    tolerance: Tolerance | None


class Compressive(Section):
    learner: Literal["kernel", "polynomial", "network", "tree"]
    leading: Literal["regression", "galerkin"]


class Quadratic(Section):
    greedy: bool


class Registration(Section):
    map: Literal["shift", "monotone"]
    shift: list[Formula] | None


class Wasserstein(Section):
    method: Literal["pca", "barycentre"]


class Nonlinear(Section):
    methods: (
        list[
            Literal[
                "piecewise", "compressive", "quadratic", "registration", "wasserstein", "neural"
            ]
        ]
        | None
    )
    sizes: list[Annotated[Count, Field(le=100)]] | None
    modes: Count
    piecewise: Piecewise
    compressive: Compressive
    quadratic: Quadratic
    registration: Registration
    wasserstein: Wasserstein


class InlineCluster(Section):
    name: Literal["inline"]


class LocalCluster(Section):
    name: Literal["local"]
    workers: Annotated[Count, Field(le=1024)] | None
    memory: Memory | None


class ExistingCluster(Section):
    name: Literal["existing"]
    address: str | None
    scheduler_file: File | None
    tls_ca_file: File | None
    tls_cert_file: File | None
    tls_key_file: File | None
    timeout: Positive


class BatchCluster(Section):
    name: Literal["slurm", "pbs"]
    workers: Count
    minimum: Natural | None
    cores: Count
    memory: Memory
    walltime: Annotated[int, BeforeValidator(_seconds)]
    queue: Word | None
    account: Word | None
    interface: Word | None
    prologue: list[str]
    directives: list[Annotated[str, Field(pattern=r"^[^\r\n]*$")]]
    tls: bool
    timeout: Positive


class Tracking(Section):
    enabled: bool
    uri: str | None
    experiment: Annotated[str, Field(min_length=1, max_length=250)]


Problem = (
    ThermalBlock | Heat | Inclusion | SmoothModes | Transport | Mesh | Matrices | Python | Data
)
Cluster = InlineCluster | LocalCluster | ExistingCluster | BatchCluster


class Config(Section):
    task: Task
    problem: Problem = Field(discriminator="name")
    backend: Backend
    product: Literal["h1", "h1_semi", "l2"] | None
    seed: Natural
    train: Train
    test: Test
    basis: Basis
    eim: Eim
    sensors: PlacedSensors | MatrixSensors = Field(discriminator="name")
    pbdw: Pbdw
    placement: Placement
    nonlinear: Nonlinear
    model: File | None
    input: File | None
    fields: bool
    parameters: bool
    verify: bool
    port: Annotated[Count, Field(le=65535)]
    cluster: Cluster = Field(discriminator="name")
    workspace: Folder
    output: Folder | None
    export: Export
    store: Store
    tracking: Tracking
