import csv

import numpy as np
import pytest

SMALL = ("problem.resolution=16", "train.size=60", "test.size=20", "basis.size=12")


def test_the_default_run_and_its_repeat(command):
    record = command.spawn()
    assert not command.errors
    assert "Dask dashboard: http://127.0.0.1" in command.printed
    assert sorted(path.name for path in command.folder.iterdir()) == ["out0", "romkit-work"]
    values, curves = record["values"], record["curves"]
    assert (values["train/solved"], values["test/solved"]) == (200, 100)
    assert 18 <= values["pbdw/best_n/worst"] < 25
    assert curves["pod/test/worst"]["value"][-1] < 1e-10
    with (command.output / "pod.csv").open() as file:
        sigma = [float(row["pod/sigma"]) for row in csv.DictReader(file)]
    assert sigma == curves["pod/sigma"]["value"]
    assert np.load(command.output / "pod_modes.npy").shape == (25, 2209)

    client = command.mlflow()
    run = client.get_run(record["run_id"])
    assert run.info.status == "FINISHED"
    assert run.data.params["train.size"] == "200"
    assert run.data.tags["backend"] in command.printed
    assert run.data.tags["train.fingerprint"][:16] in record["stores"]["train"]
    assert {name: run.data.metrics[name] for name in values} == values
    for name, curve in curves.items():
        history = sorted(
            (each.step, each.value) for each in client.get_metric_history(run.info.run_id, name)
        )
        assert history == list(zip(curve["n"], curve["value"], strict=True))
    logged = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert {"widths_worst.png", "widths_average.png", "pbdw_beta.png", "pbdw_fields.png"} <= logged

    again = command.spawn("task=snapshots", "tracking.enabled=false")["values"]
    assert (again["train/solved"], again["train/reused"], again["test/solved"]) == (0, 200, 0)


def test_results_do_not_depend_on_the_cluster(command):
    inline = command(*SMALL)["curves"]
    for workers in (1, 2):
        curves = command(
            *SMALL, "cluster=local", f"cluster.workers={workers}", f"workspace=w{workers}"
        )["curves"]
        assert curves.keys() == inline.keys()
        for name, curve in curves.items():
            assert np.allclose(curve["value"], inline[name]["value"], rtol=1e-8, atol=1e-14), name


@pytest.mark.parametrize(
    "settings",
    [
        ("problem=transport", "sensors=point", "test.size=0"),
        ("problem.blocks=[2,1,2]", "problem.resolution=6", "sensors=average", "sensors.count=8"),
        (
            "problem.blocks=[3,1]",
            "problem.degree=2",
            "problem.resolution=9",
            "basis.method=greedy",
            "product=l2",
        ),
    ],
)
def test_other_problems_and_sensors(command, settings):
    curves = command(*settings, "train.size=50", "basis.size=5", "export.figures=true")["curves"]
    errors = curves["pod/train/average"]["value"]
    assert errors[-1] < errors[0] / 2
    assert 0 < curves["pbdw/beta"]["value"][-1] <= 1


def test_tables_and_matrices_from_files(command):
    np.savetxt("thetas.txt", np.random.default_rng(0).uniform(1, 10, (7, 4)))
    np.save("sensors.npy", np.random.default_rng(0).normal(size=(4, 225)))
    record = command(
        *SMALL, "task=pbdw", "train.file=thetas.txt", "sensors=matrix", "sensors.file=sensors.npy"
    )
    assert record["values"]["train/solved"] == 7
    assert record["curves"]["pbdw/beta"]["n"] == [1, 2, 3, 4]
    assert any("truncated to 7 modes" in note for note in record["notes"])
    assert "n ≤ m" in command.printed
