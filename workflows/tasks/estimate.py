"""From a table of sensor readings to fields and parameters."""

from itertools import compress

import numpy as np

from romkit.errors import InputError
from romkit.inverse.estimator import Estimator, noise_levels, rounding_noise
from romkit.io.tables import read_table

from ..console import log
from ..queries import Queries, load_model
from ..session import Session


def check(session: Session) -> Queries:
    estimator, path = load_model(session, predicts=False), session.config.input
    assert path is not None
    table = read_table(path, estimator.names, gaps=True)
    for row in np.flatnonzero(np.isnan(table.values).all(axis=1)).tolist():
        raise InputError(f"{path}, line {table.lines[row]} (row {row + 1}): every sensor is down.")
    given = noise_levels(session.config.pbdw.noise, len(estimator.names))
    noise, rounding = given if given.any() else estimator.noise, rounding_noise(table.values)
    if given.any() or (rounding > noise).any():
        before, estimator = estimator.n, estimator.with_noise(np.maximum(noise, rounding))
        if (rounding > noise).any() and estimator.n != before:
            log.warning(
                f"The readings' rounding counts as noise, so n is {estimator.n} and not {before}."
            )
    return Queries(session, estimator, table)


def run(session: Session, queries: Queries) -> None:
    result, table = session.result, queries.table
    estimator: Estimator = queries.model
    down = np.isnan(table.values)
    parameters, flags = {}, {}
    with session.timed("estimate"):
        result.arrays["coordinates"] = np.vstack(queries.map(estimator.coordinates))
        surprise = estimator.surprise(table.values)
        queries.write_fields("estimates", estimator.estimate, table.values, table.names)
        if session.config.parameters and estimator.fit is not None:
            parts = queries.map(estimator.estimate_parameters)
            thetas = np.vstack([part.parameters for part in parts])
            parameters = dict(zip(estimator.fit.forward.parameters.names, thetas.T, strict=True))
            flags = {
                name: np.concatenate([getattr(part, name) for part in parts])
                for name in ("misfit", "determined")
            }
    names = np.array(estimator.names)
    listed = ["; ".join(compress(estimator.names, row)) for row in down.tolist()]
    queries.write_table(
        parameters,
        flags | {"surprise": surprise, "unexplained": surprise > 1, "sensors_down": listed},
    )

    result.summary["rows"] = f"{len(down):,}, at n = {estimator.n}"
    result.values["estimate/rows"] = len(down)
    remarks = {
        "sensors_down": (
            down.any(axis=1),
            f"have sensors down ({', '.join(names[down.any(axis=0)][:10])}), and are "
            "estimated from the rest",
        ),
        "unexplained": (
            surprise > 1,
            "are not explained by the model: check the sensors, or set pbdw.noise",
        ),
        "undetermined": (
            ~flags.get("determined", np.ones(len(down), bool)),
            "do not determine the parameters",
        ),
    }
    for name, (which, text) in remarks.items():
        result.values[f"estimate/{name}"] = int(which.sum())
        if which.any():
            log.warning(f"{queries.name_rows(which)} {text}.")
