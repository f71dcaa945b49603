"""A sliced array against the NumPy array that it stands for."""

import gc
import os
import pickle

import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.slices.messages import Posted
from romkit.slices.sliced import Sliced, on_slices, stacked
from romkit.slices.slicing import Slicing
from romkit.storage.location import Location
from romkit.storage.scratch import discard_abandoned, stamp

DENSE = np.random.default_rng(0).normal(size=(11, 103))
TURN = np.random.default_rng(1).normal(size=(4, 11))


@pytest.fixture
def slicing(tmp_path):
    return Slicing(Location.of(tmp_path / "scratch"), 103, 20)


@pytest.fixture
def rows(slicing):
    return on_slices(DENSE, slicing)


WITHOUT_READING = {
    "row": lambda x: x[3],
    "last row": lambda x: x[-1],
    "rows": lambda x: x[2:9:3],
    "no rows": lambda x: x[:0],
    "picks": lambda x: x[[7, 1, 7]],
    "flags": lambda x: x[np.arange(11) % 3 == 0],
    "new axis": lambda x: x[0][None],
    "combinations": lambda x: TURN @ x,
    "one combination": lambda x: TURN[0] @ x,
    "trajectories": lambda x: TURN.reshape(2, 2, 11) @ x,
    "scaled": lambda x: 2 * x / np.arange(1.0, 12)[:, None],
    "differences": lambda x: x - x[0],
    "zero": lambda x: x - x,
    "stacked": lambda x: stacked([x[5], DENSE[:2], TURN @ x]),
}
READING = {
    "entry": lambda x: x[3, 50],
    "entries": lambda x: x[:, 15:65:7],
    "a column": lambda x: x[1:, -1],
    "flagged entries": lambda x: x[:, DENSE[0] > 0],
    "a mask": lambda x: x[DENSE > 1],
    "pairs": lambda x: x[[1, 2], [3, 4]],
    "ellipsis": lambda x: x[..., 4],
    "of a vector": lambda x: x[2][10:30],
    "times a matrix": lambda x: x @ DENSE.T,
    "times a vector": lambda x: x[0] @ DENSE[1],
    "its own Gramian": lambda x: x @ x.T,
    "weighted entries": lambda x: x * DENSE[0],
    "plus an array": lambda x: DENSE + x,
    "a function": lambda x: np.linalg.norm(abs(-x), axis=1),
    "a method": lambda x: x.mean(axis=0),
    "iterated": lambda x: np.array([np.asarray(row) for row in x]),
}


@pytest.mark.parametrize("name", [*WITHOUT_READING, *READING])
def test_it_behaves_as_the_array(rows, name):
    operation = (WITHOUT_READING | READING)[name]
    found, expected = operation(rows), operation(DENSE)
    assert isinstance(found, Sliced) == (name in WITHOUT_READING)
    assert found.shape == expected.shape
    np.testing.assert_allclose(np.asarray(found), expected, atol=1e-13)
    if isinstance(found, Sliced):
        np.testing.assert_allclose(np.asarray(found.materialized()), expected, atol=1e-13)


def test_it_cannot_be_changed_in_place(rows):
    with pytest.raises(romkit.InputError, match="in place"):
        rows *= 2


@pytest.mark.parametrize("width", [1, 7, 50, 103])
@pytest.mark.parametrize("seed", range(3))
def test_products_in_any_sparse_matrix_and_on_other_slices(rows, slicing, width, seed):
    factor = sparse.random_array((103, 103), density=0.03 * seed, rng=seed)
    matrix = (factor @ factor.T + sparse.diags_array(np.linspace(1, 2, 103))).toarray()
    product = romkit.InnerProduct.of(matrix, 103)
    moved = on_slices(rows, Slicing(slicing.folder, 103, width))
    gram = DENSE @ matrix @ DENSE.T
    np.testing.assert_allclose(product.inner(moved, moved), gram, atol=1e-11)
    np.testing.assert_allclose(product.inner(moved[2], TURN @ rows), gram[2] @ TURN.T, atol=1e-11)
    np.testing.assert_allclose(product.inner(DENSE[:3], moved), gram[:3], atol=1e-11)
    np.testing.assert_allclose(product.norms(moved) ** 2, gram.diagonal())


def test_sums_go_through_a_tree_of_workers(slicing, dask, monkeypatch):
    monkeypatch.setattr("romkit.slices.slicing._FAN_IN", 3)
    narrow = Slicing(slicing.folder, 103, 2, dask)
    counts, squares = narrow.sums([lambda at: np.ones(2), lambda at: np.array([[at**2]])])
    assert counts.tolist() == [52, 52]
    assert squares.tolist() == [[sum(at**2 for at in range(52))]]
    assert narrow.sum(lambda at: np.array([at, -at]), np.maximum).tolist() == [51, 0]


def test_zarr_reads_the_tiles(rows, tmp_path):
    import zarr

    rows.write(Location.of(tmp_path / "modes"))
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "modes")[:], DENSE)


@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
def test_a_damaged_tile_is_never_read_as_data(rows, tmp_path, damage):
    (tile,) = tmp_path.glob("scratch/*/c.1.2")
    content = bytearray(tile.read_bytes())
    content[9] ^= 1
    tile.unlink() if damage == "delete" else tile.write_bytes(
        content[: 50 if damage == "cut" else None]
    )
    with pytest.raises(romkit.StoreError, match=r"c\.1\.2 is missing or damaged"):
        np.asarray(rows)


def test_scratch_files_last_as_long_as_what_needs_them(slicing, tmp_path):
    rows = on_slices(DENSE, slicing)
    part, copy = rows[:2], pickle.loads(pickle.dumps(rows))
    del rows, copy
    gc.collect()
    np.testing.assert_array_equal(np.asarray(part), DENSE[:2])
    del part
    assert not (tmp_path / "scratch").exists()


def test_only_a_dead_process_of_this_machine_loses_its_scratch(tmp_path):
    ours = stamp()
    dead, foreign = ours.replace(f"-p{os.getpid()}-", "-p99999999-"), "m00000000-p99999999-00000000"
    for name in (ours, dead, foreign, "notes"):
        (tmp_path / name).mkdir()
    discard_abandoned(Location.of(tmp_path))
    assert sorted(os.listdir(tmp_path)) == sorted([ours, foreign, "notes"])


def test_the_keys_of_a_url_are_not_written_with_the_work(tmp_path):
    place = Location("s3://bucket/stores", {"secret": "hunter2"})
    posted = Posted(lambda key: place.options[key], Location.of(tmp_path / "work"))
    assert b"hunter2" not in (tmp_path / "work").read_bytes()
    assert pickle.loads(pickle.dumps(posted))("secret") == "hunter2"


def test_work_that_was_changed_on_disk_is_not_run(tmp_path):
    posted = Posted(abs, Location.of(tmp_path / "work"))
    assert pickle.loads(pickle.dumps(posted))(-2) == 2
    (tmp_path / "work").write_bytes(pickle.dumps(round))
    with pytest.raises(romkit.StoreError, match="damaged"):
        posted(-2)
