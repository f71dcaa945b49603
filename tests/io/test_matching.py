"""Each snapshot gets its own row of parameters. Here its values are its k."""

import numpy as np
import pandas
import pytest

import romkit


def save(path, k, steps=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, u=[k, k] if steps is None else np.full((steps, 2), k), t=np.arange(steps or 1))


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize(
    ("form", "title", "labels"),
    [
        ("{}/post/0/p.npz", "case", ["low", "mid", "high"]),
        ("{}_final.npz", "name", ["low", "mid", "high"]),
        ("{}/u.npz", "case", ["U2", "U1.5", "U1"]),
        ("run{}/sol_{}.npz", "run", [3, 1, 2]),
        ("Re{}.npz", "Re", [100, 400, 50]),
    ],
)
def test_a_column_tells_the_files(folder, imported, form, title, labels, as_file):
    for k, label in enumerate(labels, 1):
        save(folder / form.format(label, k), k)
    table = pandas.DataFrame({title: labels, "k": [1, 2, 3]})
    table.to_csv(folder.parent / "p.csv", index=False)
    train = imported(
        folder / "**/*.npz", field="u", parameters=folder.parent / "p.csv" if as_file else table
    )
    assert train.names == (("Re", "k") if title == "Re" else ("k",))
    assert np.array_equal(train.parameters[:, -1], train[:, 0])


@pytest.mark.parametrize(
    ("labels", "note"), [(list("abc"), "names none"), ([1, 2, 3], "other numbers")]
)
def test_labels_that_fit_no_file_are_noted(folder, imported, labels, note, caplog):
    for run in (1, 2, 5):
        save(folder / f"run{run}.npz", run)
    imported(folder, field="u", parameters={"case": labels, "k": [1, 2, 3]})
    assert note in caplog.text


@pytest.mark.parametrize("times", [None, (2, 3)])
@pytest.mark.parametrize("by", ["run", "step"])
def test_rows_of_runs_and_of_their_steps(folder, imported, by, times):
    lengths = {10: 4, 1: 2, 2: 3}
    for run, steps in lengths.items():
        save(folder / f"run{run}.npz", run, steps)
    rows = [(run, run, step) for run, steps in lengths.items() for step in range(steps)]
    table = pandas.DataFrame(rows, columns=["run", "k", "t"])
    table = table if by == "step" else table[["run", "k"]].drop_duplicates()
    train = imported(folder, field="u", layout="runs", parameters=table, times=times)
    assert train.names == ("k", "t")
    assert np.array_equal(train.parameters[:, 0], train[:, 0])
    assert train.parameters[:, 1].tolist() == ([2, 2, 3] if times else [0, 1, 0, 1, 2, 0, 1, 2, 3])


def test_a_folder_of_one_step_is_a_run_like_the_others(folder, imported):
    for run, steps in {1: 1, 2: 3}.items():
        for step in range(steps):
            save(folder / f"run{run}/s{step}.npz", run)
    train = imported(folder / "*", field="u", parameters={"run": [2, 1], "k": [2, 1]})
    assert train.parameters.tolist() == [[1, 0], [2, 0], [2, 1], [2, 2]]
    with pytest.raises(romkit.InputError, match=r"has 2 rows for .*run2, which gives 3"):
        imported(folder / "*", field="u", parameters={"run": [2, 2, 1], "k": [2, 2, 1]})
