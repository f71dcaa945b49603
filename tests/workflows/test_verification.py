"""What task=reduce finds out about a model with no bound, and who is told."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import romkit
from romkit.workflows.pyfunc import _Loaded


def matrices(is_stable):
    """A has the eigenvalues 3 and −1. Unless it is stable, vᵀAv is nearly zero for the one mode v."""
    random = np.random.default_rng(0)
    change = random.normal(size=(12, 12)) / 2000
    np.save("A.npy", np.kron(np.eye(6), [[1, 2], [2, 1]]))
    np.save("B.npy", change + change.T)
    np.save("f.npy", np.tile(3**0.5 + np.array([1, -1]) * (not is_stable), 6))
    return (
        *("task=reduce", "problem=matrices", "basis.size=1", "train.size=12", "test.size=4"),
        "problem.parameters={a: [-1, 1]}",
        "problem.operator=[{file: A.npy}, {file: B.npy, coefficient: a}]",
        "problem.load=[{file: f.npy}]",
    )


def test_the_extremes_are_solved_once_and_their_errors_are_in_the_summary(command):
    settings = matrices(is_stable=True)
    record = command(*settings)
    table, model = pd.read_csv(command.output / "extremes.csv"), romkit.load(command.output)
    matrix = np.load("A.npy") + table["a"].to_numpy()[:, None, None] * np.load("B.npy")
    misses = model.predict(table[["a"]]) - np.linalg.solve(matrix, np.load("f.npy"))
    assert table["error"].tolist() == pytest.approx(np.linalg.norm(misses, axis=1))
    assert {-1, 1} <= set(table["a"])
    assert record["values"]["extremes/error"] == pytest.approx(table["error"].max())
    assert f"{table['error'].max():.2e}" in record["summary"]["error at the extremes"]
    assert (record["values"]["extremes/solved"], record["values"]["galerkin/unreliable"]) == (4, 0)
    assert "WARNING" not in record["summary"]

    saved = yaml.safe_load((command.output / "config.yaml").read_text())
    del saved["extremes"], saved["output"]
    Path("older.yaml").write_text(yaml.safe_dump(saved))
    again = command("--config", "older.yaml")["values"]
    assert (again["extremes/solved"], again["extremes/reused"]) == (0, 4)
    assert "extremes" not in command(*settings, "extremes=0")["stores"]


def test_a_model_with_a_bound_needs_no_more_solves(command):
    record = command("task=reduce", "problem.resolution=4", "train.size=8", "test.size=2")
    assert "extremes" not in record["stores"]


def test_a_poor_model_says_so_first_and_in_every_prediction(command, caplog):
    record = command(*matrices(is_stable=False))
    folder, first = command.output, next(iter(record["summary"].items()))
    assert first == ("WARNING", romkit.load(folder).warning)
    assert "far worse than its basis" in first[1]

    Path("in.csv").write_text("a\n0.1\n0.2\n")
    record = command("task=predict", f"model={folder}", "input=in.csv")
    assert next(iter(record["summary"].items())) == first
    assert record["notes"][0] == first[1]
    assert pd.read_csv(command.output / "table.csv")["unreliable"].tolist() == [1, 1]

    caplog.clear()
    with caplog.at_level(logging.WARNING):
        _Loaded(romkit.load(folder)).predict([{"a": 0.1}])
    assert caplog.messages == [first[1]]


def test_a_model_with_no_bound_notes_that_it_runs_past_its_trained_time(command):
    settings = matrices(is_stable=True)
    np.save("M.npy", np.eye(12))
    command(*settings, "problem.mass=[{file: M.npy}]", "problem.time={end: 1, steps: 4}")
    folder = command.output
    Path("in.csv").write_text("a\n0.1\n")
    for end in (1, 2):
        notes = command("task=predict", f"model={folder}", "input=in.csv", f"until={end}")["notes"]
        assert any("its times end at 1." in each for each in notes) == (end > 1)
