"""Bases that runs keep and share, the deleting of them, and whole runs by slices."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import romkit
from romkit.storage.scratch import stamp

SMALL = ("problem.resolution=12", "train.size=40", "test.size=8", "basis.size=6")
STORES = Path("romkit-work/stores")


def reused(record):
    values = record["values"]
    return {key.partition("/")[0] for key in values if key.endswith("/reused") and values[key] == 1}


def assert_same_curves(found, expected, atol=1e-10):
    assert found["curves"].keys() == expected["curves"].keys()
    for name, curve in expected["curves"].items():
        np.testing.assert_allclose(found["curves"][name]["value"], curve["value"], 1e-7, atol)


def test_a_second_task_and_a_sweep_over_sensors_compute_no_basis(command, monkeypatch):
    first = command("task=widths", *SMALL)
    for method in ("pod", "greedy"):
        monkeypatch.setattr(romkit, method, None)
    second = command("task=widths", *SMALL)
    assert (reused(first), reused(second)) == (set(), {"pod", "greedy"})
    assert second["curves"] == first["curves"]
    assert command.status("-m", "task=pbdw", "sensors.count=9,16", *SMALL) == 0, command.errors
    assert reused(command("task=reduce", *SMALL)) == {"pod"}


@pytest.mark.parametrize(
    "change",
    [
        "basis.size=5",
        "basis.tolerance=0.1",
        "basis.centre=true",
        "basis.oversampling=3",
        "basis.keep=false",
        "product=l2",
        "train.size=41",
        "seed=1",
    ],
)
def test_what_decides_a_basis_decides_its_fingerprint(command, change):
    settings = ["task=widths", "basis.methods=[pod]", *SMALL]
    command(*settings)
    assert not reused(command(*settings, change))


def test_other_weights_or_a_store_that_came_out_otherwise_get_a_new_basis(command):
    random = np.random.default_rng(0)
    np.savez("flow.npz", p=random.normal(size=(20, 9)), v=random.normal(size=(20, 7)))
    data = ["task=widths", "problem=data", "problem.snapshots=flow.npz", "problem.field=[p,v]"]
    command(*data, "basis.size=3")
    assert not reused(command(*data, "basis.size=3", "problem.weights={p: 9, v: 1}"))

    Path("solver.py").write_text(
        "import numpy as np\n"
        "class Solver:\n"
        "    parameters, size = {'a': (1, 2)}, 20\n"
        "    def solve(self, theta):\n"
        "        return float(open('unlisted').read()) * np.sin(theta[0] * np.arange(20))\n"
    )
    solver = ["task=widths", "problem=python", "problem.factory=solver.py:Solver", *SMALL[1:]]
    sigmas = []
    for scale in ("1", "2"):
        Path("unlisted").write_text(scale)
        record = command(*solver)
        sigmas.append(record["curves"]["pod/sigma"]["value"][0])
        shutil.rmtree(record["stores"]["train"])
    assert sigmas[1] == pytest.approx(2 * sigmas[0])


def test_fields_with_other_ranges_get_a_new_basis(command):
    np.save("a.npy", np.diag(np.arange(1.0, 9)))
    np.save("b.npy", np.eye(8))
    np.save("f.npy", np.ones(8))
    terms = "[{file:a.npy,coefficient:k},{file:b.npy,coefficient:1}]"
    settings = ["task=widths", "problem=matrices", f"problem.operator={terms}", *SMALL[1:]]
    settings += ["problem.load=[{file:f.npy,coefficient:1}]", "problem.parameters={k:[1,9]}"]
    settings += ["problem.weights={T:1,c:1e6}"]
    command(*settings, "problem.fields={T:[0,6],c:[6,8]}")
    assert not reused(command(*settings, "problem.fields={T:[0,3],c:[3,8]}"))


def test_a_damaged_tile_is_reported_and_its_basis_computed_again(command):
    settings = ["task=widths", "basis.methods=[pod]", "basis.slices=2", *SMALL]
    expected = command(*settings)
    with next(STORES.glob("bases/**/c.0.1")).open("r+b") as tile:
        tile.write(b"12345678")
    lines = command("task=status", "verify=true")["summary"]
    assert [line.rpartition(" ")[2] for name, line in lines.items() if "bases/" in name] == [
        "damaged"
    ]
    assert command(*settings)["curves"] == expected["curves"]


def test_the_weak_greedy_is_kept_and_notes_are_said_again(command):
    settings = ["task=reduce", "basis.method=weak_greedy", *SMALL, "basis.tolerance=1e-12"]
    first, second = command(*settings), command(*settings)
    assert (reused(second), second["values"]["train/solved"]) == ({"weak_greedy"}, 0)
    assert second["curves"] == first["curves"]
    assert any("before the tolerance" in note for note in first["notes"])
    assert second["notes"] == first["notes"]
    assert not reused(command(*settings, "product=h1_semi"))


def test_a_damaged_or_unfinished_basis_is_computed_again(command):
    settings = ["task=widths", "basis.methods=[pod]", *SMALL]
    expected = command(*settings)
    for file in ("basis/training/basis/c/0/0", "zarr.json"):
        (kept,) = (STORES / "bases").iterdir()
        (kept / file).write_bytes(b"0" * (kept / file).stat().st_size)
        record = command(*settings)
        assert not reused(record)
        assert record["curves"] == expected["curves"]


def test_status_lists_them_and_delete_takes_only_what_is_named(command):
    stores = command("task=widths", *SMALL)["stores"]
    left = STORES / "scratch" / stamp().replace(f"-p{os.getpid()}-", "-p99999999-")
    busy, own = STORES / "scratch" / stamp(), STORES / "mine.zarr"
    for folder in (left, busy, own, STORES / "bases" / "mine"):
        folder.mkdir(parents=True)
        (folder / "file").write_text("kept")
    command.status("task=status")
    record = json.loads((command.output / "results.json").read_text())
    names = [name for name in record["summary"] if name.startswith("bases/")]
    assert record["values"]["bases/count"] == len(names) == 2
    assert "n = 6" in record["summary"][names[0]]
    assert record["summary"][f"scratch/{left.name}"].endswith("left over")

    assert "needs delete=" in command.refuses("task=delete")
    assert "its own" in command.refuses("task=delete", "delete=[bases,mine.zarr]")
    assert "still going on" in command.refuses("task=delete", f"delete=scratch/{busy.name}")
    (STORES / "link.zarr").symlink_to(stores["test"])
    (STORES / "scratch/run-20261220-1-20261221").mkdir()
    for name in ("..", "bases/mine", "'*'", "link.zarr", "scratch/run-20261220-1-20261221"):
        assert "'bases'" not in command.refuses("task=delete", f"delete={name}")
    assert all((STORES / name).exists() for name in names)

    assert command("task=delete", f"delete=[{names[0]},leftovers]")["values"]["deleted/count"] == 2
    assert [path.exists() for path in (STORES / names[0], left, busy)] == [False, False, True]
    command("task=delete", f"delete={Path(stores['train']).name}")
    assert os.listdir(STORES / "bases") == ["mine"]
    assert [Path(stores[role]).exists() for role in ("train", "test")] == [False, True]
    assert (own / "file").exists()


@pytest.mark.parametrize("task", ["study", "reduce", "sensors", "nonlinear"])
def test_each_task_gives_the_same_by_slices(command, task):
    settings = [f"task={task}", *SMALL, "basis.centre=true", "basis.keep=false"]
    settings += {"nonlinear": ["nonlinear.methods=[quadratic]", "nonlinear.sizes=[2]"]}.get(
        task, []
    )
    settings += ["sensors.count=9", "placement.candidates=60"]
    found = command(*settings, "basis.slices=3")
    assert found["values"]["basis/slices"] == 3
    assert_same_curves(found, command(*settings))


def test_fields_with_gaps_by_slices_from_import_to_predictions(command, monkeypatch):
    x, rates = np.linspace(0, 1, 120), np.random.default_rng(0).uniform(1, 3, (30, 1))
    pressure = 1e5 + np.exp(-rates * x)
    pressure[:, 40:70] = np.nan
    np.savez("flow.npz", p=pressure.reshape(30, 10, 12), v=np.sin(3 * rates * x))
    np.savetxt("rates.csv", rates, header="k", comments="")
    np.save("sensors.npy", np.eye(240)[[5, 100, 130, 170, 200, 230]])
    np.savetxt(
        "readings.csv",
        np.hstack([pressure[:, [5, 100]], np.sin(3 * rates * x[[10, 50, 80, 110]])]),
        delimiter=",",
    )
    data = ["problem=data", "problem.snapshots=flow.npz", "problem.field=[p,v]", "basis.size=4"]
    data += ["problem.parameters=rates.csv", "basis.centre=true"]
    sensors = ["sensors=matrix", "sensors.file=sensors.npy"]

    def outcome(*more):
        study, folder = command(*data, *sensors, *more), command.output
        model = command("task=reduce", *data, *more)["model"]
        queries = [("estimate", study["model"], "readings.csv"), ("predict", model, "rates.csv")]
        stores = [
            romkit.open_store(
                command(f"task={task}", f"model={path}", f"input={table}")["stores"]["fields"]
            )
            for task, path, table in queries
        ]
        arrays = [np.load(folder / f"{name}.npy") for name in ("pod_modes", "mean")]
        return study, [
            *arrays,
            np.load(command.output / "predictions.npy"),
            *map(np.asarray, stores),
        ]

    expected = outcome("basis.keep=false")
    monkeypatch.setattr("romkit.storage.archive.LARGE", 1)
    monkeypatch.setattr("romkit.workflows.tasks.canvas._HELD_WHOLE", 1)
    monkeypatch.setattr("romkit.sweeps.decoding._AT_ONCE", 7)
    monkeypatch.setattr(romkit, "sweep", None)
    found = outcome("basis.slices=4", "export.figures=true")
    assert_same_curves(found[0], expected[0], atol=1e-7)
    for ours, theirs in zip(found[1], expected[1], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


def test_a_thinned_picture_shows_each_value_at_its_node(command, monkeypatch):
    drawn = {}
    monkeypatch.setattr("romkit.workflows.tasks.canvas._HELD_WHOLE", 1)
    monkeypatch.setattr("romkit.space.thinning.MOST_NODES", 60)
    monkeypatch.setattr(
        "romkit.workflows.output.figures.draw",
        lambda plot, path: (drawn.update({path.stem: plot}), path.touch()),
    )
    record = command("task=snapshots", *SMALL, "basis.slices=3", "export.figures=true")
    train, plot = romkit.open_store(record["stores"]["train"]), drawn["snapshots"]
    assert 30 < len(plot.geometry.nodes) <= 60
    expected = train.geometry.evaluation(plot.geometry.nodes) @ train[1]
    np.testing.assert_allclose(
        plot.geometry.on_nodes(plot.panels["snapshot 1"])[:, 0], expected, atol=1e-14
    )
