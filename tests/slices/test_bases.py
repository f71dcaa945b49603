"""Bases and estimators by slices, against those of whole states."""

import os
import signal
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.parallel import INLINE, Inline
from romkit.space.blocks import InMemory

close = partial(np.testing.assert_allclose, rtol=0)


def random_set(seed):
    """A fast or slow spectrum, perhaps with an offset, in a product whose entries lie anywhere."""
    random = np.random.default_rng(seed)
    count, dim = random.integers(30, 150), random.integers(100, 400)
    ranks = np.arange(1.0, min(count, dim) + 1)
    sigma = [np.exp(-ranks), np.exp(-0.3 * ranks), 1 / ranks, ranks <= 7][seed % 4]
    left, right = (np.linalg.qr(random.normal(size=(n, len(ranks))))[0] for n in (count, dim))
    factor = sparse.random_array((dim, dim), density=seed % 3 / dim, rng=random)
    matrix = factor @ factor.T + sparse.diags_array(random.uniform(0.5, 2, dim))
    return romkit.Snapshots.of((left * sigma) @ right.T + 3 * (seed % 5 == 0), matrix)


def assert_same_basis(found, expected, snapshots):
    scale = expected.errors().scale + (
        0 if expected.mean is None else np.linalg.norm(expected.mean)
    )
    assert (found.size, found.stop) == (expected.size, expected.stop)
    modes = np.asarray(found.modes)
    close(found.product.inner(modes, modes), np.eye(found.size), atol=1e-12)
    close(found.errors().worst, expected.errors().worst, atol=1e-11 * scale)
    whole = found.with_rows(np.asarray)
    close(whole.errors(snapshots).average, found.errors().average, atol=1e-12 * scale)


@pytest.mark.parametrize("seed", range(24))
def test_pod_and_greedy_equal_those_of_one_slice(seed, tmp_path):
    whole = random_set(seed)
    sliced = whole.sliced(2 + seed % 7, folder=tmp_path)
    options = {"centre": seed % 5 == 0}
    options |= {"tolerance": 0.3 if seed % 4 == 2 else 1e-6} if seed % 3 == 0 else {"size": 20}
    if seed % 4 == 3:  # equal singular values have no modes of their own
        options = {"size": 20, "centre": options["centre"]}
    pods = [romkit.pod(each, **options) for each in (sliced, whole)]
    assert isinstance(pods[0].modes, romkit.Sliced)
    assert_same_basis(*pods, whole)
    close(pods[0].singular_values, pods[1].singular_values, atol=1e-13)
    close(np.asarray(pods[0].modes[:5]), pods[1].modes[:5], atol=1e-9)

    expected = romkit.greedy(whole, **options)
    for guide in (None, *pods):
        found = romkit.greedy(sliced, **options, guide=guide)
        assert found.picks.tolist() == expected.picks.tolist()
        assert_same_basis(found, expected, whole)


def offset_in_h1(dim, amplitude, count=60):
    """Bumps on 300 K. The product cancels nine digits of each state."""
    random, x = np.random.default_rng(0), np.linspace(0, 1, dim)
    centres, widths = random.uniform([0.3, 0.1], [0.7, 0.3], (count, 2)).T[..., None]
    slopes = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(dim - 1, dim))
    matrix = dim * slopes.T @ slopes + sparse.eye_array(dim) / dim
    return romkit.Snapshots.of(300 + amplitude * np.exp(-(((x - centres) / widths) ** 2)), matrix)


@pytest.mark.parametrize(
    ("dim", "amplitude", "size"), [(20_000, 10, 25), (20_000, 1e-2, 12), (1501, 1e-4, 12)]
)
def test_a_product_that_cancels_costs_slices_no_more_than_whole_states(
    dim, amplitude, size, tmp_path
):
    whole = offset_in_h1(dim, amplitude)
    sliced = whole.sliced(4, folder=tmp_path)
    for method in (romkit.pod, romkit.greedy):
        found, expected = method(sliced, size), method(whole, size)
        modes = np.asarray(found.modes)
        close(whole.product.inner(modes, modes), np.eye(found.size), atol=1e-7)
        assert found.errors().worst[-1] < 3 * expected.errors().worst[-1] + 1e-6
    sure = np.count_nonzero(expected.errors().worst > 1e-5)
    assert found.picks[:sure].tolist() == expected.picks[:sure].tolist()


