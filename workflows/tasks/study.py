"""The tutorial's two experiments in one run."""

from ..console import log
from ..session import Session
from . import pbdw, snapshots, widths


def check(session: Session) -> None:
    widths.check(session)
    if _has_sensors(session):
        pbdw.check(session)


def run(session: Session) -> None:
    snapshots.run(session)
    widths.run(session)
    if _has_sensors(session):
        pbdw.run(session)
    else:
        log.warning(
            "PBDW is left out: this problem has no coordinates at which to place sensors. Give "
            "problem.coordinates, or sensors=matrix sensors.file=FILE."
        )


def _has_sensors(session: Session) -> bool:
    sensors = session.config.sensors
    return session.sets.geometry is not None or sensors.file is not None
