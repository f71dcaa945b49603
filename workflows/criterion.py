"""The one result by which a job is ranked among the others of its sweep."""

from dataclasses import dataclass
from typing import Literal

from .result import Result

OBJECTIVE_TAG = "objective"

Kind = Literal["error", "objective"]


@dataclass(frozen=True)
class Criterion:
    """A result's `name`, and its `value`: that of a curve is its last point.

    kind: "objective" for what the user chose, and for β. Only those of one kind are comparable.
    """

    name: str
    value: float
    kind: Kind

    @classmethod
    def of(cls, result: Result) -> "Criterion | None":
        """The job's objective or else the worst error of what it built, if it has that result."""
        values, role = result.last_values(), result.role
        if objective := result.tags.get(OBJECTIVE_TAG):
            return cls(objective, values[objective], "objective") if objective in values else None
        method = result.tags.get("best_method")
        preferred = [
            "pbdw/best_error/worst",
            *([f"{method}/predict/worst", f"{method}/{role}/worst"] if method else []),
            f"galerkin/{role}/worst",
            "regression/test/worst",
            "regression/cv/worst",
            "placement/beta",
            *(name for name in result.headline() if name.endswith(f"/{role}/worst")),  # the bases'
        ]
        name = next((name for name in preferred if name in values), None)
        if name is None:
            return None
        return cls(name, values[name], "error" if name.endswith("/worst") else "objective")
