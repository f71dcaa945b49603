"""Several fields, gaps, and bases about the mean, against dense references on random problems."""

import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.snapshots.store import Store

SEEDS = range(4)


def flow(seed, count=60):
    """θ; a pressure near 10⁵ on 30 points; and a small velocity with two components on the same."""
    random, x = np.random.default_rng(seed), np.linspace(0, 1, 30)
    thetas = random.uniform(1, 3, (count, 2))
    a, b = thetas[:, :1], thetas[:, 1:]
    velocity = np.stack([np.sin(a * x + b), np.cos(a * b * x)], axis=2)
    return thetas, {"p": 1e5 + 50 * np.exp(-a * x) * b, "U": 1e-3 * velocity}, x


def sets(folder, seed, unit=1.0, **options):
    thetas, fields, x = flow(seed)
    np.savez(folder / "a.npz", p=unit * fields["p"], U=fields["U"])
    options |= {"field": ["p", "U"], "parameters": thetas, "coordinates": x, "hold_out": 10}
    return romkit.import_data(folder / "a.npz", folder, **options)


def by_hand(test, approximations):
    """The root mean square error of each field, in the Euclidean norm."""
    misses = test.product.split(test.take() - approximations)
    return {name: np.sqrt((each**2).sum() / len(test)) for name, each in misses.items()}


