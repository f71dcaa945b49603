import tracemalloc
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import zarr
from scipy import io

import romkit
from romkit.domain.mesh import Mesh

STATES = np.random.default_rng(0).integers(-99, 99, (12, 9)).astype(float)
POINTS = np.pad(Mesh.unit_box([2, 2]).vertices, ((0, 0), (0, 1)))
QUADS = [("quad", np.array([0, 1, 4, 3]) + np.array([[0], [1], [3], [4]]))]


def new_matlab(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = array.T


def hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["results/u"] = array


WRITERS = {
    "a.npy": np.save,
    "single.npy": lambda path, array: np.save(path, array.astype(">f4")),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array, dtype=int)),
    "a.npz": lambda path, array: np.savez_compressed(path, u=array),
    "old.mat": lambda path, array: io.savemat(path, {"u": array}),
    "new.mat": new_matlab,
    "a.h5": hdf5,
    "a.zarr": zarr.save_array,
    "a.csv": lambda path, array: np.savetxt(path, array, delimiter=","),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_arrays_in_every_container(folder, imported, name, layout):
    WRITERS[name](folder / name, STATES if layout == "rows" else STATES.T.copy())
    assert np.array_equal(imported(folder / name, layout=layout).take(), STATES)


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf"])
def test_a_series_comes_in_natural_order_with_its_mesh(folder, imported, suffix):
    for run, state in enumerate(STATES):
        meshio.write(
            folder / f"run{run}.{suffix}", meshio.Mesh(POINTS, QUADS, {"u": state, "v": -state})
        )
    snapshots = imported(folder / f"*.{suffix}", field="u", inner_product="l2")
    assert np.array_equal(snapshots.take(), STATES)
    assert snapshots.product.norms(POINTS[None, :, 0]) == pytest.approx(np.sqrt(1 / 3))
    with pytest.raises(romkit.InputError, match="holds the fields: u, v"):
        imported(folder)


def test_an_xdmf_time_series_of_cell_values(folder, imported, monkeypatch):
    monkeypatch.chdir(folder)
    with meshio.xdmf.TimeSeriesWriter("s.xdmf") as writer:
        writer.write_points_cells(POINTS, QUADS)
        for step, state in enumerate(STATES):
            writer.write_data(step / 4, cell_data={"u": [state[:4]]})
    snapshots = imported(folder / "s.xdmf", inner_product="l2")
    assert np.array_equal(snapshots.take(), STATES[:, :4])
    assert snapshots.parameters[:, 0] == pytest.approx(np.arange(12) / 4)
    assert snapshots.product.matrix.toarray() == pytest.approx(np.eye(4) / 4)


def test_held_out_snapshots_keep_their_parameters(folder):
    np.save(folder / "a.npy", STATES)
    train, test = romkit.import_data(folder / "a.npy", folder, parameters=np.arange(12), hold_out=3)
    rows = [each.parameters[:, 0].astype(int) for each in (train, test)]
    assert sorted(np.concatenate(rows)) == list(range(12))
    assert np.array_equal(test.take(range(3)), STATES[rows[1]])


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (1.79e308, "the filler value"), (1j, "complex")]
)
def test_values_that_are_no_data_are_named(folder, imported, value, cause):
    np.save(folder / "a.npy", np.where(np.arange(108).reshape(12, 9) == 48, value, STATES))
    with pytest.raises(romkit.InputError, match=rf"a\.npy: (row 6 holds )?{cause}"):
        imported(folder / "a.npy")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "old.mat", "a.h5"])
def test_a_truncated_file_is_named(folder, imported, name):
    WRITERS[name](folder / name, STATES)
    (folder / name).write_bytes((folder / name).read_bytes()[:-100])
    with pytest.raises(romkit.InputError, match=f"{name}.*truncated"):
        imported(folder / name)


def test_lengths_that_differ_are_named(folder, imported):
    for run, length in enumerate([5, 5, 4]):
        np.save(folder / f"r{run}.npy", np.ones(length))
    with pytest.raises(romkit.InputError, match=r"r2\.npy holds 4 values, but .*r0\.npy holds 5"):
        imported(folder)
    with pytest.raises(romkit.InputError, match=r"has 2 rows, but .* holds 3 snapshots"):
        imported(folder, parameters=[1, 2])


def test_a_damaged_chunk_is_named_and_read_again(folder, caplog):
    np.save(folder / "a.npy", STATES)
    path = romkit.import_data(folder / "a.npy", folder)[0].path
    Path(path, "snapshots/c.7.0").unlink()
    assert romkit.import_data(folder / "a.npy", folder)[0].solved == 1
    assert "The chunks 7 of" in caplog.text


