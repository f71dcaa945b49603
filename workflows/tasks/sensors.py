"""Choose where to put the sensors."""

import shlex
from dataclasses import replace

import numpy as np

import romkit
from romkit.arrays import Array, row_norms
from romkit.errors import InputError
from romkit.inverse.functionals import SensorModel
from romkit.inverse.layouts import lattice
from romkit.inverse.placement import check_room
from romkit.io.positions import AXES, read_positions

from ..config import Ball, PlacedSensors
from ..console import log
from ..result import Curve, CurvePlot, FieldPlot
from ..session import Session

Plan = tuple[PlacedSensors, Array, "romkit.Sensors | None"]


def check(session: Session) -> Plan:
    given, settings = session.config.sensors, session.config.placement
    if given.name == "matrix":
        raise InputError(
            "task=sensors chooses positions, which sensors=matrix lacks: use "
            "gaussian, point or average."
        )
    if given.file is not None:
        raise InputError(
            "task=sensors chooses the positions: give those that must stay as placement.fixed."
        )
    session.check_snapshots([session.config.basis.method])
    geometry = SensorModel.of(session.geometry, given.name, given.width, given.component).geometry
    if isinstance(settings.candidates, int):
        candidates = lattice(geometry, settings.candidates)
    else:
        candidates = read_positions(settings.candidates, geometry)[0]
        for row in np.flatnonzero(~geometry.contains(candidates)):
            raise InputError(
                f"{settings.candidates}: the candidate in row {row + 1} lies outside the domain."
            )
    for region in settings.forbidden:
        corners = [region.centre] if isinstance(region, Ball) else [region.low, region.high]
        if any(len(corner) != geometry.dim for corner in corners):
            raise InputError(f"placement.forbidden: each point needs {geometry.dim} coordinates.")
        if isinstance(region, Ball):
            inside = row_norms(candidates - region.centre) <= region.radius
        else:
            inside = (
                (candidates >= np.min(corners, axis=0)) & (candidates <= np.max(corners, axis=0))
            ).all(axis=1)
        candidates = candidates[~inside]
    fixed, taken = None, candidates[:0]
    if settings.fixed is not None:
        taken, names = read_positions(settings.fixed, geometry)
        fixed = romkit.Sensors.at(
            geometry, taken, given.name, width=given.width, component=given.component, names=names
        )
        fixed.observation_space(session.product)
    check_room(given.count, candidates, taken, settings.spacing)
    return given, candidates, fixed


def run(session: Session, plan: Plan) -> None:
    (given, candidates, fixed), result, settings = plan, session.result, session.config.placement
    basis = session.basis(session.config.basis.method)
    if len(basis) > given.count:
        log.warning(
            "β is zero for more modes than sensors, so they are placed for the first "
            f"{given.count} modes."
        )
        basis = replace(basis, modes=basis.modes[: given.count])
    with session.timed("placement"):
        found = romkit.place_sensors(
            basis,
            given.count,
            candidates,
            given.name,
            width=given.width,
            component=given.component,
            fixed=fixed,
            **settings.model_dump(include={"method", "spacing", "trials"}),
            seed=session.config.seed,
            executor=session.executor,
        )
    positions, n = found.sensors.positions, len(basis)
    assert positions is not None
    result.tables["sensors"] = {"name": list(found.sensors.names)} | dict(
        zip(AXES, positions.T, strict=False)
    )
    enough = np.arange(1, given.count + 1) >= n
    result.curves |= {
        "placement/beta": Curve.of(found.beta * enough),
        "placement/random": Curve.of(found.random * enough),
        "placement/leading/beta": Curve.of(found.beta),
        "placement/leading/random": Curve.of(found.random),
    }
    result.summary[f"m = {given.count} sensors, n = {n}"] = (
        f"β = {found.beta[-1]:.2e}, against a median of {found.random[-1]:.2e} at random"
    )
    shape = [
        f"sensors.{key}={value}" for key in ("width", "component") if (value := getattr(given, key))
    ]
    result.summary["to use them"] = shlex.join(
        [f"sensors={given.name}", *shape, f"sensors.file={session.output / 'sensors.csv'}"]
    )
    result.figures["placement_beta"] = CurvePlot(
        f"The stability factor of the first {n} modes, or of the first m while there "
        "are fewer sensors.",
        {
            "Sensor placement": result.lines(
                ("placement/leading/beta", "greedy placement", "greedy", "solid"),
                (
                    "placement/leading/random",
                    f"median of {settings.trials} random placements",
                    "random",
                    "dashed",
                ),
            )
        },
        ylabel="β",
        xlabel="sensors m",
        mark=(n, "m = n"),
    )
    result.figures["placement"] = FieldPlot(
        "The chosen positions, over the root mean square of the modes.",
        session.geometry,
        {"chosen sensors": np.sqrt(np.mean(basis.modes**2, axis=0))},
        positions,
    )
