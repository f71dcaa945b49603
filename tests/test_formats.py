"""Files of format 1 must open in every release. Never rewrite the fixtures."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import romkit
from romkit.inverse.estimator import from_saved_fields
from romkit.inverse.recovery import Observer
from romkit.model import Saved
from romkit.storage.fingerprint import as_saved, fingerprint
from romkit.storage.format import KINDS, Kind, located
from vtk_writers import points_of, read_vtu

FIXTURES = Path(__file__).parent / "fixtures/format1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_each_kind_of_model_gives_its_old_answers(name):
    model, expected = romkit.load(FIXTURES / f"{name}.zarr"), EXPECTED[name]
    if isinstance(model, romkit.Estimator):
        assert model.estimate(expected["input"]) == pytest.approx(
            np.array(expected["states"]), abs=1e-9
        )
        assert model.estimate_parameters(expected["input"]).parameters[0] == pytest.approx(
            expected["parameters"], rel=1e-3
        )
    else:
        assert model.predict(expected["input"]) == pytest.approx(
            np.array(expected["states"]), abs=1e-7
        )
    if "bound" in expected:
        assert model.evaluate(expected["input"]).bound[0] == pytest.approx(expected["bound"])


@pytest.mark.parametrize(
    ("release", "name"),
    [
        (answers.parent.name, name)
        for answers in sorted(FIXTURES.glob("*/expected.json"))
        for name in json.loads(answers.read_text())
    ],
)
def test_the_models_of_later_releases_give_their_old_answers(release, name):
    model = romkit.load(FIXTURES / release / f"{name}.zarr")
    expected = json.loads((FIXTURES / release / "expected.json").read_text())[name]
    given, states = expected.pop("input"), expected.pop("states")
    if isinstance(model, romkit.Estimator):
        found, answers = model.estimate(given), model.estimate_parameters(given)
    else:
        found, answers = model.predict(given), model.evaluate(given)
    assert found == pytest.approx(np.array(states), abs=1e-7)
    for key, value in expected.items():
        assert getattr(answers, key)[0] == pytest.approx(value, rel=1e-2)


def test_a_model_of_several_fields_keeps_its_gaps_and_its_cells(tmp_path):
    model = romkit.load(FIXTURES / "0.2/fields.zarr")
    romkit.write_vtu(tmp_path / "a.vtu", model.geometry, model.predict([1.4]))
    grid, on_points, on_cells = read_vtu(tmp_path / "a.vtu")
    expected = np.where(np.arange(6) == 5, np.nan, np.exp(-1.4 * points_of(grid)[:, 0]))
    assert on_points["p"] - 1e5 == pytest.approx(expected, abs=1e-3, nan_ok=True)
    assert on_cells["U"] == pytest.approx(np.array([[1.4, 1, 0], [1.96, -1.4, 0]]), abs=1e-3)


def test_a_penalty_that_release_one_saved_weighs_the_sensors_as_it_did():
    observation, noise = np.array([[1.0, 0], [30, 40]]), np.array([1.0, 2])
    fields = vars(romkit.load(FIXTURES / "estimator.zarr")) | {
        "observation": observation,
        "noise": noise,
    }
    del fields["penalty_is_per_sensor"]
    penalty = from_saved_fields(**fields | {"settings": ((1, 0.5),)}).penalty
    gram, weights = observation @ observation.T, 0.5 * noise**2 * 2501 / 5
    whitened = Observer(observation, noise, penalty)(np.eye(2))
    assert whitened @ whitened.T == pytest.approx(np.linalg.inv(gram + np.diag(weights)))


def test_a_basis_opens_with_its_training_errors():
    basis, train = romkit.load(FIXTURES / "basis.zarr"), romkit.open_store(FIXTURES / "store.zarr")
    states = train.take() / np.sqrt(8 * len(train))  # eight cells of equal length
    sigma = np.linalg.svd(states, compute_uv=False)
    assert basis.singular_values == pytest.approx(sigma[:2])
    assert basis.errors().average[-1] == pytest.approx(sigma[2])
    assert basis.errors(train).worst == pytest.approx(basis.errors().worst)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_basis_that_was_written_by_slices(lazy):
    basis, whole = (
        romkit.load(FIXTURES / "0.2/sliced.zarr", lazy=lazy),
        romkit.load(FIXTURES / "basis.zarr"),
    )
    assert isinstance(basis.modes, romkit.Sliced) == lazy
    assert basis.decode([1, 2]) == pytest.approx(whole.decode([1, 2]))


def test_every_class_that_can_be_saved_has_a_fixture():
    text = "".join(path.read_text() for path in FIXTURES.rglob("*.zarr/zarr.json"))
    assert [kind for kind in KINDS if f'"kind": "{kind}"' not in text] == [], (
        "see scripts/add-fixture"
    )


@pytest.mark.parametrize("name", KINDS)
def test_every_field_of_a_saved_class_has_a_name_on_disk(name):
    own = [field.name for field in dataclasses.fields(located(KINDS[name].home))]
    assert sorted(KINDS[name].attributes.values()) == sorted(own)


def test_a_class_and_its_fields_can_be_renamed_with_no_change_on_disk(monkeypatch, tmp_path):
    names = [each.replace("modes", "vectors") for each in KINDS["Basis"].attributes]
    renamed = dataclasses.make_dataclass(
        "Span", [(name, object, None) for name in names], bases=(Saved,)
    )
    renamed.__module__ = "romkit.model"
    modes = romkit.load(FIXTURES / "basis.zarr").modes
    with monkeypatch.context() as patch:
        patch.setattr("romkit.model.Span", renamed, raising=False)
        fields = KINDS["Basis"].fields.replace("modes", "modes=vectors")
        patch.setitem(KINDS, "Basis", Kind("model:Span", fields))
        span = romkit.load(FIXTURES / "basis.zarr")
        assert np.array_equal(span.vectors, modes)
        span.save(tmp_path / "again.zarr")
    assert np.array_equal(romkit.load(tmp_path / "again.zarr").modes, modes)


def test_the_store():
    snapshots, problem = romkit.open_store(FIXTURES / "store.zarr"), romkit.transport(8)
    assert np.array_equal(snapshots.take(range(3)), problem.solve(snapshots.parameters))
    assert (snapshots.names, snapshots.product.name) == (("theta",), "l2")
    assert snapshots.geometry.mass.toarray() == pytest.approx(snapshots.product.matrix.toarray())


def test_the_results_keep_their_names_and_their_settings_rerun(command):
    shutil.copytree(FIXTURES / "run", "run")
    old = json.loads(Path("run/results.json").read_text())
    new = command("--config", "run/config.yaml", "workspace=romkit-work")
    assert old["values"].keys() <= new["values"].keys()
    for name, curve in old["curves"].items():
        assert new["curves"][name]["value"] == pytest.approx(curve["value"])
    assert old.keys() <= new.keys()


def test_every_saved_model_has_a_fingerprint_of_its_own():
    def named(path):
        return fingerprint(as_saved(romkit.load(path, lazy=True)))

    models = [each for each in FIXTURES.rglob("*.zarr") if (each / "model").exists()]
    assert list(map(named, models)) == list(map(named, models))
    assert len(set(map(named, models))) == len(models) > 20