def test_the_greedy_does_not_take_the_rounding_of_a_product_for_modes(tmp_path):
    whole = offset_in_h1(20_000, 10, count=6)
    repeated = romkit.Snapshots.of(np.tile(whole, (3, 1)), whole.product)
    for snapshots in (repeated, repeated.sliced(3, folder=tmp_path)):
        basis = romkit.greedy(snapshots, 10)
        assert (basis.size, basis.stop) == (6, "rank")


@pytest.fixture(scope="module")
def stores(block, tmp_path_factory):
    root = tmp_path_factory.mktemp("stores")
    return [romkit.sweep(block.problem, each, root) for each in (block.thetas, block.unseen)]


@pytest.mark.parametrize("centre", [False, True])
def test_the_study_in_h1_on_workers(block, stores, dask, centre, tmp_path):
    train, test = stores
    sensors, found = romkit.Sensors.at(block.problem.geometry, 16), []
    for snapshots, executor in [(train, INLINE), (train.sliced(5), dask)]:
        basis = romkit.pod(snapshots, 12, centre=centre, executor=executor)
        picks = romkit.greedy(snapshots, 12, centre=centre, guide=basis, executor=executor).picks
        estimator = romkit.pbdw(basis, sensors, snapshots, problem=block.problem, executor=executor)
        errors = romkit.pbdw_errors(estimator, test, executor=executor)
        estimator.save(tmp_path / "model.zarr")
        loaded = romkit.load(tmp_path / "model.zarr", lazy=True)
        found.append(
            [
                picks,
                basis.errors(test, executor=executor).worst,
                basis.decode(basis.encode(block.test[:2])),
                errors.error.average,
                errors.beta,
                romkit.optimal_recovery(estimator, snapshots, 0.2, executor=executor).sigma,
                loaded.estimate(sensors.read(block.test[:3])),
                romkit.regress(basis, snapshots, executor=executor).remainder,
                romkit.galerkin(block.problem, basis).predict(block.unseen[0]),
            ]
        )
    assert isinstance(loaded.frame, romkit.Sliced)
    assert isinstance(romkit.load(tmp_path / "model.zarr").frame, np.ndarray)
    for ours, expected in zip(*found, strict=True):
        close(ours, expected, atol=1e-9)


def test_each_field_has_its_weight_and_its_errors(tmp_path):
    x, rates = np.linspace(0, 1, 90), np.random.default_rng(0).uniform(1, 3, (40, 1))
    np.savez(tmp_path / "flow.npz", p=1e5 + np.exp(-rates * x[:53]), v=np.sin(3 * rates * x))
    train, test = romkit.import_data(tmp_path / "flow.npz", tmp_path, field=["p", "v"], hold_out=8)
    sliced = romkit.weigh_fields(train.sliced(4))
    for ours, theirs in zip(sliced.product.fields, train.product.fields, strict=True):
        assert ours.weight == pytest.approx(theirs.weight, rel=1e-9)
    found, expected = (romkit.pod(each, 4, centre=True).errors(test) for each in (sliced, train))
    for name in "pv":
        close(found.fields[name].worst, expected.fields[name].worst, atol=1e-8)


class Pretended(Inline):
    """One process that claims a cluster's size."""

    def __init__(self, workers, memory=2**40):
        self._facts = workers, memory

    workers = property(lambda self: self._facts[0])
    memory = property(lambda self: self._facts[1])


def test_more_workers_than_slices_share_the_snapshots_too(block, stores):
    found = romkit.pod(stores[0].sliced(2), 8, executor=Pretended(7))
    close(np.asarray(found.modes), romkit.pod(stores[0], 8).modes, atol=1e-9)


