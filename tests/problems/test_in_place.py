"""Solvers that step one array in place."""

import numpy as np
import pytest

import romkit

SOURCE = """
import array, collections
import numpy as np
import pandas as pd

class Decay:
    parameters, times, size = {{"rate": (0.2, 0.8)}}, [1, 2, 3, 4, 5, 6, 7, 8], 4

    def solve(self, theta):
        u, pair, rows = np.ones(4), np.ones((2, 4)), np.ones((8, 4))
        plain, packed = [1.0] * 4, array.array("d", u)

        def steps():
            for step in range(8):
                u[:] *= theta[0]
                pair[step % 2] = rows[step] = plain[:] = u
                packed[:] = array.array("d", u)
                yield step

        return {result}
"""

FIREDRAKE = """
from firedrake import *

class Decay:
    parameters, times = {{"rate": (0.2, 0.8)}}, [1, 2, 3]

    def __init__(self):
        V = FunctionSpace(UnitIntervalMesh(1), "CG", 1)
        self.space = V * V

    def solve(self, theta):
        w = Function(self.space)

        def steps():
            for step in self.times:
                for part in w.subfunctions:
                    part.dat.data[:] = theta[0] ** step
                yield step

        return {result}
"""


def solver(folder, result, source=SOURCE):
    (folder / "decay.py").write_text(source.format(result=result))
    return romkit.python_problem(f"{folder}/decay.py:Decay")


@pytest.mark.parametrize(
    "result",
    [
        "[u for _ in steps()]",
        "tuple(u[:] for _ in steps())",
        "[u.reshape(2, 2) for _ in steps()]",
        "collections.deque(u for _ in steps())",
        "iter([u for _ in steps()])",
        "[pair[k % 2] for k in steps()]",
        "[(u[:2].copy(), u[2:]) for _ in steps()]",
        "[plain for _ in steps()]",
        "[packed for _ in steps()]",
        "[pd.Series(u, copy=False) for _ in steps()]",
    ],
)
def test_a_list_of_overwritten_states_is_refused(tmp_path, result):
    with pytest.raises(romkit.SolveError, match="in place"):
        solver(tmp_path, result).solve([0.5])


@pytest.mark.parametrize(
    "result",
    [
        "(u for _ in steps())",
        "((u[:2], u[2:]) for _ in steps())",
        "map(lambda _: plain, steps())",
        "[u.copy() for _ in steps()]",
        "[rows[k] for k in steps()]",
        "[list(u) for _ in steps()]",
        "[pd.Series(u.copy()) for _ in steps()]",
        "[array.array('d', u) for _ in steps()]",
    ],
)
def test_copied_and_yielded_states_are_kept(tmp_path, result, caplog):
    found = solver(tmp_path, result).snapshots([[0.5], [0.25]])
    assert found.take() == pytest.approx(
        np.outer(found.parameters[:, 0] ** found.instants, [1] * 4)
    )
    assert not caplog.records


@pytest.mark.parametrize("last", [2, 4])
def test_a_run_that_ends_early_may_repeat_its_last_state(tmp_path, last):
    result = f"(done := [u.copy() for _ in steps()][:{last}]) + done[-1:] * {8 - last}"
    problem = solver(tmp_path, result)
    assert problem.solve([0.5])[:, 0] == pytest.approx(0.5 ** np.minimum(problem.times, last))


def test_a_run_at_rest_may_list_one_array_of_zeros(tmp_path):
    assert solver(tmp_path, "[np.zeros(4)] * 8").solve([0.5]).tolist() == [[0] * 4] * 8


def test_no_overwritten_state_is_stored(tmp_path):
    problem = solver(tmp_path, "[u for _ in steps()]")
    with pytest.raises(romkit.SolveError, match="in place"):
        romkit.sweep(problem, [[0.5], [0.25]], tmp_path / "stores")
    (store,) = (tmp_path / "stores").glob("*.zarr")
    with pytest.raises(romkit.RomkitError):
        romkit.open_store(store).take([0])


@pytest.mark.parametrize(
    "result", ["np.array([u for _ in steps()])", "[u.copy() if k < 2 else u for k in steps()]"]
)
def test_a_list_that_could_be_meant_so_gets_a_note(tmp_path, result, caplog):
    solver(tmp_path, result).snapshots([[0.5], [0.25]])
    assert "in place" in caplog.text


@pytest.mark.firedrake
def test_firedrake_functions(tmp_path):
    for each in ("w", "w.subfunctions", "Function(self.space, val=w.dat)"):
        with pytest.raises(romkit.SolveError, match="in place"):
            solver(tmp_path, f"[{each} for _ in steps()]", FIREDRAKE).solve([0.5])
    for result in ("(w for _ in steps())", "[w.copy(deepcopy=True) for _ in steps()]"):
        found = solver(tmp_path, result, FIREDRAKE).solve([0.5])
        assert found == pytest.approx(np.outer([0.5, 0.25, 0.125], [1] * 4))


def test_a_store_of_overwritten_states_gets_the_note_whenever_it_is_used(tmp_path, caplog):
    problem = solver(tmp_path, "np.array([u for _ in steps()])")
    for solved in (2, 0):
        caplog.clear()
        assert romkit.sweep(problem, [[0.5], [0.25]], tmp_path / "stores").solved == solved
        assert "in place" in caplog.text
