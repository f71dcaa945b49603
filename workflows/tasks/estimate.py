"""From a table of sensor readings to fields and parameters."""

from itertools import compress
from typing import Any

import numpy as np

from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array, Mask
from romkit.inverse.estimator import Estimator
from romkit.inverse.noise import noise_levels, rounding_noise
from romkit.io.tables import read_table

from ..console import log
from ..session import Session
from .queries import Queries, load_model

_REMARKS = {
    "sensors_down": "have sensors down ({}), and are estimated from the rest",
    "unexplained": (
        "are not explained by the model: check the sensors and the ranges, or set pbdw.noise. The "
        "estimator must be built for your kind of sensor, such as sensors=point for probes"
    ),
    "undetermined": "do not determine the parameters",
}


def check(session: Session) -> Queries:
    estimator, path = load_model(session, predicts=False), session.config.input
    assert path is not None
    table = read_table(path, estimator.names, gaps=True)
    if (blind := np.isnan(table.values).all(axis=1)).any():
        row = int(blind.argmax())
        raise InputError(f"{path}, line {table.lines[row]} (row {row + 1}): every sensor is down.")
    given = noise_levels(session.config.pbdw.noise, estimator.names)
    noise, rounding = given if given.any() else estimator.noise, rounding_noise(table.values)
    if given.any() or (rounding > noise).any():
        before, estimator = estimator.n, estimator.with_noise(np.maximum(noise, rounding))
        if (rounding > noise).any() and estimator.n != before:
            log.warning(
                f"The readings' rounding counts as noise, so n is {estimator.n} and not {before}."
            )
    return Queries(session, estimator, table)


def run(session: Session, queries: Queries) -> None:
    result, readings = session.result, queries.table.values
    estimator: Estimator = queries.model
    with session.timed("estimate"):
        result.arrays["coordinates"] = coordinates = np.vstack(queries.map(estimator.encode))
        surprise = estimator.surprise(readings)
        queries.write_fields("estimates", estimator.estimate, coordinates)
        parameters, fit = _parameters(session, queries)
    down = np.isnan(readings)
    listed = ["; ".join(compress(estimator.names, row)) for row in down.tolist()]
    unexplained = (surprise > 1) | ~fit.pop("explained", np.True_)
    flags = {"surprise": surprise, "unexplained": unexplained, "sensors_down": listed}
    queries.write_table(parameters, fit | flags)
    result.summary["rows"] = f"{len(readings):,}, at n = {estimator.n}"
    result.values["estimate/rows"] = len(readings)

    which = first_few([estimator.names[index] for index in np.flatnonzero(down.any(axis=0))])
    flagged: dict[str, Mask] = {
        "sensors_down": np.any(down, axis=1),
        "unexplained": unexplained,
        "undetermined": ~(fit.get("determined", True) | unexplained),
    }
    for name, rows in flagged.items():
        result.values[f"estimate/{name}"] = int(rows.sum())
        if rows.any():
            log.warning(f"{queries.name_rows(rows)} {_REMARKS[name].format(which)}.")


def _parameters(session: Session, queries: Queries) -> tuple[dict[str, Array], dict[str, Any]]:
    """The columns of θ, and those that tell how well it fits; none unless it is asked for and known."""
    box = queries.model.parameters
    if not session.config.fit_parameters or box is None:
        return {}, {}
    found = queries.gather(queries.model.estimate_parameters)
    return dict(zip(box.names, found.pop("parameters").T, strict=True)), found
