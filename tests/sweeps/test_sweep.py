from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import romkit


@pytest.fixture
def filled(block, tmp_path):
    return romkit.sweep(block.problem, block.thetas[:100], tmp_path)


def test_workers_fill_a_store_that_plain_readers_open(block, dask, tmp_path):
    import dask.array as da

    done = romkit.sweep(block.problem, block.thetas, tmp_path, executor=dask)
    assert (done.solved, done.reused) == (200, 0)
    group = zarr.open_group(done.path, mode="r")
    assert np.abs(group["snapshots"][:] - block.train).max() < 1e-14
    assert np.array_equal(group["parameters"][:], block.thetas)
    assert np.array_equal(group["coordinates"][:], block.problem.geometry.coordinates)
    assert np.array_equal(group["inner_product/data"][:], block.problem.product.matrix.data)
    assert (group.attrs["format"], group.attrs["fingerprint"]) == (1, done.fingerprint)
    assert xarray.open_zarr(done.path, consolidated=False).snapshots.dims == ("snapshot", "unknown")
    assert da.from_zarr(done.path, "snapshots").shape == (200, 2209)
    assert np.array_equal(
        romkit.open_store(done.path).take([150, 3]), group["snapshots"][:][[150, 3]]
    )


def test_a_second_sweep_solves_nothing(block, filled, tmp_path):
    for verify in (True, False):
        again = romkit.sweep(block.problem, block.thetas[:100], tmp_path, verify=verify)
        assert (again.path, again.solved, again.reused) == (filled.path, 0, 100)


def test_a_larger_sample_solves_only_the_new_parameters(block, filled, tmp_path):
    larger = romkit.sweep(block.problem, block.thetas[:170], tmp_path)
    assert (larger.solved, larger.reused) == (70, 100)
    assert np.abs(larger.take() - block.train[:170]).max() < 1e-14


def test_another_problem_shares_nothing(block, filled, tmp_path):
    other = romkit.thermal_block((4, 1), backend="skfem")
    assert romkit.sweep(other, block.thetas[:100], tmp_path).solved == 100


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[1000] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (Path.unlink, "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "wrong size"),
        (flip_a_byte, "fails its checksum"),
    ],
)
def test_a_damaged_chunk_is_never_read_and_is_solved_again(block, filled, tmp_path, damage, cause):
    damage(Path(filled.path, "snapshots/c.2.0"))
    with pytest.raises(romkit.StoreError, match=rf"c\.2\.0 \(rows 8 to 11\).*{cause}"):
        romkit.pod(romkit.open_store(filled.path), 3)
    mended = romkit.sweep(block.problem, block.thetas[:100], tmp_path)
    assert mended.solved == 4
    assert np.abs(mended.take() - block.train[:100]).max() < 1e-14


def test_damaged_parameters_are_noticed_and_rewritten(block, filled, tmp_path):
    flip_a_byte(Path(filled.path, "parameters/c/0/0"))
    with pytest.raises(romkit.InputError, match="'parameters' fails its checksum"):
        romkit.open_store(filled.path)
    assert romkit.sweep(block.problem, block.thetas[:100], tmp_path).solved == 0
    assert np.array_equal(romkit.open_store(filled.path).parameters, block.thetas[:100])


def test_an_all_zero_snapshot_is_data(tmp_path):
    for solved in (1, 0):
        done = romkit.sweep(romkit.transport(10), [[0.0]], tmp_path)
        assert done.solved == solved
        assert not done.take([0]).any()
