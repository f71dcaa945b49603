"""What the page of a logged model shows: what it takes and gives, and how accurate it is."""

import math
from collections.abc import Mapping
from typing import Any

import romkit

from ..result import Result
from .description import DESCRIPTION_TAG, describe
from .metrics import finished_at, is_error, key_of, shortened

_MOST_NAMED = 12  # parameters or sensors
# The families of results that belong to a run's only model.
_FAMILIES = "pbdw/chosen/", "galerkin/", "extremes/", "regression/"


def model_tags(model: Any, name: str, record: Mapping[str, Any]) -> dict[str, str]:
    """Its description, who built it, and its run's headline. `name` is its name in the record."""
    result = Result.of_record(record)
    errors = _errors(result, name)
    alarm = model_warning(model)
    words = {title.upper(): text for title, text in alarm.items()}
    words |= {"model": type(model).__name__, "takes": _inputs(model), "gives": _outputs(model)}
    for key, worst in errors.items():
        stem = key.removesuffix("/worst")
        if stem.count("/") == 1 and (average := errors.get(f"{stem}/average")) is not None:
            words[stem] = f"{worst:.2e} at worst, {average:.2e} on average"
    if not errors:
        words["errors"] = "not measured"
    tags = {"task": record["task"], "run": record["name"], **record.get("origin", {})}
    tags |= {title: f"{value:.6g}" for title, value in result.headline().items()}
    return tags | alarm | {DESCRIPTION_TAG: describe(words | result.summary, result.notes)}


def model_warning(model: Any) -> dict[str, str]:
    """As a tag or as metadata, if the model has proved poor: a server's clients see no log."""
    return {"warning": text} if (text := getattr(model, "warning", None)) else {}


def model_metrics(model_id: str, name: str, record: Mapping[str, Any]) -> list[Any]:
    """Its errors. MLflow gives them to its run too, so their names differ from the curves'."""
    from mlflow.entities import Metric

    return [
        Metric(key_of(f"model/{key}"), shortened(value), finished_at(record), 0, model_id)
        for key, value in _errors(Result.of_record(record), name).items()
        if math.isfinite(value)
    ]


def _errors(result: Result, name: str) -> dict[str, float]:
    """Those of the saved model. A run with several models names each by its method."""
    families = _FAMILIES if name == "model" else f"{name}/"
    values = result.last_values()
    return {key: each for key, each in values.items() if key.startswith(families) and is_error(key)}


def _inputs(model: Any) -> str:
    if isinstance(model, romkit.Estimator):
        return f"the readings of {_listed(list(model.names))}"
    box = model.parameters
    ranges = zip(box.names, box.low, box.high, strict=True)
    named = [f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges]
    return _listed(named) or "no parameters: it only encodes and decodes"


def _outputs(model: Any) -> str:
    words = f"a state of {model.product.dim:,} unknowns"
    if isinstance(model, romkit.Estimator):
        return f"{words}, from a space of dimension n = {model.n}"
    if model.times is not None:
        words += f" at each of {len(model.times):,} times"
    return f"{words}, from n = {model.size} coordinates"


def _listed(names: list[str]) -> str:
    rest = f", and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest
