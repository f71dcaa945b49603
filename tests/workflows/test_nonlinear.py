import numpy as np
import pytest

import romkit

METHODS = {"piecewise", "compressive", "quadratic", "registration", "wasserstein", "neural"}


def test_every_method_on_workers_with_its_model_read_by_predict(command):
    settings = "problem=transport", "problem.resolution=200", "basis.size=3", "export.figures=true"
    record = command("task=nonlinear", *settings, "cluster=local")
    assert record["models"].keys() == METHODS
    assert record["model"] in record["models"].values()
    np.save("in.npy", [0.3, 0.6])
    assert (
        command("task=predict", f"model={command.output}", "input=in.npy")["values"]["predict/rows"]
        == 2
    )
    for method, path in record["models"].items():
        for kind in ("test", "predict"):
            assert (
                record["curves"][f"{method}/{kind}/average"]["value"][-1]
                < record["curves"]["pod/test/average"]["value"][-1]
            )
        assert record["values"][f"{method}/stored_bytes"] > 0
        fields = command("task=predict", f"model={path}", "input=in.npy")["stores"]["fields"]
        assert np.allclose(romkit.open_store(fields).take([1]), romkit.load(path).predict([0.6]))


def test_methods_that_do_not_apply_are_left_out_or_refused(command):
    np.save("u.npy", np.random.default_rng(0).normal(size=(30, 12)))
    data = "task=nonlinear", "problem=data", "problem.snapshots=u.npy", "basis.size=2"
    record = command(*data, "export.figures=true")
    assert record["models"].keys() == {"compressive", "quadratic"}
    assert sum("left out" in note for note in record["notes"]) == 4
    assert "no coordinates" in command.refuses(*data, "nonlinear.methods=[registration]")
    assert "one dimension" in command.refuses("task=nonlinear", "nonlinear.methods=[wasserstein]")


def test_a_folder_stands_for_the_model_of_its_last_run(command):
    small = "problem.resolution=4", "train.size=30", "test.size=0", "basis.size=2", "output=run"
    assert command.status("task=reduce", *small) == 0
    assert command.status("task=nonlinear", "nonlinear.methods=quadratic", *small) == 0
    assert isinstance(romkit.load("run"), romkit.NonlinearModel)
    assert command.status("task=widths", *small) == 0
    with pytest.raises(romkit.InputError, match="has no model"):
        romkit.load("run")
