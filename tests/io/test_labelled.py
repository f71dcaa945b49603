"""netCDF, HDF5 and Zarr as xarray writes them: packed, masked, on grids and in time."""

import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

import romkit
from vtk_writers import read_vtu

pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")

FORMS = {"3.nc": "scipy", "4.nc": "h5netcdf", "4.h5": "h5netcdf", "2.zarr": 2, "3.zarr": 3}
ENCODINGS = [
    {},
    {"dtype": "i2", "scale_factor": 0.01, "add_offset": 285.0, "_FillValue": -32767},
    {"dtype": "i4", "scale_factor": 1e-5, "_FillValue": -1},
    {"dtype": "f4", "_FillValue": 1e20},
    {"dtype": "f8", "missing_value": -999.0, "_FillValue": None},
]


def save(dataset, path, encoding=None):
    form = FORMS[path.name[-6:] if path.suffix == ".zarr" else path.name[-4:]]
    if path.suffix == ".zarr":
        dataset.to_zarr(path, zarr_format=form, encoding=encoding)
    else:
        dataset.to_netcdf(path, engine=form, encoding=encoding)
    return path


def sea(steps=4, start="2020-01-01"):
    """T = 280 + t + lon + 2 lat, with land in one corner."""
    coordinates = {"lat": [0.0, 1, 3, 4], "lon": [0.0, 1, 2, 4, 5]}
    coordinates["time"] = "time", np.arange(steps, dtype=float), {"units": f"days since {start}"}
    data = xarray.Dataset(coords=coordinates)
    data["T"] = (280 + data.time + 2 * data.lat + data.lon).where((data.lon > 1) | (data.lat > 1))
    data["T"].attrs = {}
    return data


@given(
    st.sampled_from(list(FORMS)),
    st.sampled_from(ENCODINGS),
    st.permutations("tyxz"),
    st.integers(0, 99),
)
def test_random_packed_and_masked_files_read_as_xarray_reads_them(form, encoding, order, seed):
    random = np.random.default_rng(seed)
    sizes = dict(zip("txyz", random.integers([2, 2, 2, 1], 5), strict=True))
    axes = {name: np.cumsum(random.uniform(0.1, 1, size)) for name, size in sizes.items()}
    field = xarray.DataArray(random.uniform(280, 290, list(sizes.values())), axes)
    is_sea = random.random(field.shape[1:]) < 0.8
    is_sea.flat[0] = True
    with tempfile.TemporaryDirectory() as folder:
        data = field.where(is_sea).transpose(*order).to_dataset(name="T")
        file = save(data, Path(folder, form), {"T": encoding})
        train, _ = romkit.import_data(file, folder)
        with xarray.open_dataset(file, engine="zarr" if "zarr" in form else FORMS[form]) as back:
            expected = back["T"].transpose("t", ...).load()
        states = train.take()
    assert np.array_equal(train.product.split(states)["T"], expected, equal_nan=True)
    assert train.dim == is_sea.sum()
    assert np.array_equal(train.parameters[:, 0], axes["t"])
    for entry in (0, -1):
        place = dict(zip("xyz", train.geometry.coordinates[entry], strict=False))
        assert np.array_equal(states[:, entry], expected.sel(place).squeeze())


def test_land_is_left_out_of_norms_sensors_and_files(folder, imported):
    train = imported(save(sea(), folder / "4.nc"), inner_product="l2")
    assert train.dim == 16
    # The four nodes on land take their share of the cells around them with them.
    assert 14 < train.product.matrix.sum() < 18
    sensors = romkit.Sensors.at(train.geometry, [[2.5, 2.5], [2, 0], [1, 3]], "point")
    assert sensors.read(train[1]) == pytest.approx([288.5, 283, 288])
    for kind in ("average", "gaussian"):
        functionals = romkit.Sensors.at(train.geometry, [[2, 1]], kind, width=1.5).functionals
        assert 283 < (functionals @ train[0] / functionals.sum())[0] < 290
    with pytest.raises(romkit.InputError, match="by a gap in the data"):
        romkit.Sensors.at(train.geometry, [[1.5, 0.5]], "point")
    assert train.geometry.contains(romkit.Sensors.at(train.geometry, 6).positions).all()
    romkit.write_vtu(folder / "a.vtu", train.geometry, train[2])
    grid, on_points, _ = read_vtu(folder / "a.vtu")
    assert np.array_equal(on_points["T"], sea()["T"][2].values.ravel(), equal_nan=True)
    assert {grid.GetCellType(at) for at in range(12)} == {9}