def velocity_sensors(geometry):
    return romkit.Sensors.at(
        geometry, np.linspace(0.1, 0.9, 8), "point", field="U", component=[0, 1] * 4
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("centre", [False, True])
def test_the_unit_of_a_field_changes_no_relative_error(tmp_path, seed, centre):
    found = []
    for unit in (1.0, 1e-5):
        train, test = sets(tmp_path, seed, unit)
        basis = romkit.pod(train, 6, centre=centre)
        estimator = romkit.pbdw(basis, velocity_sensors(train.geometry), train)
        curves = [
            basis.errors(test),
            romkit.greedy(train, 6, centre=centre).errors(test),
            romkit.pbdw_errors(estimator, test).error,
        ]
        found.append(
            [each.relative.average for whole in curves for each in (whole, *whole.fields.values())]
        )
    assert len(found[0]) == 9
    for pascal, bar in zip(*found, strict=True):
        assert bar == pytest.approx(pascal, rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("centre", [False, True])
def test_the_error_of_each_field_is_that_of_the_states_themselves(tmp_path, seed, centre, caplog):
    train, test = sets(tmp_path, seed)
    basis, sensors = romkit.pod(train, 5, centre=centre), velocity_sensors(train.geometry)
    model, estimator = romkit.regress(basis, train), romkit.pbdw(basis, sensors, train, n=5)
    for name, saved in {"basis": basis, "model": model, "estimator": estimator}.items():
        saved.save(tmp_path / name)
    basis, model, estimator = (
        romkit.load(tmp_path / name) for name in ("basis", "model", "estimator")
    )
    origin = train.take().mean(axis=0) * centre
    for curve, approximations in [
        (basis.errors(test), basis.decode(basis.encode(test))),
        (model.errors(test), model.predict(test.parameters)),
        (romkit.pbdw_errors(estimator, test).error, estimator.estimate(sensors.read(test))),
    ]:
        assert {name: own.average[-1] for name, own in curve.fields.items()} == pytest.approx(
            by_hand(test, approximations), rel=1e-6
        )
        assert {name: own.scale for name, own in curve.fields.items()} == pytest.approx(
            by_hand(test, origin)
        )
        squares = [
            each.weight * curve.fields[each.name].average ** 2 for each in train.product.fields
        ]
        assert curve.average**2 == pytest.approx(sum(squares), rel=1e-5)
    # About zero, the sensors must also tell the level of the pressure, which they cannot.
    assert (curve.fields["p"].average[-1] < 100) == centre
    assert ("PBDW must estimate that too" in caplog.text) != centre


def test_the_nonlinear_methods_have_errors_by_field(tmp_path):
    train, test = sets(tmp_path, 0)
    model = romkit.fit_nonlinear("quadratic", train, 3)
    errors = romkit.nonlinear_errors(model, test)
    found = {name: np.sqrt(np.mean(own.prediction**2)) for name, own in errors.fields.items()}
    assert found == pytest.approx(by_hand(test, model.predict(test.parameters)))


def test_weights_are_balanced_on_the_training_set_or_given(tmp_path):
    train, test = sets(tmp_path, 0)
    variations = by_hand(train, train.take().mean(axis=0))
    for each in (train, test, romkit.open_store(train.path), romkit.open_store(test.path)):
        weights = {field.name: field.weight for field in each.product.fields}
        assert weights == pytest.approx({name: size**-2 for name, size in variations.items()})
        assert each.product.matrix.diagonal()[[0, -1]] == pytest.approx(list(weights.values()))
    chosen, _ = sets(tmp_path, 0, weights={"p": 2})
    assert (chosen.path, chosen.solved) == (train.path, 0)
    assert [field.weight for field in chosen.product.fields] == pytest.approx([2, weights["U"]])
    whole, _ = sets(tmp_path, 0, inner_product=np.full(90, 3.0))
    assert set(whole.product.matrix.diagonal()) == {3}
    volumes = np.linspace(1, 2, 30)
    shared, _ = sets(tmp_path, 0, inner_product=volumes, weights={"p": 1, "U": 1})
    assert np.array_equal(shared.product.matrix.diagonal(), np.r_[volumes, volumes.repeat(2)])
    for wrong, cause in [({"q": 1}, "Unknown field 'q'"), ({"p": 0}, "positive number")]:
        with pytest.raises(romkit.InputError, match=cause):
            sets(tmp_path, 0, weights=wrong)


def test_a_constant_field_is_not_blown_up_and_a_faint_one_is_noted(tmp_path, caplog):
    noise = np.random.default_rng(0).normal(size=(9, 4))
    fields = {
        "a": noise,
        "b": 1e3 + 1e-12 * noise,
        "c": 0 * noise,
        "d": 1e5 + 1e-2 * noise,
        "e": 1e-17 * noise,
    }
    np.savez(tmp_path / "a.npz", **fields)
    train, _ = romkit.import_data(tmp_path / "a.npz", tmp_path, field=list(fields))
    a, *others = (field.weight for field in train.product.fields)
    assert others == pytest.approx([0.25e-6, 1, 1e4 * a, 1e34 * a])
    assert [f"field {name} varies" in caplog.text for name in fields] == [False] * 3 + [True] * 2


def test_about_the_mean_no_result_depends_on_a_fields_origin():
    thetas, fields, x = flow(0)
    found = []
    for origin in (0, 1e5):
        train = romkit.Snapshots.of(fields["p"] - 1e5 + origin, parameters=thetas, geometry=x)
        sensors = romkit.Sensors.at(train.geometry, 5, "point")
        estimator = romkit.pbdw(romkit.pod(train, 4, centre=True), sensors, train, noise=0.01)
        biased = sensors.read(train[:10]) + np.eye(5)[2] / 2
        benchmark = romkit.optimal_recovery(estimator, train)
        explained = estimator.estimate_parameters(biased).explained
        found.append(
            [benchmark.sigma, benchmark.pairs, explained.sum(), *estimator.surprise(biased)]
        )
    assert found[1] == pytest.approx(found[0], rel=1e-5)


def test_coordinates_of_a_transposed_grid_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 4, 5)))
    with pytest.raises(romkit.InputError, match="axes must come in that order"):
        romkit.import_data(tmp_path / "a.npy", tmp_path, coordinates=np.indices((4, 5)).T)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_a_tolerance_about_the_mean_is_one_on_the_variation(seed, tolerance, caplog):
    random = np.random.default_rng(seed)
    weights = random.uniform(0.5, 2, 40)
    kelvin = (
        300
        + random.normal(size=(50, 40)) * 0.4 ** np.arange(40) @ random.normal(size=(40, 40)) / 40
    )
    variation = (kelvin - kelvin.mean(axis=0)) * np.sqrt(weights)
    sigma = np.linalg.svd(variation, compute_uv=False)
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2)[::-1])
    basis = romkit.pod(kelvin, tolerance=tolerance, product=weights, centre=True)
    assert basis.size == np.argmax(tails <= tolerance * tails[0])
    assert basis.singular_values == pytest.approx(sigma[: basis.size] / np.sqrt(50))
    picked = romkit.greedy(kelvin, tolerance=tolerance, product=weights, centre=True, guide=basis)
    misses = picked.product.norms(kelvin - picked.decode(picked.encode(kelvin)))
    assert misses.max() <= tolerance * np.linalg.norm(variation, axis=1).max()
    assert picked.errors().worst[-1] == pytest.approx(misses.max(), rel=1e-4)
    assert not caplog.text
    for method in (romkit.pod, romkit.greedy):
        caplog.clear()
        method(kelvin, tolerance=tolerance, product=weights)
        assert ("alone meets the tolerance" in caplog.text) == (tolerance == 1e-2)
        assert "basis.centre=true" in caplog.text


