"""Fill the train and test stores."""

from .. import pictures
from ..session import Session


def check(session: Session) -> None:
    session.check_snapshots()


def run(session: Session, checked: None = None) -> None:
    session.export("snapshots", session.train)
    _ = session.test
    if session.config.task.name == "snapshots":
        pictures.snapshots(session)