def test_files_that_count_from_their_own_dates_make_one_run(folder, imported):
    for name, steps, start in [("a", 2, "2020-01-01"), ("b", 3, "2020-01-05")]:
        save(sea(steps, start), folder / f"{name}3.nc")
    train = imported(folder)
    assert (train.names, train.parameters.ravel().tolist()) == (("t",), [0, 1, 4, 5, 6])


@pytest.mark.parametrize(("unit", "second"), [("ms", 0.001), ("hours", 3600), ("m", None)])
def test_instants_in_other_units_are_converted_or_refused(folder, imported, unit, second):
    for name, own in {"a": "s", "b": unit}.items():
        data = sea(2)
        data["time"].attrs = {"units": own}
        save(data, folder / f"{name}3.nc")
    if second is None:
        with pytest.raises(romkit.InputError, match="counts time in 'm'"):
            imported(folder)
    else:
        assert imported(folder).parameters[-1, -1] == second


def test_instants_that_are_no_axis_of_their_own(folder, imported):
    for step in range(3):
        save(sea().isel(time=step + 1), folder / f"{step}3.nc")
    assert imported(folder).parameters.ravel().tolist() == [1, 2, 3]
    data = xarray.Dataset({"u": (("Time", "cell"), np.eye(3)), "XTIME": ("Time", [0, 0.5, 4])})
    assert imported(save(data, folder / "4.nc")).parameters.ravel().tolist() == [0, 0.5, 4]


def test_named_axes_decide_the_order_of_weights_and_of_later_files(folder, imported):
    axes = {"y": [0.0, 1, 2], "x": [5.0, 6, 7]}
    areas = xarray.DataArray(np.arange(1.0, 10).reshape(3, 3), axes)
    data = xarray.Dataset({"u": areas.expand_dims(time=[0, 1])})
    save(areas.T[:, ::-1].to_dataset(name="area"), folder.parent / "4.nc")
    train = imported(save(data, folder / "a3.nc"), inner_product=folder.parent / "4.nc")
    assert train.product.matrix.diagonal().tolist() == list(range(1, 10))
    save(data.transpose("time", "x", "y"), folder / "b3.nc")
    with pytest.raises(romkit.InputError, match="axes of u in another order"):
        imported(folder)


def test_zeros_stay_values_and_a_region_may_cross_the_seam_of_the_globe(folder, imported):
    group = zarr.create_group(folder / "a.zarr", zarr_format=2)
    arrays = {
        "u": np.zeros((2, 2, 4)),
        "lat": np.array([0.0, 1]),
        "lon": np.array([358.0, 359, 0, 1]),
    }
    for name, values in arrays.items():
        axes = ["time", "lat", "lon"] if name == "u" else [name]
        group.create_array(name, data=values, attributes={"_ARRAY_DIMENSIONS": axes})
    train = imported(folder / "a.zarr", inner_product="l2")
    assert (train.dim, train.product.matrix.sum()) == (8, pytest.approx(3))


@pytest.mark.parametrize("field", ["virtual", "linked"])
def test_data_that_hdf5_takes_from_another_file(folder, imported, field):
    layout = h5py.VirtualLayout((2, 2), "f8")
    layout[:] = h5py.VirtualSource("source.h5", "u", (2, 2))
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("source.h5", "u")
    with pytest.raises(romkit.InputError, match=r"source\.h5, which does not exist"):
        imported(folder / "a.h5", field=field)
    for level in (1, 2):
        with h5py.File(folder / "source.h5", "w") as file:
            file["u"] = level * np.eye(2)
        assert imported(folder / "a.h5", field=field)[0].tolist() == [level, 0]


def test_a_grid_that_turns_over_between_files_is_noted(folder, imported, caplog):
    data = sea().fillna(0)
    save(data, folder / "a3.nc")
    save(data.isel(lat=slice(None, None, -1)), folder / "b3.nc")
    imported(folder)
    assert "matched by their order" in caplog.text


