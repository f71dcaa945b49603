"""The tutorial's two experiments in one run."""

from ..session import Session
from . import pbdw, snapshots, widths


def check(session: Session) -> None:
    widths.check(session)
    pbdw.check(session)


def run(session: Session) -> None:
    snapshots.run(session)
    widths.run(session)
    pbdw.run(session)
