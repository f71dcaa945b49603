"""Equations in time, nonlinear and mixed, through the command."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import romkit

EXAMPLES = Path(__file__).parents[2] / "examples"
WITH_NO_FINITE_ELEMENTS = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "skfem"]))
import numpy, romkit
model = romkit.load(sys.argv[1])
numpy.save("again.npy", model.predict(model.parameters.centre))
"""


@pytest.mark.parametrize(
    ("name", "setting", "gain"),
    [
        ("warming_sink", "problem.time.steps=6", 1000),
        ("exponential", "basis.method=weak_greedy", 100),
        ("exported_transient", "basis.method=weak_greedy", 100),
        pytest.param(
            "navier_stokes", "problem.arguments.resolution=6", 5, marks=pytest.mark.firedrake
        ),
        pytest.param(
            "constriction", "problem.arguments.resolution=3", 10, marks=pytest.mark.firedrake
        ),
    ],
)
def test_each_example_gives_a_model_that_needs_no_finite_elements(command, name, setting, gain):
    runpy.run_path(EXAMPLES / "export_matrices.py")
    sizes = ("train.size=24", "test.size=4", "basis.size=8")
    record = command(f"--config-dir={EXAMPLES}", f"problem={name}", "task=reduce", setting, *sizes)
    errors, values = record["curves"]["galerkin/test/worst"]["value"], record["values"]
    assert errors[-1] < errors[0 if errors[0] else 1] / gain  # one mode may have no solution
    assert values["galerkin/unconverged"] == 0
    assert (
        values["galerkin/certified"]
        or values["galerkin/points"] < values["galerkin/all_points"] / 2
    )

    subprocess.run(
        [sys.executable, "-c", WITH_NO_FINITE_ELEMENTS, command.output / "model.zarr"], check=True
    )
    model = romkit.load(command.output / "model.zarr")
    assert np.load("again.npy") == pytest.approx(model.predict(model.parameters.centre), abs=1e-12)


def test_the_weak_greedy_balances_named_fields_and_says_so(command):
    np.save("A.npy", np.diag([1.0, 2, 3, 4]))
    np.save("I.npy", np.eye(4))
    np.save("f.npy", [1, 1, 1e6, 1e6])
    record = command(
        *(
            "task=reduce",
            "basis.method=weak_greedy",
            "basis.size=3",
            "test.size=5",
            "problem=matrices",
        ),
        "problem.parameters={a: [1, 9]}",
        "problem.operator=[{file: A.npy}, {file: I.npy, coefficient: a}]",
        "problem.load=[{file: f.npy}]",
        "problem.fields={u: [0, 2], p: [2, 4]}",
        "problem.weights=balanced",
    )
    assert 1e11 < record["values"]["weights/u"] / record["values"]["weights/p"] < 1e12
    assert record["curves"]["galerkin/test/fields/u/relative/worst"]["value"][-1] < 1e-2


def test_outputs_come_as_series_with_bounds_and_run_on(command):
    runpy.run_path(EXAMPLES / "export_matrices.py")
    problem = (f"--config-dir={EXAMPLES}", "problem=exported_transient", "test.size=0")
    command(*problem, "task=reduce", "train.size=10", "basis.size=12")
    Path("in.csv").write_text("nu,c,omega\n0.3,1,2\n0.5,0,3\n")
    command("task=predict", f"model={command.output}", "input=in.csv", "until=5", "fields=false")
    series, table = (
        pd.read_csv(command.output / f"{name}.csv") for name in ("output_series", "table")
    )
    longer = ("problem.time.end=5", "problem.time.steps=100", "train.file=in.csv")
    store = command(*problem, "task=snapshots", *longer)["stores"]["train"]
    exact = romkit.open_store(store).take() @ np.load("exported/f.npy")
    assert series["t"].tolist() == pytest.approx([*np.linspace(0.05, 5, 100)] * 2)
    assert (abs(series["mean"] - exact) <= table["mean_bound"].to_numpy().repeat(100)).all()
    assert table["mean_bound"].max() < 1e-2


def test_a_newton_solve_that_diverges_is_a_recorded_failure_and_a_flagged_row(command):
    Path("in.csv").write_text("a,b\n" + "".join(f"{a},1\n" for a in (1, 2, 3, 4, 5, 6, 9)))
    bratu = (f"--config-dir={EXAMPLES}", "problem=exponential", "problem.source='a * exp(u)'")
    settings = ("task=reduce", "train.file=in.csv", "test.size=0", "basis.size=3")
    store = command(*bratu, *settings, "train.on_failure=skip")["stores"]["train"]
    ((failure,),) = (json.loads(each.read_text()) for each in Path(store).glob("failures/*.json"))
    assert failure["theta"] == [9, 1]
    assert "Newton's method does not converge" in failure["error"]
    record = command("task=predict", f"model={command.output}", "input=in.csv")
    assert record["values"]["predict/unconverged"] == 1
    assert pd.read_csv(command.output / "table.csv")["converged"].tolist() == [1] * 6 + [0]


@pytest.mark.parametrize(
    ("name", "setting", "words"),
    [
        ("exported_transient", "mass=[{file: small.npy}]", "has the size 3 × 3, but"),
        (
            "exported_transient",
            "fields={u: [0, 300], p: [250, 400]}",
            "cover the 400 unknowns once",
        ),
        ("exported", "load=[{file: exported/f.npy, coefficient: 'sin(t)'}]", "has `time`"),
        ("exponential", "dirichlet.edge=u", "u may stand only in"),
        ("warming_sink", "time.scheme=leapfrog", "bdf2"),
    ],
)
def test_mistakes_are_refused_with_their_cause(command, name, setting, words):
    runpy.run_path(EXAMPLES / "export_matrices.py")
    np.save("small.npy", np.eye(3))
    assert words in command.refuses(
        f"--config-dir={EXAMPLES}", f"problem={name}", f"problem.{setting}"
    )


def test_an_output_is_set_apart_from_another_column_of_its_name(command):
    """u′ = k from zero, and the output number j is j · u."""
    names, one = ["t", "row", "mean", "mean_bound"], np.eye(1)
    problem = romkit.matrix_problem(
        {"k": (1, 2)},
        [(1e-12, one)],
        [("k", np.ones(1))],
        outputs={name: np.full(1, at + 1.0) for at, name in enumerate(names)},
        mass=[(1, one)],
        time={"end": 1, "steps": 2},
    )
    romkit.galerkin(problem, romkit.pod(problem.snapshots([[1]]), 1)).save("model.zarr")
    Path("cases.csv").write_text("k\n2\n")
    command("task=predict", "model=model.zarr", "input=cases.csv")
    series, table = (
        pd.read_csv(command.output / f"{each}.csv") for each in ("output_series", "table")
    )
    assert series[["row", "t"]].to_numpy().tolist() == [[1, 0.5], [1, 1]]
    assert series[["t (output)", "row (output)"]].to_numpy() == pytest.approx(
        np.outer([1, 2], [1, 2])
    )
    assert table["mean_bound (output)"][0] == pytest.approx(8)
    assert table["mean_bound"][0] < 1