def test_curved_grids_and_components_that_come_first(folder, imported):
    j, i = np.indices((3, 4), dtype=float)
    lon, lat = i + j / 2, j
    wind = np.array([[lon, lat], [-lon, 2 * lat]])
    places = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    data = xarray.Dataset({"wind": (("time", "component", "j", "i"), wind)}, places)
    train = imported(save(data, folder / "4.nc"), inner_product="l2")
    sensors = romkit.Sensors.at(train.geometry, [[2, 0.7]] * 2, "point", component=[0, 1])
    assert sensors.read(train[1]) == pytest.approx([-2, 1.4])
    assert train.product.matrix.sum() == pytest.approx(2 * 6)


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_attributes_unpack_an_array_with_no_named_axes(folder, imported, name):
    packed = np.array([[-1, 0, 100], [-1, 50, -100]], "i2")
    attributes = {"scale_factor": 0.01, "add_offset": 285.0, "_FillValue": -1}
    if name == "a.h5":
        with h5py.File(folder / name, "w") as file:
            file.create_dataset("T", data=packed).attrs.update(attributes)
    else:
        zarr.create_array(folder / name, data=packed, attributes=attributes)
    assert imported(folder / name).take() == pytest.approx(np.array([[285, 286], [285.5, 284]]))


def test_a_chunk_that_is_not_there_is_noted(folder, imported, caplog):
    zarr.create_array(folder / "a.zarr", data=np.ones((4, 3)), chunks=(2, 3))
    imported(folder / "a.zarr")
    assert not caplog.text
    shutil.rmtree(folder / "a.zarr/c/1")
    imported(folder / "a.zarr")
    assert caplog.text.count("1 of the 2 chunks") >= 1


@pytest.mark.parametrize("form", FORMS)
def test_a_truncated_file_is_refused_by_its_name(command, form):
    file = save(sea(40), Path(form))
    part = max((file / "T").rglob("*0"), key=lambda each: len(str(each))) if file.is_dir() else file
    part.write_bytes(part.read_bytes()[: part.stat().st_size * 9 // 10])
    said = command.refuses("task=snapshots", "problem=data", f"problem.snapshots={form}")
    assert form in said
    assert "truncated" in said


@pytest.mark.parametrize("suffix", ["mat", "npz", "h5"])
def test_one_array_of_a_file_is_named_wherever_a_file_is_given(command, suffix):
    k = np.linspace(1, 2, 8)[:, None]
    arrays = {
        "A": np.diag([1.0, 2, 4]),
        "f": np.ones(3),
        "x": np.arange(3.0),
        "k": k,
        "u": k * [1, 2, 3],
    }
    Path("conf/problem").mkdir(parents=True)
    file = Path(f"conf/problem/model.{suffix}")
    if suffix == "mat":
        io.savemat(file, arrays | {"A": sparse.csc_array(arrays["A"])})
    elif suffix == "npz":
        np.savez(file, **arrays)
    else:
        with h5py.File(file, "w") as opened:
            opened.update(arrays)
    Path("conf/problem/m.yaml").write_text(
        f"defaults: [matrices]\nparameters: {{k: [1, 2]}}\ncoordinates: {file.name}:x\n"
        f"operator: [{{file: '{file.name}:A', coefficient: k}}]\nload: [{{file: '{file.name}:f'}}]"
    )
    quick = "task=snapshots", "test.size=0"
    record = command("--config-dir=conf", "problem=m", f"train.file={file}:k", *quick)
    assert romkit.open_store(record["stores"]["train"]).take() == pytest.approx(1 / (k * [1, 2, 4]))
    given = {"snapshots": "u", "parameters": "k", "inner_product": "A"}
    record = command(
        "problem=data", *(f"problem.{key}={file}:{name}" for key, name in given.items()), *quick
    )
    train = romkit.open_store(record["stores"]["train"])
    assert train.product.norms(train.take()) == pytest.approx(np.sqrt(45) * train.parameters[:, 0])
    with pytest.raises(romkit.InputError, match=rf'Name one, as in "model\.{suffix}:A"'):
        romkit.matrix_problem({"k": (1, 2)}, [("k", file)], [(1, np.ones(3))])
