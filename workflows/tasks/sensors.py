"""Choose where to put the sensors."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import root_mean_square
from romkit.inverse.candidates import Positions, candidates_at
from romkit.inverse.functionals import SensorModel
from romkit.inverse.placement import Placement, free_candidates, place_sensors
from romkit.inverse.sensors import Sensors
from romkit.io.positions import AXES, read_positions
from romkit.linear.basis import Basis
from romkit.parallel import INLINE

from ..config import schema
from ..console import log
from ..plots import Curve, CurvePlot, FieldPlot
from ..session import Session


@dataclass(frozen=True, eq=False)
class Plan:
    """The sensors to have, the positions to choose from, and the sensors that stay."""

    wanted: schema.PlacedSensors
    candidates: Positions
    fixed: Sensors | None


def check(session: Session) -> Plan:
    wanted, settings = session.config.sensors, session.config.placement
    if wanted.name == "matrix":
        raise InputError(
            "task=sensors chooses positions, which sensors=matrix lacks: use "
            "gaussian, point or average."
        )
    if wanted.file is not None:
        raise InputError(
            "task=sensors chooses the positions: give those that must stay as placement.fixed."
        )
    session.check_snapshots([session.config.basis.method])
    model = SensorModel.of(session.sets.geometry, **wanted.shape)
    candidates = _candidates(settings, model)
    offered = candidates_at(model, candidates, settings.model_dump()["forbidden"], INLINE)
    fixed = None
    if settings.fixed is not None:
        fixed = Sensors.at(session.sets.geometry, settings.fixed, **wanted.shape)
        fixed.check(session.sets.product)
    free_candidates(wanted.count, offered.points, fixed, settings.spacing)
    return Plan(wanted, candidates, fixed)


def _candidates(settings: schema.Placement, model: SensorModel) -> Positions:
    if not isinstance(settings.candidates, Path):
        return settings.candidates
    geometry = model.geometry
    table = read_positions(settings.candidates, geometry)
    if set(table.fields) - {None, geometry.name} or set(table.components) - {None, model.component}:
        raise InputError(
            f"New sensors all read the component {model.component} of {geometry.name}, but "
            f"{settings.candidates} names others. Set sensors.field and sensors.component; to mix "
            "kinds, place one after another with placement.fixed."
        )
    candidates = table.points
    if not (inside := geometry.contains(candidates)).all():
        row = inside.argmin() + 1
        raise InputError(
            f"{settings.candidates}: the candidate in row {row} lies outside the domain."
        )
    return candidates


def run(session: Session, plan: Plan) -> None:
    basis, count = session.bases.chosen, plan.wanted.count
    if len(basis) > count:
        log.warning(
            "β is zero for more modes than sensors, so they are placed for the first "
            f"{count} modes."
        )
        basis = basis.truncated(count)
    with session.timed("placement"):
        found = place_sensors(
            basis,
            count,
            plan.candidates,
            **plan.wanted.shape,
            fixed=plan.fixed,
            **session.config.placement.model_dump(
                include={"method", "spacing", "trials", "forbidden"}
            ),
            seed=session.config.seed,
            executor=session.executor,
        )
    _record(session, plan.wanted, basis, found)


def _record(session: Session, given: schema.PlacedSensors, basis: Basis, found: Placement) -> None:
    result, positions, n = session.result, found.sensors.positions, basis.size
    assert positions is not None
    columns = dict(zip(AXES, positions.T, strict=False))
    result.tables["sensors"] = {
        "name": found.sensors.names,
        **columns,
        "kind": [given.name] * given.count,
    }
    geometry = session.sets.geometry
    if geometry and (geometry.others or geometry.components > 1):
        reads = {"field": found.sensors.fields, "component": found.sensors.components}
        result.tables["sensors"] = {**result.tables["sensors"], **reads}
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
    file = session.output / "sensors.csv"
    keys = {"width": given.width, "component": given.component, "file": file}
    settings = [f"sensors.{key}={value}" for key, value in keys.items() if value]
    result.summary["to use them"] = shlex.join([f"sensors={given.name}", *settings])
    at_random = f"median of {session.config.placement.trials} random placements"
    lines = result.lines(
        ("placement/leading/beta", "chosen placement", "greedy", "solid"),
        ("placement/leading/random", at_random, "random", "dashed"),
    )
    result.figures["placement_beta"] = CurvePlot(
        f"The stability factor of the first {n} modes, or of the first m while there "
        "are fewer sensors.",
        {"Sensor placement": lines},
        ylabel="β of the first min(m, n) modes",
        xlabel="sensors m",
        marks={"m = n": n},
    )
    projected = ", projected on a section," if positions.shape[1] == 3 else ","
    result.figures["placement"] = FieldPlot(
        f"The chosen positions{projected} over the root mean square of the modes.",
        geometry and geometry.of_field(given.field),
        {"sensors, over the modes' RMS": root_mean_square(np.asarray(basis.modes), axis=0)},
        positions,
        point_fields=found.sensors.fields,
    )
