"""What a figure is to show. Drawing it is the job of `output`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array, Indices

Style = Literal["solid", "dashed", "dotted"]

# Okabe and Ito's colours, which stay apart under colour blindness; markers repeat the message.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]

_LABELS = {"pod": "POD", "pbdw": "PBDW", "galerkin": "Galerkin"}


def label(method: str) -> str:
    """A method's name as figures and summaries show it."""
    return _LABELS.get(method, method.replace("_", " "))


@dataclass(frozen=True)
class Curve:
    """A value for each n."""

    n: list[int]
    value: list[float]

    @classmethod
    def of(cls, values: ArrayLike, n: ArrayLike | None = None) -> Self:
        """For n = 1, 2, …, unless given."""
        numbers = np.asarray(values).tolist()
        sizes = range(1, len(numbers) + 1) if n is None else n
        return cls(np.asarray(sizes).tolist(), numbers)


@dataclass(frozen=True)
class Line:
    """A curve in a plot. Lines of one `group` share a colour; the group None is grey.

    band: a lower and an upper value for each n, to shade between.
    """

    label: str
    curve: Curve
    group: str | None
    style: Style = "solid"
    band: tuple[list[float], list[float]] | None = None

    @classmethod
    def level(cls, label: str, value: float, last: int) -> Self:
        """A grey, dotted, horizontal line from n = 1 to `last`."""
        return cls(label, Curve([1, last], [value, value]), None, "dotted")


@dataclass(frozen=True)
class CurvePlot:
    """Panels of lines, by title, on a shared logarithmic axis. `marks` label some n."""

    caption: str
    panels: Mapping[str, Sequence[Line]]
    ylabel: str = "error in the V norm"
    xlabel: str = "dimension n"
    log_x: bool = False
    marks: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class FieldPlot:
    """Panels of states, by title. In one dimension a panel may overlay several, by label.

    Each field of the geometry gets rows of its own, with those of the `points` that belong to it.

    point_names: are written beside the points.
    section: of a solid, the axis and the level of the plane to draw.
    shared_scale: whether a field's panels have the same colours for the same values.
    """

    caption: str
    geometry: Geometry | None
    panels: Mapping[str, Array | Mapping[str, Array]]
    points: Array | None = None
    columns: int = 3
    point_fields: Sequence[str] = ()
    point_names: Sequence[str] = ()
    section: tuple[int, float] | None = None
    shared_scale: bool = False


@dataclass(frozen=True)
class MapPlot:
    """Errors for each number of `sensors` (row) and n = 1, 2, … (column)."""

    caption: str
    sensors: Indices
    errors: Array


@dataclass(frozen=True)
class UsagePlot:
    """The numbers of `workers`, and of `busy` ones, between each two `times`, in seconds."""

    caption: str
    times: Array
    workers: Array
    busy: Array


@dataclass(frozen=True)
class Series:
    """For each of the `settings`, as it was typed, the `values` that its seeds gave."""

    label: str
    settings: list[str]
    values: list[list[float]]
    is_joined: bool = True


@dataclass(frozen=True)
class SettingPanel:
    """The `result` of that name against the setting `key`."""

    key: str
    result: str
    series: Sequence[Series]


@dataclass(frozen=True)
class SettingPlot:
    """Results against the settings that a sweep varied."""

    caption: str
    panels: Sequence[SettingPanel]


Plot = CurvePlot | FieldPlot | MapPlot | UsagePlot | SettingPlot
