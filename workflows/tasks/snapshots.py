"""Fill the train and test stores."""

from romkit.snapshots.by_slices import states_at

from ..session import Session
from . import pictures


def check(session: Session) -> None:
    session.check_snapshots()


def run(session: Session) -> None:
    train = session.sets.train
    session.export(
        "snapshots", train, states_at(train, session.exported(len(train)), session.executor)
    )
    if session.config.task.name == "snapshots":
        pictures.snapshots(session)
