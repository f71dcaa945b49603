"""The types and limits of the settings. Their defaults and meanings are in conf/."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializeAsAny,
    model_validator,
)

from romkit.errors import require_choice, unknown
from romkit.inputs import choices

from .problems import Problem, checked_problem
from .values import (
    Count,
    File,
    Folder,
    Formula,
    Memory,
    Name,
    Natural,
    NotNegative,
    Place,
    Positive,
    Section,
    Several,
    Tolerance,
    Walltime,
    Word,
    walltime_seconds,
)

TaskName = Literal[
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
    "delete",
    "dashboard",
    "log",
]


class Task(Section):
    name: TaskName


class Backend(Section):
    name: choices.Backend


class Export(Section):
    figures: bool
    count: Natural


class Store(Section):
    root: Place | None
    options: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    verify: bool


class Test(Section):
    size: Annotated[Natural, Field(le=10**9)] | None
    sampler: choices.Sampler
    file: File | None


class Train(Test):
    size: Count
    timeout: Positive | None
    on_failure: choices.OnFailure


class Basis(Section):
    size: Count | None
    tolerance: Tolerance | None
    method: choices.BasisMethod
    methods: Several[choices.BasisMethod]
    oversampling: Natural
    power_iterations: Natural
    centre: bool
    gamma: Annotated[float, Field(gt=0, le=1)]
    fresh: bool
    slices: Annotated[Count, Field(ge=2)] | None
    keep: bool

    @property
    def limit(self) -> int | None:
        """The largest n, with the default filled in."""
        return self.size or (None if self.tolerance else 25)


class Eim(Section):
    size: Count
    tolerance: Tolerance
    samples: Count


class PlacedSensors(Section):
    name: choices.SensorKind
    count: Annotated[Count, Field(le=10_000)]
    width: Positive | None
    file: File | None
    field: Name | None
    component: Natural

    @property
    def shape(self) -> dict[str, Any]:
        """What one sensor is, wherever it stands, as the library's arguments."""
        return {"kind": self.name} | self.model_dump(include={"width", "field", "component"})


class MatrixSensors(Section):
    name: Literal["matrix"]
    file: File


class Pbdw(Section):
    n: Count | None
    noise: NotNegative | list[NotNegative]
    variant: choices.PbdwVariant
    cells: Count
    agreement: Positive


class Box(Section):
    low: list[float]
    high: list[float]


class Ball(Section):
    centre: list[float]
    radius: Positive


class Placement(Section):
    method: choices.PlacementMethod
    candidates: Annotated[
        Annotated[Count, Field(le=10**6)] | Literal["nodes"] | File | None,
        Field(union_mode="left_to_right"),
    ]
    fixed: File | None
    forbidden: list[Box | Ball]
    spacing: NotNegative
    trials: Count


class Piecewise(Section):
    cells: Count
    tolerance: Tolerance | None


class Compressive(Section):
    learner: choices.Learner
    leading: choices.Leading


class Quadratic(Section):
    greedy: bool


class Registration(Section):
    map: choices.RegistrationMap
    shift: Several[Formula] | None


class Wasserstein(Section):
    variant: choices.WassersteinVariant


def _known_method(name: str) -> str:
    from romkit.manifolds.methods import METHODS

    require_choice("nonlinear method", name, METHODS)
    return name


class Nonlinear(Section):
    """A method with no section of its own here takes its options as +nonlinear.METHOD.OPTION=value."""

    model_config = ConfigDict(extra="allow")

    methods: Several[Annotated[str, AfterValidator(_known_method)]] | None
    sizes: Several[Annotated[Count, Field(le=100)]] | None
    modes: Count
    piecewise: Piecewise
    compressive: Compressive
    quadratic: Quadratic
    registration: Registration
    wasserstein: Wasserstein

    @model_validator(mode="after")
    def _only_methods_options(self) -> Self:
        for name, options in (self.model_extra or {}).items():
            if not isinstance(options, dict):
                raise unknown(
                    "setting",
                    f"nonlinear.{name}",
                    [f"nonlinear.{key}" for key in type(self).model_fields],
                )
            _known_method(name)
        return self


Ranks = Annotated[Count, Field(le=1024)]


class LocalCluster(Section):
    name: Literal["local", "inline"]
    workers: Annotated[Count, Field(le=1024)] | None
    memory: Memory | None
    ranks: Ranks = 1


class ExistingCluster(Section):
    name: Literal["existing"]
    address: str | None
    scheduler_file: File | None
    tls_ca_file: File | None
    tls_cert_file: File | None
    tls_key_file: File | None
    ranks: Ranks = 1
    timeout: Positive


class BatchCluster(Section):
    name: Literal["slurm", "pbs"]
    workers: Count
    minimum: Natural | None
    cores: Count
    ranks: Ranks = 1
    memory: Memory
    walltime: Walltime
    queue: Word | None
    account: Word | None
    interface: Word | None
    prologue: list[str]
    directives: list[Annotated[str, Field(pattern=r"^[^\r\n]*$")]]
    tls: bool
    timeout: Positive

    @model_validator(mode="after")
    def _whole_workers(self) -> Self:
        if self.cores > 1 and self.cores % self.ranks:
            raise ValueError(
                f"a job's {self.cores} cores cannot be shared among solves of {self.ranks} ranks. "
                "Make cluster.cores a multiple of cluster.ranks"
            )
        return self

    @property
    def workers_per_job(self) -> int:
        return max(self.cores // self.ranks, 1)

    @property
    def seconds(self) -> int:
        """The walltime."""
        return walltime_seconds(self.walltime)

    @property
    def memory_bytes(self) -> int:
        from dask.utils import parse_bytes

        return int(parse_bytes(self.memory))


class Tracking(Section):
    enabled: bool
    uri: str | None
    experiment: Annotated[str, Field(min_length=1, max_length=250)]


Cluster = LocalCluster | ExistingCluster | BatchCluster


class Config(Section):
    task: Task
    problem: Annotated[SerializeAsAny[Problem], BeforeValidator(checked_problem)]
    backend: Backend
    product: choices.ProductName | None
    seed: Natural
    train: Train
    test: Test
    basis: Basis
    eim: Eim
    sensors: PlacedSensors | MatrixSensors = Field(discriminator="name")
    pbdw: Pbdw
    placement: Placement
    nonlinear: Nonlinear
    objective: Several[Name] | None
    extremes: Annotated[Natural, Field(le=100)]
    model: File | None
    input: File | None
    until: Positive | None
    fields: bool
    fit_parameters: bool
    verify: bool
    delete: Several[Name] | None
    port: Annotated[Count, Field(le=65535)]
    cluster: Cluster = Field(discriminator="name")
    workspace: Folder
    output: Folder | None
    export: Export
    store: Store
    tracking: Tracking
