"""A run's results as the points of MLflow's metrics."""

import math
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from ..criterion import Criterion
from ..result import Result
from .views import RANKED, first_metrics, log10_of

Point = tuple[str, float, int]
"""A metric's name, its value and its step."""


def curve_points(curves: Mapping[str, Mapping[str, Any]], role: str) -> Iterator[Point]:
    """Each curve with the step n. A run's own charts are linear, so each has a twin in log10."""
    first = first_metrics(role)
    for name, curve in curves.items():
        twins = [] if name.endswith("/pick") else [f"log10/{name}", *first.get(name, ())]
        for n, value in zip(curve["n"], curve["value"], strict=True):
            if value is None or not math.isfinite(value):
                continue
            yield name, value, n
            if value > 0:
                yield from ((twin, math.log10(value), n) for twin in twins)


def value_points(result: Result) -> Iterator[Point]:
    """The single numbers, and what ranks the run. MLflow's bars have two decimals: hence log10."""
    for name, value in result.values.items():
        if math.isfinite(value):
            yield name, value, 0
            if value > 0 and is_error(name):
                yield f"log10/{name}", math.log10(value), 0
    if (criterion := Criterion.of(result)) and math.isfinite(criterion.value):
        yield RANKED[criterion.kind], criterion.value, 0
        if criterion.value > 0:
            yield log10_of(RANKED[criterion.kind]), math.log10(criterion.value), 0


def is_error(name: str) -> bool:
    """Whether the result of this name is an error, or a bound on one."""
    return name.endswith(("/worst", "/average", "/error")) and "/best_n/" not in name


def shortened(value: float) -> float:
    """To four digits: MLflow's tables cut a long number off before its exponent."""
    return float(f"{value:.4g}")


def finished_at(record: Mapping[str, Any]) -> int:
    """When the run of a results.json ended, in milliseconds."""
    return int(datetime.fromisoformat(record["finished"]).timestamp() * 1000)


def key_of(name: str) -> str:
    """A name within MLflow's limits; other characters are spelled by their code."""
    return re.sub(r"[^\w\-. /]|(?<=[./])[./]", lambda found: f"_{ord(found[0]):x}_", name)[:250]
