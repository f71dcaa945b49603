import shutil
from pathlib import Path

import pytest

import slurm as real

SLOW = """
import os, time
import numpy as np

class Slow:
    parameters, size = {"a": (1, 2)}, 40

    def solve(self, theta):
        time.sleep(float(os.environ.get("SOLVE_SECONDS", 0)))
        return np.exp(-theta[0] * np.arange(40) / 10)
"""


@pytest.fixture
def slow(command):
    """The settings of a study whose solves take as long as the variable SOLVE_SECONDS says."""
    Path("slow.py").write_text(SLOW)
    return (
        "task=widths",
        "problem=python",
        "problem.factory=slow.py:Slow",
        "test.size=0",
        "basis.size=5",
        "export.figures=false",
    )


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    SqlAlchemyStore(f"sqlite:///{path}", path.parent.as_uri()).engine.dispose()
    return path


@pytest.fixture
def database(command, empty_database):
    """Spares a test the seconds that MLflow takes to create its database."""
    (command.folder / "romkit-work").mkdir()
    return shutil.copy(empty_database, command.folder / "romkit-work")


@pytest.fixture
def slurm(tmp_path_factory):
    if not real.is_possible():
        pytest.skip(real.NEEDS)
    with real.running_slurm(tmp_path_factory.mktemp("slurm"), cores=6) as started:
        yield started