def test_a_basis_too_large_for_the_workers_is_sliced_unasked(tmp_path, monkeypatch):
    problem = romkit.transport(100_000)
    train = romkit.sweep(problem, problem.parameters.sample(12), tmp_path)
    expected = romkit.pod(train, 10)
    monkeypatch.setattr(type(train.blocks), "read", None)  # no task may take a whole chunk
    found = romkit.pod(train, 10, executor=Pretended(2, memory=20 * 10**6))
    assert isinstance(found.modes, np.ndarray)
    close(found.singular_values, expected.singular_values, atol=1e-12)


def test_a_damaged_chunk_is_found_before_its_slices_are_read(tmp_path):
    problem = romkit.transport(500)
    path = romkit.sweep(problem, problem.parameters.sample(12), tmp_path).path
    with open(f"{path}/snapshots/c.3.0", "r+b") as chunk:
        chunk.write(b"\x01")
    with pytest.raises(romkit.StoreError, match="fails its checksum"):
        romkit.pod(romkit.open_store(path).sliced(3), 4)


def test_a_model_that_is_replaced_while_it_is_open_says_so(stores, tmp_path):
    path = tmp_path / "basis.zarr"
    romkit.pod(stores[0].sliced(3), 4).save(path)
    basis = romkit.load(path, lazy=True)
    expected = basis.decode([1, 2])
    basis.save(path)
    close(basis.decode([1, 2]), expected, atol=0)
    romkit.pod(stores[1].sliced(3), 4).save(path)
    with pytest.raises(romkit.StoreError, match="replaced or deleted"):
        basis.decode([1, 2])
    next(path.glob("model/modes/c.*")).unlink()
    with pytest.raises(romkit.InputError, match="is damaged"):
        romkit.load(path, lazy=True)


@pytest.mark.parametrize("kind", ["gaussian", "point", "matrix"])
def test_sensors_too_large_to_hold_are_formed_row_by_row(block, stores, kind, monkeypatch):
    def sensors(rows=slice(None)):
        placed = romkit.Sensors.at(block.problem.geometry, 9, kind.replace("matrix", "average"))
        matrix = sparse.csr_array(np.asarray(placed.functionals)[rows])
        return romkit.Sensors.of(matrix) if kind == "matrix" else placed

    held = sensors()
    for module in ("slices.sliced", "inverse.sensors"):
        monkeypatch.setattr(f"romkit.{module}.LARGE", 1)
    formed, train = sensors(), stores[0].sliced(4)
    assert isinstance(formed.functionals, romkit.Sliced)
    formed.check(train.product)
    close(formed.read(stores[1]), held.read(block.test), atol=1e-13)
    close(formed.read(block.test), held.read(block.test), atol=1e-13)
    readings = held.read(block.test[0])
    expected = romkit.pbdw(block.basis, held, stores[0]).estimate(readings)
    close(romkit.pbdw(block.basis, formed, train).estimate(readings), expected, atol=1e-10)
    if kind == "matrix":
        twice = sensors([0, 1, 2, 1])
        for refuses in (twice.check, lambda _: romkit.pbdw(block.basis, twice, train)):
            with pytest.raises(romkit.InputError, match="'s4' reads a combination"):
                refuses(train.product)


def test_a_lost_worker_costs_its_task_and_not_the_pass(tmp_path):
    from distributed import Client, LocalCluster

    @dataclass(frozen=True, eq=False)
    class Fatal(InMemory):
        def cut(self, window):
            with open(tmp_path / "reads", "a") as log:
                print(window.start, file=log)
            if window.start == 60 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                time.sleep(0.5)  # its earlier tasks report
                os.kill(os.getpid(), signal.SIGKILL)
            return InMemory.cut(self, window)

    states = np.random.default_rng(0).normal(size=(20, 80))
    basis = romkit.pod(states, 3)
    snapshots = replace(romkit.Snapshots.of(states), blocks=Fatal(states, 20))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = romkit.DaskExecutor(client)
        errors = basis.errors(snapshots.sliced(8, folder=tmp_path), executor=executor)
    close(errors.worst, basis.errors().worst, atol=1e-12)
    assert len((tmp_path / "reads").read_text().split()) == 2 * 8 + 1
