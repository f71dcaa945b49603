"""No split leaves a part of a run on each side."""

from pathlib import Path

import numpy as np
import pytest

import romkit
from romkit.parametric.runs import folds, held_out, run_numbers, split, validation_folds

TABLE = np.array([(mu, t) for mu in np.linspace(1, 3, 8) for t in np.linspace(0, 1, 30)])


def field(rows):
    return np.exp(-rows[:, 1:]) * np.sin(3 * rows[:, :1] * np.linspace(0, 1, 60) + rows[:, 1:])


@pytest.mark.parametrize(
    ("names", "rows", "runs"),
    [
        (["Time [s]", "a"], [[0, 5], [1, 5], [0, 7], [0, 6], [2, 7]], [0, 0, 1, 2, 1]),
        (["t", "time"], [[5, 0], [5, 1], [6, 0], [7, 0]], [0, 0, 1, 2]),
        (["T", "a"], [[0, 5], [1, 5], [0, 7], [0, 6]], [0, 1, 2, 3]),
        (["a"], [[0.3], [2], [0.1 + 0.2], [5], [np.float32(0.3)]], [0, 1, 0, 2, 0]),
        (["a"], [[1e-9], [2e-9], [1e3], [2e-9]], [0, 1, 2, 1]),
        (["t"], [[0], [1], [0], [1], [0]], [0, 0, 1, 1, 2]),
        (["a", "t"], [[1, 0], [1, 1], [2, 0], [2, 1]], [0, 1, 2, 3]),
        ([], np.empty((3, 0)), [0, 1, 2]),
    ],
)
def test_runs_are_recognized(names, rows, runs):
    assert run_numbers(np.array(rows, dtype=float), names).tolist() == runs


@pytest.mark.parametrize("seed", range(5))
def test_every_split_keeps_runs_whole(seed):
    table = np.random.default_rng(seed).permutation(TABLE)[:150]
    runs = run_numbers(table, ["mu", "t"])
    parts = [*folds(runs, 5, seed), *validation_folds(table, ["mu", "t"], seed)]
    parts += [held_out(runs, 30, seed), np.isin(range(150), split(runs, seed)[1])]
    assert all(part.any() and not set(table[part, 0]) & set(table[~part, 0]) for part in parts)
    assert (sum(folds(runs, 5, seed)) == 1).all()


def test_distinct_rows_are_held_out_as_release_one_did_so_its_stores_are_reused():
    expected = np.random.default_rng(4).permutation(50)[:10]
    assert np.flatnonzero(held_out(np.arange(50), 10, seed=4)).tolist() == sorted(expected)


def test_imported_runs_report_the_error_of_a_new_run(command):
    np.save("u.npy", field(TABLE))
    np.savetxt("p.csv", TABLE, delimiter=",", header="mu,t", comments="")
    data = "task=reduce", "problem=data", "problem.snapshots=u.npy", "problem.parameters=p.csv"
    record = command(*data, "basis.size=12")
    train, test = (
        romkit.open_store(record["stores"][role]).parameters for role in ("train", "test")
    )
    assert (len(set(train[:, 0])), len(set(test[:, 0])), len(test)) == (6, 2, 60)
    assert record["summary"]["train runs"].startswith("6 runs of 30 instants")
    model = romkit.load(record["model"])
    new = model.parameters.sample(500)
    true = np.sqrt(((model.predict(new) - field(new)) ** 2).sum(axis=1).mean())
    assert true / 3 < record["curves"]["regression/cv/average"]["value"][-1] < 10 * true
    assert not record["notes"] or "runs" not in str(record["notes"])

    given = "problem.test_snapshots=u.npy", "problem.test_parameters=p.csv"
    assert "240 of the 240 rows of the test set belong" in str(command(*data, *given)["notes"])
    np.save("u.npy", field(TABLE[:60]))
    Path("p.csv").write_text("\n".join(Path("p.csv").read_text().splitlines()[:61]))
    assert "too few runs" in str(command(*data)["notes"])


@pytest.mark.parametrize("seed", range(5))
def test_folds_follow_the_rows_through_a_shuffle(seed):
    random = np.random.default_rng(seed)
    table = np.column_stack([random.random((12, 2)).repeat(3, axis=0), np.tile([1, 2, 3], 12)])
    order = random.permutation(len(table))
    moved = validation_folds(1e3 * table[order][:, [1, 0, 2]] + 273, ["b", "a", "t"])
    assert np.array_equal(np.array(validation_folds(table, ["a", "b", "t"]))[:, order], moved)
