"""What a task hands back. It names no file and knows nothing of MLflow or Matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices
from romkit.geometry import Geometry
from romkit.model import Saved

if TYPE_CHECKING:
    from romkit import ErrorCurve

Style = Literal["solid", "dashed", "dotted"]
LABELS = {"pod": "POD"}


def label(method: str) -> str:
    """A method's name as figures and summaries show it."""
    return LABELS.get(method, method.replace("_", " "))


@dataclass(frozen=True)
class Curve:
    n: list[int]
    value: list[float]

    @classmethod
    def of(cls, values: ArrayLike, n: ArrayLike | None = None) -> "Curve":
        numbers = np.asarray(values).tolist()
        return cls(
            list(range(1, len(numbers) + 1)) if n is None else np.asarray(n).tolist(), numbers
        )


@dataclass(frozen=True)
class Line:
    """A curve in a plot. Lines of one `group` share a colour; the group None is grey."""

    label: str
    curve: Curve
    group: str | None
    style: Style = "solid"


@dataclass(frozen=True)
class CurvePlot:
    """Panels of lines, by title, on a shared logarithmic axis. `mark` labels one n."""

    caption: str
    panels: Mapping[str, Sequence[Line]]
    ylabel: str = "error in the V norm"
    xlabel: str = "dimension n"
    log_x: bool = False
    mark: tuple[int, str] | None = None

    @property
    def is_wide(self) -> bool:
        return len(self.panels) > 1


@dataclass(frozen=True)
class FieldPlot:
    """Panels of states, by title. In one dimension a panel may overlay several, by label."""

    caption: str
    geometry: Geometry | None
    panels: Mapping[str, Array | Mapping[str, Array]]
    points: Array | None = None
    columns: int = 3

    @property
    def is_wide(self) -> bool:
        return len(self.panels) > 1


@dataclass(frozen=True)
class MapPlot:
    """Errors for each number of `sensors` (row) and n = 1, 2, … (column)."""

    caption: str
    sensors: Indices
    errors: Array

    is_wide = False


Plot = CurvePlot | FieldPlot | MapPlot


@dataclass
class Result:
    """values, curves: each becomes an MLflow metric of its name.
    summary: the headline numbers, in words.
    tables: columns by title; each becomes a CSV file.
    fields: states (k, N); each set becomes a series for ParaView.
    models: each is saved; `main_model` names the run's own.
    failure: if set, the run ends with this error, once all is written.
    """

    values: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    summary: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Plot] = field(default_factory=dict)
    tables: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    fields: dict[str, tuple[Geometry, Array]] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    models: dict[str, Saved] = field(default_factory=dict)
    main_model: str = "model"
    failure: str = ""
    stores: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)

    def add_errors(self, name: str, errors: "ErrorCurve") -> None:
        """The curves `name`/worst and `name`/average."""
        self.curves[f"{name}/worst"] = Curve.of(errors.worst, errors.n)
        self.curves[f"{name}/average"] = Curve.of(errors.average, errors.n)

    def headline(self) -> dict[str, float]:
        """What to compare runs by: PBDW's best, each test error at its largest n, and the last β."""
        found: dict[str, float] = {
            name: self.values[name]
            for name in ("pbdw/best_n/worst", "pbdw/best_error/worst")
            if name in self.values
        }
        for name, curve in self.curves.items():
            if (
                name.endswith("/test/worst") and not name.startswith("pbdw")
            ) or name == "placement/beta":
                found[name] = curve.value[-1]
        return found | {
            name: count
            for name, count in self.values.items()
            if name.endswith("/missing") and count
        }

    def lines(self, *wanted: tuple[str, str, str | None, Style]) -> list[Line]:
        """A line for each (curve, label, group, style) whose curve is here."""
        return [
            Line(text, self.curves[name], group, style)
            for name, text, group, style in wanted
            if name in self.curves
        ]
