"""From a table of parameters to outputs, bounds and fields."""

import numpy as np

from romkit.io.tables import read_table

from ..console import log
from ..session import Session
from .queries import Queries, load_model


def check(session: Session) -> Queries:
    model = load_model(session, predicts=True)
    assert session.config.input is not None
    return Queries(session, model, read_table(session.config.input, model.parameters.names))


def run(session: Session, queries: Queries) -> None:
    result, model, table = session.result, queries.model, queries.table
    with session.timed("predict"):
        found = queries.gather(model.evaluate)
        result.arrays["coordinates"] = coordinates = found.pop("coordinates")
        failed = ~np.isfinite(coordinates.reshape(len(coordinates), -1)).all(axis=1)
        if not failed.all():
            queries.write_fields("predictions", model.predict)
    outputs = dict(zip(model.output_names, found.pop("outputs", np.empty((0, 0))).T, strict=True))
    outside = ~found.pop("in_range")
    parameters = dict(zip(table.names, table.values.T, strict=True))
    queries.write_table(parameters, outputs, found | {"out_of_range": outside})

    result.values |= {"predict/rows": len(outside), "predict/out_of_range": int(outside.sum())}
    result.summary["rows"] = f"{len(outside):,}"
    for name, values in found.items():
        result.values[f"predict/{name}/worst"] = worst = float(values.max())
        caveat = "" if name == "bound" else " (a residual, not a bound)"
        result.summary[f"largest {name}"] = f"{worst:.2e}{caveat}"
    if (error := getattr(model, "interpolation_error", None)) is not None:
        result.values["eim/error"] = error
        log.warning(
            f"The bound leaves out the error of interpolating the coefficient, about {error:.1e}."
        )
    if outside.any():
        log.warning(
            f"{queries.name_rows(outside)} lie outside the trained range: see "
            "out_of_range in table.csv."
        )
    if failed.any():
        log.warning(
            f"{queries.name_rows(failed)} have no solution: the reduced system is singular there."
        )
