"""From a table of parameters to outputs, bounds and fields."""

from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.io.tables import read_table

from ..console import log
from ..session import Session
from .queries import Queries, load_model

_CAVEATS = {
    "bound": "",
    "indicator": " (from the residual; not a bound)",
    "error_estimate": " (from cross-validation; not a bound)",
}


def check(session: Session) -> Queries:
    model = load_model(session, predicts=True)
    assert session.config.input is not None
    if warning := getattr(model, "warning", None):  # said once here, and not by every worker
        log.warning(warning)
        session.result.warn_first(warning)
        model = model.without_warning()
    if session.config.until is not None:
        if not hasattr(model, "until"):
            raise InputError(
                f"{session.config.model} is no projected model, so it knows only its own instants."
            )
        trained, model = model.times, model.until(session.config.until)
        if len(model.times) > len(trained) and not model.certified:
            log.warning(
                f"The model has no bound, and its times end at {trained[-1]:g}. Beyond that its "
                "errors have not been measured, and its indicator can be too low."
            )
    return Queries(session, model, read_table(session.config.input, model.parameters.names))


def run(session: Session, queries: Queries) -> None:
    result, model, table = session.result, queries.model, queries.table
    result.summary["rows"] = f"{len(table.values):,}"
    with session.timed("predict"):
        found = queries.gather(model.evaluate)
        result.arrays["coordinates"] = coordinates = found.pop("coordinates")
        failed = ~np.isfinite(coordinates.reshape(len(coordinates), -1)).all(axis=1)
        if not failed.all():
            queries.write_fields("predictions", model.predict, coordinates)
    outputs = dict(zip(model.output_names, found.pop("outputs", np.empty((0, 0))).T, strict=True))
    if (bounds := found.pop("output_bounds", None)) is not None:
        titles = [f"{name}_bound" for name in model.output_names]
        own = dict(zip(titles, bounds.T, strict=True))
        outputs = _set_apart(outputs, own) | own
        for name, each in zip(model.output_names, bounds.T, strict=True):
            result.summary[f"largest bound of {name}"] = f"{each.max():.2e}"
    if (series := found.pop("output_series", None)) is not None:
        rows = np.arange(1, len(series) + 1).repeat(len(model.times))
        columns: dict[str, Any] = {"row": rows, "t": np.tile(model.times, len(series))}
        own = dict(zip(model.output_names, series.reshape(len(rows), -1).T, strict=True))
        columns |= _set_apart(own, columns)
        labels = {title: [each[row - 1] for row in rows] for title, each in table.labels.items()}
        result.tables["output_series"] = columns | {
            title: each for title, each in labels.items() if title not in columns
        }
    outside = ~found.pop("in_range")
    parameters = dict(zip(table.names, table.values.T, strict=True))
    flags = {"out_of_range": outside}
    if result.has_warning:
        flags["unreliable"] = np.ones_like(outside)
    result.values["predict/unreliable"] = len(outside) * result.has_warning
    queries.write_table(parameters, outputs, found | flags)

    result.values |= {"predict/rows": len(outside), "predict/out_of_range": int(outside.sum())}
    for name in found.keys() & _CAVEATS.keys():
        result.values[f"predict/{name}/worst"] = worst = float(found[name].max())
        result.summary[f"largest {name.replace('_', ' ')}"] = f"{worst:.2e}{_CAVEATS[name]}"
    if (error := getattr(model, "interpolation_error", None)) is not None:
        result.values["eim/error"] = error
    if (far := found.get("far_from_samples")) is not None:
        result.values["predict/far_from_samples"] = int(far.sum())
        if (far & ~outside).any():
            log.warning(
                f"{queries.name_rows(far & ~outside)} lie in the trained range but far from its "
                "samples, where the model's errors are unknown: see far_from_samples in table.csv."
            )
    if outside.any():
        log.warning(
            f"{queries.name_rows(outside)} lie outside the trained range: see "
            "out_of_range in table.csv."
        )
    result.values["predict/unconverged"] = int(failed.sum())
    if failed.any():
        log.warning(
            f"{queries.name_rows(failed)} have no solution: the reduced system is singular there, or "
            "Newton's method does not converge. Their rows are NaN."
        )


def _set_apart(outputs: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    """The outputs' columns, under titles that none of the others has."""
    return {f"{name} (output)" if name in others else name: each for name, each in outputs.items()}
