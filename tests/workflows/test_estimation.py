import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import romkit

SMALL = ("problem.resolution=16", "train.size=100", "test.size=20")
THETAS = np.array([[2.0, 3, 4, 9], [5, 5, 2, 7], [8, 1.5, 3, 3]])


@pytest.fixture
def truth():
    problem = romkit.thermal_block(resolution=16, backend="skfem")
    states = problem.solve(THETAS)
    return states, romkit.Sensors.at(problem.geometry).read(states)


def write(readings, form="{!r}", names=tuple(f"s{i}" for i in range(1, 26))):
    cells = [
        ["" if value != value else form.format(value) for value in row] for row in readings.tolist()
    ]
    Path("r.csv").write_text(
        "\n".join(
            map(",".join, [["time", *names], *([f"10:0{i}", *row] for i, row in enumerate(cells))])
        )
    )


def estimate(command, model):
    record = command("task=estimate", f"model={model}", "input=r.csv")
    with (command.output / "table.csv").open() as file:
        return (
            record,
            list(csv.DictReader(file)),
            romkit.open_store(record["stores"]["fields"]).take(range(3)),
        )


def test_readings_become_fields_and_parameters(command, truth):
    states, readings = truth
    model = command("task=pbdw", *SMALL, "export.figures=true")["model"]
    shutil.rmtree("romkit-work")
    readings[1, 4] = np.nan
    readings[2, 0] *= 2
    write(readings[:, ::-1], names=[f"S{i}" for i in range(25, 0, -1)])
    record, rows, fields = estimate(command, model)
    assert np.abs(fields - states)[:2].max() < 1e-7
    assert [float(rows[1][f"theta{i}"]) for i in (1, 2, 3, 4)] == pytest.approx(THETAS[1], rel=1e-6)
    assert [(row["time"], row["sensors_down"], row["unexplained"]) for row in rows] == [
        ("10:00", "", "False"),
        ("10:01", "s5", "False"),
        ("10:02", "", "True"),
    ]
    assert any("sensors down (s5)" in note for note in record["notes"])
    assert (command.output / "estimates/estimates_2.vtu").exists()


@pytest.mark.parametrize("form", ["{:.4g}", "{:.7f}"])
def test_rounded_readings_are_not_taken_for_exact(command, truth, form):
    states, readings = truth
    write(readings, form)
    record, _, fields = estimate(command, command("task=pbdw", *SMALL)["model"])
    assert np.abs(fields - states).max() < 0.01 * states.max()
    assert record["values"]["estimate/unexplained"] == 0


def test_bad_readings_are_named(command, truth):
    readings, model = truth[1], command("task=pbdw", *SMALL)["model"]
    arguments = "task=estimate", f"model={model}", "input=r.csv"
    np.savetxt("r.csv", readings[:, :24])
    assert "24 columns of numbers, but 25" in command.refuses(*arguments)
    write(readings)
    Path("r.csv").write_text(
        Path("r.csv").read_text().replace(repr(readings[1, 2].item()), "fault")
    )
    assert "(row 2), column 's3': 'fault'" in command.refuses(*arguments)
    readings[0] = np.nan
    write(readings)
    assert "line 2 (row 1): every sensor is down" in command.refuses(*arguments)
    assert "use it with task=estimate" in command.refuses(*arguments, "task=predict")
    assert "one for each of the 25" in command.refuses("task=pbdw", "pbdw.noise=[1,2]")


@pytest.mark.parametrize("variant", ["affine", "piecewise"])
def test_noisy_variants_are_saved_and_used(command, truth, variant):
    record = command(
        "task=pbdw",
        *SMALL,
        "basis.size=8",
        f"pbdw.variant={variant}",
        "pbdw.noise=1e-6",
        "export.figures=true",
    )
    assert "pbdw/plain/worst" in record["curves"]
    assert (record["values"]["pbdw/cells"] > 1) == (variant == "piecewise")
    write(truth[1])
    assert np.abs(estimate(command, record["model"])[2] - truth[0]).max() < 0.1 * truth[0].max()


def test_placed_sensors_avoid_forbidden_regions_and_are_read_back(command):
    Path("fixed.csv").write_text("name,x,y\n=1+1,0.1,0.1\n")
    forbidden = "placement.forbidden=[{low:[0.4,0],high:[0.6,1]},{centre:[1,1],radius:0.4}]"
    settings = *SMALL, "basis.size=5"
    placed = command(
        "task=sensors",
        *settings,
        "sensors.count=12",
        "placement.fixed=fixed.csv",
        forbidden,
        "export.figures=true",
    )
    file = command.output / "sensors.csv"
    x, y = romkit.read_table(file, ["x", "y"]).values.T
    assert ((np.abs(x - 0.5) > 0.1) & (np.hypot(x - 1, y - 1) > 0.4)).all()
    used = command("task=pbdw", *settings, f"sensors.file={file}")
    assert used["curves"]["pbdw/beta"]["value"][-1] == pytest.approx(
        placed["curves"]["placement/beta"]["value"][-1]
    )
    assert romkit.load(used["model"]).names[0] == "=1+1"
    command("task=pbdw", *settings, f"sensors.file={file}", "sensors=point")
    assert "lists gaussian sensors, but they are built as point" in command.printed


@pytest.mark.parametrize("wild", [-9999, 9.9e37])
def test_one_wild_reading_spoils_only_its_row(command, truth, wild):
    readings, model = truth[1], command("task=pbdw", *SMALL)["model"]
    write(readings, "{:.6g}")
    clean = estimate(command, model)[2]
    readings[2, 3] = wild
    write(readings, "{:.6g}")
    _, rows, fields = estimate(command, model)
    assert np.array_equal(fields[:2], clean[:2])
    assert [row["unexplained"] for row in rows] == ["False", "False", "True"]


def test_a_misfit_far_above_the_noise_is_flagged(command):
    problem = romkit.thermal_block(resolution=16, backend="skfem")
    exact = romkit.Sensors.at(problem.geometry, 9, "point").read(problem.solve(THETAS))
    readings = np.random.default_rng(0).normal(exact, 1e-5)
    readings[1, 2] *= 1.5
    readings[2] = 0
    write(readings, names=[f"s{i}" for i in range(1, 10)])
    built = command("task=pbdw", *SMALL, "sensors=point", "sensors.count=9", "pbdw.noise=1e-5")
    rows = estimate(command, built["model"])[1]
    assert [row["unexplained"] for row in rows] == ["False", "True", "True"]