@pytest.mark.parametrize("method", [romkit.pod, romkit.greedy])
def test_the_rounding_of_an_offset_gives_no_modes(method):
    random = np.random.default_rng(0)
    states = 1e5 + 1e-3 * random.normal(size=(20, 2)) @ random.normal(size=(2, 30))
    assert method(states, 8, centre=True).size == 2
    with pytest.raises(romkit.InputError, match="equal the mean"):
        method(np.full((7, 3), 0.1), 2, centre=True)


def test_a_galerkin_model_and_pbdw_keep_the_mean(block):
    problem, train = block.problem, block.problem.snapshots(block.thetas[:60])
    basis = romkit.pod(train, 8, centre=True)
    model = romkit.galerkin(problem, basis)
    errors = problem.product.norms(model.predict(block.unseen) - block.test)
    assert model.size == 9
    assert errors.max() < 4 * basis.errors(block.test).worst[-1]
    sensors = romkit.Sensors.at(problem.geometry, 16)
    estimator = romkit.pbdw(basis, sensors, train, n=8, problem=problem)
    inside = basis.decode(np.linspace(-1, 1, 8) * basis.singular_values)
    assert estimator.estimate(sensors.read(inside)) == pytest.approx(inside, abs=1e-10)
    fitted = estimator.estimate_parameters(sensors.read(block.test[0])).parameters[0]
    assert fitted == pytest.approx(block.unseen[0], rel=0.05)


@pytest.mark.parametrize("way", ["NaN", "filler", "masked", "weights", "matrix", "product"])
def test_gaps_are_left_out_of_an_array(way, caplog):
    random = np.random.default_rng(0)
    full, land, weights = (
        random.normal(size=(12, 20)),
        random.random(20) < 0.3,
        random.uniform(1, 2, 20),
    )
    holed = np.where(land, np.nan, full)
    states, product = {
        "NaN": (holed, np.where(land, np.nan, weights)),
        "filler": (np.where(land, 9.96921e36, full), weights[~land]),
        "masked": (np.ma.masked_invalid(holed), np.diag(weights)),
        "weights": (full, weights * ~land),
        "matrix": (full, sparse.diags_array(weights * ~land)),
        "product": (holed, romkit.InnerProduct.of(weights, 20)),
    }[way]
    basis = romkit.pod(romkit.Snapshots.of(states, product, geometry=np.arange(20.0)), 12)
    sigma = np.linalg.svd((full * np.sqrt(weights))[:, ~land], compute_uv=False) / np.sqrt(12)
    assert basis.singular_values == pytest.approx(sigma)
    assert basis.product.with_gaps(basis.decode(basis.encode(states))) == pytest.approx(
        holed, nan_ok=True
    )
    assert basis.errors(holed).worst == pytest.approx(basis.errors().worst, abs=1e-12)
    assert np.array_equal(basis.geometry.coordinates[:, 0], np.flatnonzero(~land))
    assert f"{land.sum()} of the 20 entries" in caplog.text


