"""Fill the train and test stores."""

from ..session import Session
from . import pictures


def check(session: Session) -> None:
    session.check_snapshots()


def run(session: Session) -> None:
    train = session.sets.train
    session.export("snapshots", train, train.take(session.exported(len(train))))
    if session.config.task.name == "snapshots":
        pictures.snapshots(session)
