import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import romkit

SMALL = ("task=reduce", "problem.resolution=12", "train.size=60", "test.size=20")
TABLE = "case,theta4,theta3,theta2,theta1\n=1+1,1,1,3,2\nfar,1,1,1,50\nsingular,0,0,0,0\n"


def rows_of(command):
    with (command.output / "table.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def model(command):
    Path("in.csv").write_text(TABLE)
    return Path(shutil.move(command(*SMALL)["model"], "moved.zarr"))


def test_predictions_with_bounds_outputs_and_flags(command, model):
    record = command("task=predict", f"model={model}", "input=in.csv")
    problem = romkit.thermal_block(resolution=12, backend="skfem")
    exact, rows = problem.solve([2, 3, 1, 1]), rows_of(command)
    field = zarr.open_group(record["stores"]["fields"], mode="r")["snapshots"][0]
    assert np.abs(field - exact).max() < 1e-11
    assert float(rows[0]["mean"]) == pytest.approx(problem.load.terms[0] @ exact)
    assert float(rows[0]["bound"]) < 1e-9
    assert [(row["case"], row["out_of_range"]) for row in rows[:2]] == [
        ("'=1+1", "False"),
        ("far", "True"),
    ]
    assert any("(3) have no solution" in note for note in record["notes"])
    assert (command.output / "predictions.pvd").exists()


def test_rows_with_no_solution_at_all_still_get_their_table(command, model):
    Path("in.csv").write_text("0,0,0,0\n")
    assert not command("task=predict", f"model={model}", "input=in.csv")["stores"]
    assert len(rows_of(command)) == 1


def test_many_rows_without_fields_go_to_the_workers(command, model):
    thetas = np.random.default_rng(0).uniform(1, 10, (70_000, 4))
    np.save("in.npy", thetas)
    record = command(
        "task=predict", f"model={model}", "input=in.npy", "fields=false", "cluster=local"
    )
    assert "Workers:" in command.printed
    assert not record["stores"]
    assert float(rows_of(command)[-1]["mean"]) == pytest.approx(
        romkit.load(model).evaluate(thetas[-1]).outputs[0, 0]
    )


def test_a_model_stands_alone(command, model):
    expected = romkit.load(model).predict([2, 3, 1, 1])
    shutil.rmtree("romkit-work")
    code = f"import romkit, sys; m = romkit.load('{model}')"
    code += "; print(m.predict([2, 3, 1, 1]).tolist()); print(*sys.modules)"
    values, modules = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert json.loads(values) == expected.tolist()
    assert not {"firedrake", "skfem", "dask", "mlflow"} & set(modules.split())


def test_bad_models_and_tables(command, model):
    def refusal(model=model, table="in.csv"):
        return command.refuses("task=predict", f"model={model}", f"input={table}")

    Path("short.csv").write_text("theta1,theta2,theta4\n1,2,3\n")
    assert "no column 'theta3'" in refusal(table="short.csv")
    assert "where a table is needed" in refusal(table=model)
    assert "is not a romkit model" in refusal(model="in.csv")
    assert "is a store" in refusal(model=next(Path("romkit-work/stores").glob("*.zarr")))
    romkit.pod(np.eye(3), 2).save("basis.zarr")
    assert "is only a basis" in refusal(model="basis.zarr")
    chunk = model / "model/modes/c/0/0"
    chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    assert "'model/modes' fails its checksum" in refusal()
    chunk.unlink()
    assert "'model/modes' is missing" in refusal()
    metadata = model / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"theta1"', '"theta2"'))
    assert "zarr.json fails its checksum" in refusal()
    metadata.write_text(metadata.read_text().replace('"format": 1', '"format": 2'))
    assert "has format 2" in refusal()


def test_mlflow_loads_it_as_a_pyfunc_model(command, database, monkeypatch):
    import mlflow
    import pandas

    record = command(*SMALL, "tracking.enabled=true", "basis.method=weak_greedy")
    assert record["values"]["train/solved"] == record["values"]["galerkin/size"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{database}")
    loaded = mlflow.pyfunc.load_model(f"runs:/{record['run_id']}/model")
    table = pandas.DataFrame({"theta4": [1.0], "theta3": [1.0], "theta2": [3.0], "theta1": [2.0]})
    assert np.array_equal(
        loaded.predict(table), romkit.load(record["model"]).predict([[2, 3, 1, 1]])
    )


@pytest.mark.parametrize(
    "settings",
    [("problem=inclusion",), ("problem=heat", "problem.steps=4", "basis.method=weak_greedy")],
)
def test_interpolated_and_time_dependent_models(command, settings):
    record = command(*settings, *SMALL, "export.figures=true")
    errors = record["curves"]["galerkin/test/worst"]["value"]
    assert errors[-1] < errors[0] / 50
    assert ("eim/error" in record["values"]) == ("inclusion" in settings[0])
    np.save("in.npy", romkit.load(record["model"]).parameters.sample(2))
    fields = command("task=predict", f"model={record['model']}", "input=in.npy")["stores"]["fields"]
    assert len(romkit.open_store(fields)) == (8 if "heat" in settings[0] else 2)


def test_data_gets_a_regression_with_an_honest_cross_validation(command):
    thetas, x = np.random.default_rng(0).uniform(1, 2, (300, 2)), np.linspace(0, 1, 50)
    np.save("u.npy", np.sin(thetas[:, :1] * x) / thetas[:, 1:])
    np.savetxt("p.csv", thetas, delimiter=",", header="a,b", comments="")
    data = "task=reduce", "problem=data", "problem.snapshots=u.npy", "basis.size=5"
    assert "give problem.parameters" in command.refuses(*data)
    assert "needs affine operators" in command.refuses(*data, "basis.method=weak_greedy")
    record = command(*data, "problem.parameters=p.csv")
    cv, test = (
        record["curves"][f"regression/{name}/average"]["value"][-1] for name in ("cv", "test")
    )
    assert 0.2 < cv / test < 10
    assert (
        np.abs(romkit.load(record["model"]).predict([1.5, 1.2]) - np.sin(1.5 * x) / 1.2).max()
        < 1e-4
    )


def test_widths_draws_all_three(command):
    curves = command(
        *SMALL, "task=widths", "basis.methods=[pod,greedy,weak_greedy]", "basis.size=15"
    )["curves"]
    assert (
        curves["weak_greedy/train/worst"]["value"][-1]
        < 10 * curves["greedy/train/worst"]["value"][-1]
    )


def test_predict_estimates_each_rows_error_and_flags_those_far_from_the_samples(command):
    steps, x = np.linspace(1, 2, 12), np.linspace(0, 1, 50)
    thetas = np.array([*([a, 1.5] for a in steps), *([1.5, b] for b in steps)])
    np.save("u.npy", np.sin(thetas[:, :1] * x) / thetas[:, 1:])
    np.savetxt("p.csv", thetas, delimiter=",", header="a,b", comments="")
    data = "problem=data", "problem.snapshots=u.npy", "problem.parameters=p.csv", "test.size=0"
    built = command("task=reduce", *data, "basis.size=5")
    assert built["values"]["regression/covered"] < 0.2
    assert "The samples cover only" in str(built["notes"])
    Path("in.csv").write_text("a,b\n1.33,1.5\n1.9,1.1\n")
    record = command("task=predict", f"model={built['model']}", "input=in.csv")
    near, far = rows_of(command)
    assert (near["far_from_samples"], far["far_from_samples"]) == ("False", "True")
    assert 100 * float(near["error_estimate"]) < float(far["error_estimate"])
    assert "1 of 2 rows (2) lie in the trained range but far" in str(record["notes"])
