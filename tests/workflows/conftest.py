from pathlib import Path

import pytest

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