@pytest.mark.parametrize(
    ("row", "cause"), [(0, "row 1 holds NaN.*row 2 has a value"), (3, "row 4 holds NaN")]
)
def test_a_gap_that_moves_is_refused_unless_it_has_no_weight(tmp_path, row, cause):
    states, areas = np.random.default_rng(0).random((6, 2, 3)), np.array([[1.0, 0, 2], [3, 4, 5]])
    states[row, 0, 1] = np.nan
    np.save(tmp_path / "a.npy", states)
    with pytest.raises(romkit.InputError, match=cause):
        romkit.import_data(tmp_path / "a.npy", tmp_path)
    with pytest.raises(romkit.InputError, match=f"row {row + 1} holds NaN at entry 2"):
        romkit.pod(states.reshape(6, 6), 2)
    with pytest.raises(romkit.InputError, match="transpose it"):
        romkit.import_data(tmp_path / "a.npy", tmp_path, inner_product=areas.T)
    train, _ = romkit.import_data(tmp_path / "a.npy", tmp_path, inner_product=areas)
    assert train.product.norms(train.take()) ** 2 == pytest.approx(
        np.nansum(states**2 * areas, (1, 2))
    )
    assert np.isnan(train.product.split(train[1])["u"]).tolist() == (areas == 0).tolist()


def test_snapshots_with_other_gaps_are_refused():
    one, other = (
        romkit.Snapshots.of(np.where(np.arange(4) == at, np.nan, np.eye(4))) for at in (0, 1)
    )
    with pytest.raises(romkit.InputError, match="other gaps"):
        romkit.pod(one, 2).errors(other)


def test_a_store_that_release_one_misread_is_read_again(tmp_path, caplog):
    np.save(tmp_path / "a.npy", np.eye(4))
    train, _ = romkit.import_data(tmp_path / "a.npy", tmp_path)
    store = Store.open(train.path)
    (store.location / "zarr.json").remove()
    described = {"parameters": train.parameters, "names": (), "geometry": None, "chunk_rows": 1}
    Store.require(
        store.location, attributes={}, product=replace(train.product, fields=()), **described
    )
    assert romkit.import_data(tmp_path / "a.npy", tmp_path)[0].solved == 0
    store.chunks.write(2, np.ones((1, 4)))
    again, _ = romkit.import_data(tmp_path / "a.npy", tmp_path)
    assert (again.solved, again.take().tolist()) == (1, np.eye(4).tolist())
    assert "misread by romkit 0.1" in caplog.text


def test_runs_in_arrays_are_imported_on_workers(tmp_path, dask, caplog):
    for run, steps in enumerate([3, 5, 4]):
        times = np.linspace(0, 1, steps)
        np.savez(tmp_path / f"run{run}.npz", u=run + np.outer(times, [1, 2]), t=times)
    options = {"field": "u", "parameters": {"k": [0, 1, 2]}, "executor": dask}
    with pytest.raises(romkit.InputError, match=r"problem\.layout=runs"):
        romkit.import_data(tmp_path / "*.npz", tmp_path, **options)
    train, _ = romkit.import_data(tmp_path / "*.npz", tmp_path, layout="runs", **options)
    assert (train.names, len(train)) == (("k", "t"), 12)
    assert train.take() == pytest.approx(train.parameters @ [[1, 1], [1, 2]])

    for run in range(3):
        (tmp_path / f"{run}.csv").write_text(f"x,T\n0,1\n{1 + run},2\n")
    romkit.import_data(tmp_path / "*.csv", tmp_path, field="T", executor=dask)
    assert caplog.text.count("matched by their order") == 1


def test_a_longer_series_of_fields_takes_no_more_memory(tmp_path):
    def peak(steps, root):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["p"], file["q"] = np.random.default_rng(0).random((2, steps, 2000))
        tracemalloc.start()
        romkit.import_data(tmp_path / "a.h5", tmp_path / root, field=["p", "q"], memory=2**20)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    # Twice, since one of the interpreter's own tables may happen to grow.
    short, long = (min(peak(steps, root) for root in "ab") for steps in (60, 600))
    assert long < 2 * short
