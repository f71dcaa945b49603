"""Named fields and gaps through the command."""

import csv
from pathlib import Path

import numpy as np
import pytest

import romkit
from vtk_writers import read_vtu

EXAMPLES = Path(__file__).parents[2] / "examples"
DATA = (
    "problem=data",
    "problem.snapshots=a.npz",
    "problem.field=[p,U]",
    "problem.coordinates=a.npz:x",
)


@pytest.fixture
def states(command):
    x, a = np.linspace(0, 1, 21), np.random.default_rng(0).uniform(1, 3, (40, 1))
    fields = {"p": 1e5 + np.exp(-a * x), "U": np.stack([np.sin(a * x), 10 + np.cos(a * x)], axis=2)}
    np.savez("a.npz", x=x, **fields)
    return np.hstack([each.reshape(40, -1) for each in fields.values()])


def test_each_sensor_reads_its_own_field_and_component(command, states):
    Path("at.csv").write_text("x,field,component,name\n0.2,U,y,a\n0.2,p,,b\n0.5,,,c\n0.9,U,0,d\n")
    settings = "task=pbdw", *DATA, "sensors=point", "sensors.file=at.csv", "basis.size=3"
    record = command(*settings, "sensors.field=U", "sensors.component=1", "basis.centre=true")
    estimator, entries = romkit.load(record["model"]), [21 + 9, 4, 21 + 21, 21 + 36]
    assert estimator.names == ("a", "b", "c", "d")
    assert estimator.estimate(states[0, entries])[entries] == pytest.approx(
        states[0, entries], abs=1e-7
    )
    for field in ("p", "U"):
        assert record["curves"][f"pbdw/test/fields/{field}/relative/average"]["value"][-1] < 0.02
    assert "Unknown field with a place: 'u'" in command.refuses(*settings, "sensors.field=u")
    Path("at.csv").write_text("x,component\n0.2,1\n")
    assert "component of the field p" in command.refuses(*settings)


def test_placed_sensors_keep_their_field_in_their_table(command, states):
    settings = *DATA, "sensors=point", "basis.size=3", "basis.centre=true"
    command("task=sensors", *settings, "sensors.count=4", "sensors.field=U", "sensors.component=1")
    with (command.output / "sensors.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {(row["field"], row["component"]) for row in rows} == {("U", "1")}
    record = command("task=pbdw", *settings, f"sensors.file={file.name}")
    entries = [21 + 2 * round(20 * float(row["x"])) + 1 for row in rows]
    assert romkit.load(record["model"]).estimate(states[0, entries]) == pytest.approx(
        states[0], abs=0.03
    )


def test_candidates_of_another_field_are_refused(command, states):
    Path("at.csv").write_text("x,field\n0.2,U\n0.5,U\n")
    settings = "task=sensors", *DATA, "sensors.count=1", "placement.candidates=at.csv"
    assert "Set sensors.field" in command.refuses(*settings)


def test_weights_are_set_and_told(command, states):
    record = command("task=widths", *DATA, "basis.size=3", "problem.weights.p=4")
    assert record["values"]["weights/p"] == 4
    assert record["summary"]["read"] == "40 snapshots from a.npz: p (21 values), U (21 × 2 values)"


def test_gaps_come_back_in_arrays_and_pictures(command):
    random = np.random.default_rng(0)
    land = random.random((6, 8)) < 0.2
    np.save("a.npy", np.where(land, np.nan, random.random((10, 6, 8))))
    record = command(
        "problem=data", "problem.snapshots=a.npy", "basis.size=3", "export.figures=true"
    )
    for name in ("pod_modes", "snapshots"):
        assert np.array_equal(np.isnan(np.load(command.output / f"{name}.npy")[1]), land.ravel())
    assert any(f"{land.sum()} have no value" in note for note in record["notes"])
    np.save("m.npy", np.eye(48)[~land.ravel()][:3])
    settings = (
        "task=pbdw",
        "problem=data",
        "problem.snapshots=a.npy",
        "sensors=matrix",
        "sensors.file=m.npy",
    )
    assert romkit.load(command(*settings)["model"]).estimate([1, 2, 3])[:3] == pytest.approx(
        [1, 2, 3]
    )
    np.save("m.npy", np.ones((1, 48)))
    assert "reads a gap" in command.refuses(*settings)
    np.save("b.npy", np.where(land[::-1], np.nan, random.random((2, 6, 8))))
    assert "other gaps" in command.refuses(
        "problem=data", "problem.snapshots=a.npy", "problem.test_snapshots=b.npy"
    )


def test_a_name_that_yaml_would_rewrite_is_refused(command):
    np.savez("a.npz", **{"0.10": np.eye(5), "0.1": 2 * np.eye(5), "1e3": np.eye(5)})
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/a.yaml").write_text("defaults: [data]\nsnapshots: a.npz\nfield: 0.10\n")
    assert "quotes" in command.refuses("--config-dir=conf", "problem=a")
    record = command(
        "--config-dir=conf", "problem=a", "task=snapshots", "problem.field=[0.10, 1e3]"
    )
    assert "0.10 (5 values), 1e3 (5 values)" in record["summary"]["read"]


def test_a_small_field_of_a_solver_is_noted_and_can_be_balanced(command):
    Path("s.py").write_text(
        "import numpy as np\n"
        "class Solver:\n"
        "    parameters, size = {'a': (1, 3), 'b': (1, 3)}, 40\n"
        "    fields = {'big': (0, 20), 'small': (20, 40)}\n"
        "    def solve(self, theta):\n"
        "        x = np.linspace(0, 1, 20)\n"
        "        return np.r_[1e6 * np.exp(-theta[0] * x), np.sin(theta[1] * x)]\n"
    )
    settings = (
        "task=widths",
        "problem=python",
        "problem.factory=s.py:Solver",
        "basis.size=4",
        "train.size=30",
    )
    plain, balanced = command(*settings), command(*settings, "problem.weights=balanced")
    errors = [
        each["curves"]["pod/test/fields/small/relative/average"]["value"][-1]
        for each in (plain, balanced)
    ]
    assert errors[1] < errors[0] / 5
    assert ["problem.weights=balanced" in str(each["notes"]) for each in (plain, balanced)] == [
        True,
        False,
    ]
    assert balanced["values"]["train/solved"] == 0


@pytest.mark.firedrake
def test_the_cavitys_pressure_is_recovered_from_velocity_sensors(command):
    sizes = "problem.arguments.resolution=8", "train.size=40", "test.size=8", "basis.size=12"
    sensors = "sensors=point", f"sensors.file={EXAMPLES / 'cavity_sensors.csv'}"
    record = command(
        f"--config-dir={EXAMPLES}", "problem=cavity", *sizes, *sensors, "export.figures=true"
    )
    for field in ("velocity", "pressure"):
        assert min(record["curves"][f"pbdw/test/fields/{field}/relative/average"]["value"]) < 0.02
    grid, on_points, _ = read_vtu(command.output / "snapshots/snapshots_0.vtu")
    assert (grid.GetNumberOfCells(), grid.GetNumberOfPoints()) == (128, 17**2)
    assert {name: each.shape for name, each in on_points.items()} == {
        "velocity": (289, 3),
        "pressure": (289,),
    }
    assert "pbdw_by_field.png" in record["files"]
