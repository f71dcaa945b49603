"""What a task hands back. It names no file and knows nothing of MLflow or Matplotlib."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array
from romkit.model import Saved
from romkit.slices.sliced import Rows
from romkit.space.product import InnerProduct

from .plots import Curve, Line, Plot, Style

if TYPE_CHECKING:
    from romkit import ErrorCurve

_WARNING = "WARNING"


@dataclass
class Result:
    """values, curves: each becomes an MLflow metric of its name.
    summary: the headline numbers, in words.
    tables: columns by title; each becomes a CSV file.
    fields: states (k, N); each set becomes a series for ParaView.
    states: each set becomes a .npy file, with NaN in the gaps that its product knows.
    arrays: each becomes a .npy file.
    models: each is saved; `main_model` names the run's own.
    failure: if set, the run ends with this error, once all is written.
    is_bad_input: whether that error is the input's fault.
    """

    values: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    summary: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Plot] = field(default_factory=dict)
    tables: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    fields: dict[str, tuple[Geometry, Rows]] = field(default_factory=dict)
    states: dict[str, tuple[InnerProduct, Rows]] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    models: dict[str, Saved] = field(default_factory=dict)
    main_model: str = "model"
    failure: str = ""
    is_bad_input: bool = False
    stores: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Result":
        """The numbers and words that a results.json holds, where null stands for NaN."""

        def number(value: float | None) -> float:
            return math.nan if value is None else value

        values = {name: number(value) for name, value in record["values"].items()}
        curves = {
            name: Curve(curve["n"], list(map(number, curve["value"])))
            for name, curve in record["curves"].items()
        }
        words = {key: record[key] for key in ("summary", "notes", "stores", "tags")}
        return cls(values, curves, **words)

    def last_values(self) -> dict[str, float]:
        """The values, and each curve at its largest n."""
        return {
            name: each.value[-1] for name, each in self.curves.items() if each.value
        } | self.values

    def warn_first(self, warning: str) -> None:
        """Open the summary with this."""
        self.summary = {_WARNING: warning} | self.summary

    @property
    def has_warning(self) -> bool:
        return _WARNING in self.summary

    def add_errors(self, name: str, errors: "ErrorCurve") -> None:
        """The curves `name`/worst and `name`/average; their relative twins; and those of each field."""
        self.curves[f"{name}/worst"] = Curve.of(errors.worst, errors.n)
        self.curves[f"{name}/average"] = Curve.of(errors.average, errors.n)
        if errors.scale:
            self.curves[f"{name}/relative/worst"] = Curve.of(errors.relative.worst, errors.n)
            self.curves[f"{name}/relative/average"] = Curve.of(errors.relative.average, errors.n)
        for field_name, own in errors.fields.items():
            self.add_errors(f"{name}/fields/{field_name}", own)

    @property
    def role(self) -> str:
        """The set that its errors are judged on: "test" or, where there is none, "train"."""
        return "test" if any("/test/" in name for name in self.curves) else "train"

    def headline(self) -> dict[str, float]:
        """What to compare runs by: PBDW's best, each error at its largest n, and the last β."""
        best = "pbdw/best_n/worst", "pbdw/best_error/worst"
        found = {name: self.values[name] for name in best if name in self.values}
        for name, curve in self.curves.items():
            if re.fullmatch(rf"(?!pbdw)\w+/{self.role}/worst|placement/beta", name):
                found[name] = curve.value[-1]
        missing = "train/missing", "test/missing"
        return found | {name: self.values[name] for name in missing if self.values.get(name)}

    def lines(self, *wanted: tuple[str, str, str | None, Style]) -> list[Line]:
        """A line for each (curve, label, group, style) whose curve is here."""
        return [
            Line(text, self.curves[name], group, style)
            for name, text, group, style in wanted
            if name in self.curves
        ]