def test_a_large_file_is_streamed(folder, imported):
    np.lib.format.open_memmap(folder / "a.npy", "w+", "f4", (2000, 20_000)).flush()
    tracemalloc.start()
    imported(folder / "a.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (folder / "a.npy").stat().st_size / 3


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_exported_fields_come_back(folder, imported, degree):
    geometry = romkit.Geometry.lagrange(Mesh.unit_box([2, 3]), degree)
    state = geometry.nodes[:, 0] ** 2
    romkit.write_vtu(folder / "u.vtu", geometry, {"<u>": state})
    back = imported(folder / "u.vtu", inner_product="l2")
    assert np.array_equal(back.take([0])[0], state)
    assert abs(back.product.matrix - geometry.mass).max() < 1e-15


def test_dotted_counters_run_numbers_and_moved_points(folder, imported, caplog):
    for run, state in enumerate(STATES, 1):
        meshio.write(
            folder / f"case1.{run}.vtu",
            meshio.Mesh(POINTS[:: 1 if run < 12 else -1], QUADS, {"u": state}),
        )
    (folder / "p.csv").write_text("run,k\n" + "".join(f"{run},0.{run}\n" for run in range(12)))
    snapshots = imported(folder / "*.vtu", parameters=folder / "p.csv")
    assert np.array_equal(snapshots.take(), STATES)
    assert snapshots.names == ("k",)
    assert "matched by their order" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        ["t_-10", "t_-2", "t_-0.5"],
        ["t-1.5", "t-1", "t0", "t0.25", "t2"],
        ["run-1", "run-2", "run-10"],
        ["re_1e-05", "re_0.001", "re_1e+02"],
        ["sim2.8", "sim2.9", "sim2.10", "sim2.11"],
        ["t0.05", "t0.10", "t1.00"],
        ["Re5e2", "Re1e3", "Re2e3"],
        ["2024-01-09", "2024-01-10", "2024-02-01"],
    ],
    ids=lambda names: names[0],
)
def test_files_come_in_the_order_of_the_numbers_in_their_names(folder, imported, names):
    for rank, name in enumerate(names):
        np.save(folder / f"{name}.npy", [rank, 1])
    assert imported(folder).take()[:, 0].tolist() == list(range(len(names)))


@pytest.mark.parametrize("form", ["{}/u{}.npy", "u{1}", "{}", r"{}\u{}.npy"])
def test_a_column_that_names_the_files_decides_the_order(folder, form):
    for run in range(3):
        (folder / f"sim{run}").mkdir()
        np.save(folder / f"sim{run}/u{run}.npy", [run, 1])

    def parameters(runs):
        rows = [f"{form.format(f'sim{run}', run)},{10 * run}" for run in runs]
        (folder / "p.csv").write_text("\n".join(["file,k", *rows]))
        found = romkit.import_data(folder / "*/u*.npy", folder, parameters=folder / "p.csv")
        return found[0].parameters.ravel().tolist()

    assert parameters([2, 7, 0, 1]) == [0, 10, 20]
    with pytest.raises(romkit.InputError, match=r"has no row for .*u1\.npy"):
        parameters([2, 7, 0])


def test_run_numbers_and_coordinates_in_tables(folder, imported, caplog):
    for run in (1, 2, 10):
        (folder / f"run{run}.csv").write_text(f"x,T\n0,{run}\n0.5,1\n2,1\n")
    table = folder.parent / "p.csv"
    table.write_text("run,k\n10,0.1\n1,0.2\n2,0.3\n")
    snapshots = imported(folder / "*.csv", field="T", parameters=table)
    assert snapshots.parameters.ravel().tolist() == [0.2, 0.3, 0.1]
    assert snapshots.geometry.coordinates.ravel().tolist() == [0, 0.5, 2]
    table.write_text("run,k\n7,0.1\n5,0.2\n6,0.3\n")
    imported(folder / "*.csv", field="T", parameters=table)
    assert "run1.csv has row 2 of 3" in caplog.text
    assert "is not in order" in caplog.text


@pytest.mark.parametrize(
    ("header", "cause"),
    [("T", None), ("time,u", None), ("x [m],T", "coordinates too"), ("T,p", "a time or a value")],
)
def test_a_series_of_tables_gives_its_one_field_or_asks_which(folder, imported, header, cause):
    for run in (1, 2):
        rows = [[row, 10 * run + row][-len(header.split(",")) :] for row in range(3)]
        np.savetxt(folder / f"{run}.csv", rows, delimiter=",", header=header, comments="")
    if cause:
        with pytest.raises(romkit.InputError, match=cause):
            imported(folder)
    else:
        assert imported(folder).take().tolist() == [[10, 11, 12], [20, 21, 22]]


def test_several_states_are_not_exported_as_one(folder):
    with pytest.raises(romkit.InputError, match="one state"):
        romkit.write_vtu(folder / "u.vtu", romkit.transport(9).geometry, STATES)


def test_renumbered_cells_are_noted(folder, imported, caplog):
    for run, order in enumerate([1, -1]):
        cells = [("quad", QUADS[0][1][::order])]
        meshio.write(
            folder / f"{run}.vtu", meshio.Mesh(POINTS, cells, cell_data={"u": [STATES[0, :4]]})
        )
    imported(folder)
    assert "matched by their order" in caplog.text
