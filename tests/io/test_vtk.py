"""VTK's files: romkit's values and volumes against VTK's own."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.vtkCommonCore import vtkIdList
from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOExodus import vtkExodusIIWriter

import romkit
import vtk_writers as vtk
from vtk_writers import add, block, points_of, read_vtu, scattered, sizes_of, write

ENCODINGS = st.fixed_dictionaries(
    {
        "mode": st.sampled_from(["Ascii", "Binary", "Appended"]),
        "compressor": st.sampled_from(["None", "ZLib", "LZ4", "LZMA"]),
        "raw": st.booleans(),
        "wide": st.booleans(),
        "swapped": st.booleans(),
    }
)
KINDS = st.one_of(
    st.lists(st.sampled_from(kinds), min_size=1, max_size=4)
    for kinds in (vtk.LINES, vtk.SURFACES, vtk.SOLIDS)
)
FIELDS = st.lists(
    st.tuples(st.booleans(), st.sampled_from([1, 2, 3, 9]), st.sampled_from(["f8", "f4", "i4"])),
    min_size=1,
    max_size=6,
)


def with_fields(grid, fields, random):
    """Adds f0, f1, … and returns their values, which any encoding holds exactly."""
    values = {}
    for at, (on_cells, width, dtype) in enumerate(fields):
        count = grid.GetNumberOfCells() if on_cells else grid.GetNumberOfPoints()
        values[f"f{at}"] = (random.integers(-999, 999, (count, width)) / 4).astype(dtype)
        add(grid.GetCellData() if on_cells else grid.GetPointData(), f"f{at}", values[f"f{at}"])
    return values


def write_pieces(folder, grids, form, fields, encoding):
    if form == "vtm":
        blocks = model.vtkMultiBlockDataSet()
        for at, grid in enumerate(grids):
            blocks.SetBlock(at, grid)
        return write(folder / "a.vtm", blocks, **encoding)
    names = [write(folder / f"{at}.vtu", grid, **encoding).name for at, grid in enumerate(grids)]
    if form == "pvd":
        body = "".join(
            f'<DataSet timestep="2" part="{at}" file="{name}"/>' for at, name in enumerate(names)
        )
        kind = "Collection"
    else:
        types, kind = {"f8": "Float64", "f4": "Float32", "i4": "Int32"}, "PUnstructuredGrid"
        body = '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        for tag, place in (("PPointData", False), ("PCellData", True)):
            arrays = "".join(
                f'<PDataArray type="{types[dtype]}" Name="f{at}" NumberOfComponents="{width}"/>'
                for at, (on_cells, width, dtype) in enumerate(fields)
                if on_cells == place
            )
            body += f"<{tag}>{arrays}</{tag}>"
        body += "".join(f'<Piece Source="{name}"/>' for name in names)
    (folder / f"a.{form}").write_text(f'<VTKFile type="{kind}"><{kind}>{body}</{kind}></VTKFile>')
    return folder / f"a.{form}"


@settings(max_examples=100, phases=[Phase.generate])
@given(
    KINDS,
    FIELDS,
    ENCODINGS,
    st.sampled_from(["vtu", "vtk", "pvtu", "vtm", "pvd"]),
    st.integers(1, 3),
)
def test_random_meshes_and_fields_read_as_vtk_wrote_them(kinds, fields, encoding, form, pieces):
    random, fields = np.random.default_rng([*kinds, pieces]), [(True, 1, "f8"), *fields]
    if form == "vtk" and {72, 79} & set(kinds):  # VTK's format 4.2 turns their nodes about
        encoding["wide"] = False
    grids = [scattered(kinds, random) for _ in range(1 if form in ("vtu", "vtk") else pieces)]
    written = [with_fields(grid, fields, random) for grid in grids]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if form in ("vtu", "vtk"):
            file = write(folder / f"a.{form}", grids[0], **encoding)
        else:
            file = write_pieces(folder, grids, form, fields, encoding)
        names = list(written[0])
        weights = dict.fromkeys(names, 1.0)
        train, _ = romkit.import_data(
            file, folder, field=names, inner_product="l2", weights=weights
        )
        state = train[0]
        romkit.write_vtu(folder / "back.vtu", train.geometry, state)
        back, on_points, on_cells = read_vtu(folder / "back.vtu")
    sizes = np.concatenate([sizes_of(grid) for grid in grids])
    for name, values in train.product.split(state).items():
        expected = np.vstack([each[name] for each in written])
        assert np.array_equal(values.reshape(expected.shape), expected)
        drawn = (on_points | on_cells)[name].reshape(len(expected), -1)
        assert np.array_equal(drawn[:, : expected.shape[1]], expected)
    for (field, own), (_, width, _) in zip(train.product.by_field, fields, strict=True):
        assert own.matrix.sum() == pytest.approx(width * sizes.sum(), rel=1e-5), field.name
    assert train.product.by_field[0][1].matrix.diagonal() == pytest.approx(sizes, rel=1e-5)
    assert [back.GetCellType(at) for at in range(len(sizes))] == kinds * len(grids)


@pytest.mark.parametrize("kind", [*vtk.LINES, *vtk.SURFACES, *vtk.SOLIDS])
def test_every_type_of_cell_has_its_volume_and_holds_linear_fields(folder, imported, kind):
    grid = scattered([kind], np.random.default_rng(kind))
    add(grid.GetPointData(), "u", points_of(grid) @ [1, 2, 3])
    train = imported(write(folder / "a.vtu", grid), inner_product="l2")
    assert train.product.matrix.sum() == pytest.approx(sizes_of(grid).sum(), rel=1e-5)
    geometry = train.geometry
    points, _, values = geometry.quadrature()
    kept = np.ptp(points_of(grid), axis=0) > 0
    assert values @ train[0] == pytest.approx(points @ np.array([1, 2, 3])[kept])
    assert geometry.contains(points).all()


@pytest.mark.parametrize("kind", [12, 13, 24, 25, 29, 42, 71, 72, 73])
@pytest.mark.parametrize("on_cells", [False, True])
def test_warped_and_curved_cells_have_their_true_volume(folder, imported, kind, on_cells):
    """The box [0, 2] × [0, 3] × [0, 2], whose top is raised by a quadratic that the cells hold."""
    grid = block(12 if kind == 42 else kind)
    grid = vtk.vtkConvertToPolyhedra()(grid) if kind == 42 else grid
    x, y, z = points_of(grid).T
    bend, volume = {12: (x * y, 18), 42: (x * y, 18), 13: (x, 12)}.get(kind, (x * 1.0, 12))
    z += z * bend / 10
    count = grid.GetNumberOfCells() if on_cells else len(x)
    add(grid.GetCellData() if on_cells else grid.GetPointData(), "u", np.ones(count))
    train = imported(write(folder / "a.vtu", grid), inner_product="l2")
    assert train.product.norms(train[0]) ** 2 == pytest.approx(12 + volume / 10, rel=1e-9)


@pytest.mark.parametrize("kind", [7, 42])
def test_a_cell_that_is_not_convex_has_its_true_size(folder, imported, kind):
    ell = [(2, 1), (1, 1), (1, 5), (0, 5), (0, 0), (5, 0), (5, 1)]
    grid = vtk.one_cell(7, [(x, y, z) for z in range(1 + (kind == 42)) for x, y in ell])
    if kind == 42:
        sides = [[at, (at + 1) % 7, (at + 1) % 7 + 7, at + 7] for at in range(7)]
        faces = [list(range(7))[::-1], list(range(7, 14)), *sides]
        grid.Allocate(1)
        stream = vtkIdList()
        for each in (len(faces), *(each for face in faces for each in (len(face), *face))):
            stream.InsertNextId(each)
        grid.InsertNextCell(42, stream)
    add(grid.GetCellData(), "u", [1.0])
    train = imported(write(folder / "a.vtu", grid), inner_product="l2")
    assert train.product.matrix.sum() == pytest.approx(9)


@pytest.mark.parametrize(("kind", "order"), [(68, 3), (69, 3), (69, 4), (71, 3)])
def test_lagrange_simplices_hold_their_polynomials(folder, imported, kind, order):
    grid = block(kind, order=order)
    add(grid.GetPointData(), "u", points_of(grid).sum(axis=1) ** order)
    train = imported(write(folder / "a.vtu", grid))
    points = np.random.default_rng(0).uniform(0, 2, (20, train.geometry.dim))
    assert train.geometry.evaluation(points) @ train[0] == pytest.approx(points.sum(1) ** order)


def structured(suffix):
    image = vtk.image()
    if suffix == ".vtr":
        axes = (vtk.numpy_to_vtk(np.arange(count) ** 2.0, deep=True) for count in (4, 3, 2))
        grid = model.vtkRectilinearGrid(dimensions=(4, 3, 2))
        for setter, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{setter}Coordinates")(axis)
        return grid
    if suffix == ".vtp":
        return vtkGeometryFilter()(image)
    return vtkImageDataToPointSet()(image) if suffix == ".vts" else image


@pytest.mark.parametrize("suffix", [".vti", ".vtr", ".vts", ".vtp"])
@pytest.mark.parametrize("is_legacy", [False, True])
def test_grids_and_surfaces(folder, imported, suffix, is_legacy):
    grid = structured(suffix)
    fields = with_fields(grid, [(True, 1, "f8"), (False, 3, "f4")], np.random.default_rng(0))
    file = write(folder / f"a{'.vtk' if is_legacy else suffix}", grid)
    train = imported(file, field=["f0", "f1"], inner_product="l2")
    assert np.array_equal(train[0], np.concatenate([each.ravel() for each in fields.values()]))
    assert train.product.by_field[0][1].matrix.diagonal() == pytest.approx(sizes_of(grid))
    places = [grid.GetPoint(at) for at in range(grid.GetNumberOfPoints())]
    assert train.geometry.fields["f1"].nodes == pytest.approx(np.array(places))


def series(folder, times, form="pvd", level=0):
    folder.mkdir(exist_ok=True)
    entries = []
    for step, time in enumerate(times):
        grid = vtk.image()
        add(grid.GetPointData(), "u", level + time * np.arange(24.0))
        entries.append({"name": write(folder / f"s{step}.vti", grid).name, "time": time})
    if form == "series":
        (folder / "s.vti.series").write_text(json.dumps({"files": entries}))
    elif form == "pvd":
        sets = "".join(
            f'<DataSet timestep="{each["time"]}" file="{each["name"]}"/>' for each in entries
        )
        (folder / "s.pvd").write_text(
            f'<VTKFile type="Collection"><Collection>{sets}</Collection></VTKFile>'
        )


@pytest.mark.parametrize(("form", "pattern"), [("pvd", "*/s.pvd"), ("series", "*"), ("", "*")])
def test_runs_of_their_own_lengths_make_one_set(folder, tmp_path, form, pattern):
    runs = {
        run: [step * (0.1 * run if form else 1) for step in range(2 + run)] for run in (1, 2, 3, 10)
    }
    for run, times in runs.items():
        series(folder / f"run{run}", times, form, level=run)
    (tmp_path / "p.csv").write_text("case,k\nrun10,10\nrun2,2\nrun1,1\nrun3,3\n")
    train, test = romkit.import_data(
        folder / pattern, tmp_path, parameters=tmp_path / "p.csv", hold_out=4
    )
    assert train.names == ("k", "t")
    assert len(train) + len(test) == 24
    assert not set(train.parameters[:, 0]) & set(test.parameters[:, 0])
    for each in (train, test):
        assert each.take() == pytest.approx(each.parameters @ [np.ones(24), np.arange(24)])

    unlabelled, _ = romkit.import_data(folder / pattern, tmp_path)
    assert np.bincount(unlabelled.parameters[:, 0].astype(int)).tolist() == [3, 4, 5, 12]
    last, _ = romkit.import_data(folder / pattern, tmp_path, times="last", parameters=[1, 2, 3, 10])
    assert last.names == ("theta1",)
    assert last[:, 1] == pytest.approx([run + times[-1] for run, times in runs.items()])
    window, _ = romkit.import_data(folder / pattern, tmp_path, times=(0.2, 1))
    assert len(window) == sum(0.2 <= time <= 1 for times in runs.values() for time in times)
    with pytest.raises(romkit.InputError, match=r"has 3 rows, but .* 24 snapshots in 4 runs"):
        romkit.import_data(folder / pattern, tmp_path, parameters=[1, 2, 3])


def test_editing_one_step_of_a_series_makes_a_new_store(folder, imported):
    series(folder, [0, 1, 2])
    first = imported(folder / "s.pvd")
    (folder / "s2.vti").write_bytes((folder / "s1.vti").read_bytes())
    assert imported(folder / "s.pvd").path != first.path
    (folder / "s2.vti").unlink()
    with pytest.raises(romkit.InputError, match=r"s2\.vti, which does not exist"):
        imported(folder / "s.pvd")


def test_each_file_may_tell_its_own_instant(folder, imported):
    for step, time in enumerate([0.5, 2.0, 2.5]):
        grid = vtk.image()
        add(grid.GetPointData(), "u", np.ones(24))
        add(grid.GetFieldData(), "TimeValue", [time])
        write(folder / f"s{step}.vti", grid)
    assert imported(folder).parameters.ravel().tolist() == [0.5, 2, 2.5]
    assert imported(folder, parameters=[7, 8, 9]).names == ("theta1",)


def test_a_name_on_points_and_cells(folder, imported, caplog):
    grid = vtk.image()
    add(grid.GetPointData(), "p", np.ones(24))
    add(grid.GetCellData(), "p", np.arange(6.0))
    file = write(folder / "a.vti", grid)
    assert imported(file, location="cells")[0].tolist() == list(range(6))
    assert not caplog.text
    assert imported(file).dim == 24
    assert "problem.location=cells" in caplog.text


def test_ghosts_patches_and_invalid_points_are_left_out_and_said(folder, imported, caplog):
    caplog.set_level("INFO", "romkit")
    grid, wall, blocks = vtk.image((4, 2, 2)), vtk.image((4, 2, 1)), model.vtkMultiBlockDataSet()
    add(grid.GetCellData(), "vtkGhostType", np.array([0, 0, 1], "u1"))
    add(grid.GetPointData(), "vtkValidPointMask", (np.arange(16) > 0).astype("i1"))
    for at, (name, each) in enumerate({"fluid": grid, "wall": wall}.items()):
        add(each.GetCellData(), "p", [1.0, 2, 3])
        add(each.GetPointData(), "T", np.arange(each.GetNumberOfPoints(), dtype=float))
        blocks.SetBlock(at, each)
        blocks.GetMetaData(at).Set(blocks.NAME(), name)
    train = imported(write(folder / "a.vtm", blocks), field=["p", "T"])
    assert train[0].tolist() == [1, 2, *(at for at in range(1, 16) if at % 4 < 3)]
    assert "p (on 2 cells, not on the blocks wall, without 1 ghost cells)" in caplog.text
    assert "Of the 16 entries of T, 5 have no value" in caplog.text


def test_a_grid_in_pieces_with_ghosts_has_each_cell_once(folder, imported):
    from vtkmodules.vtkImagingCore import vtkRTAnalyticSource
    from vtkmodules.vtkIOParallelXML import vtkXMLPImageDataWriter

    source = vtkRTAnalyticSource(whole_extent=(0, 6, 0, 4, 0, 4))
    writer = vtkXMLPImageDataWriter(number_of_pieces=3, end_piece=2, ghost_level=1)
    writer.SetFileName(str(folder / "a.pvti"))
    writer.SetInputConnection(source.GetOutputPort())
    writer.Write()
    train = imported(folder / "a.pvti", inner_product="l2")
    assert (train.dim, train.product.matrix.sum()) == (7 * 5 * 5, pytest.approx(96))


def test_a_point_in_no_cell_has_no_weight(folder, imported):
    grid = scattered([5], np.random.default_rng(0))
    grid.GetPoints().InsertNextPoint(9, 9, 9)
    add(grid.GetPointData(), "u", [1.0, 1, 1, 5])
    file = write(folder / "a.vtu", grid)
    assert imported(file).dim == 4
    train = imported(file, inner_product="l2")
    assert train.product.norms(train[0]) ** 2 == pytest.approx(sizes_of(grid)[0])
    romkit.write_vtu(folder / "b.vtu", train.geometry, train[0])
    assert np.array_equal(read_vtu(folder / "b.vtu")[1]["u"], [1, 1, 1, np.nan], equal_nan=True)


def test_what_romkit_writes_imports(folder, imported):
    grid = block(12)
    fields = with_fields(grid, [(False, 3, "f8"), (True, 1, "f8")], np.random.default_rng(0))
    for names in (["f0"], ["f1"], ["f1", "f0"]):
        train = imported(write(folder / "a.vtu", grid), field=names)
        romkit.write_vtu(folder / "b.vtu", train.geometry, train[0])
        back = imported(folder / "b.vtu", field=names if len(names) > 1 else None)
        assert [each.name for each in back.product.fields] == names
        assert np.array_equal(back[0], np.concatenate([fields[name].ravel() for name in names]))


def write_exodus(path):
    from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    class Steps(VTKPythonAlgorithmBase):
        def RequestInformation(self, request, inputs, outputs):
            outputs.GetInformationObject(0).Set(Pipeline.TIME_STEPS(), [0, 0.5, 2], 3)
            outputs.GetInformationObject(0).Set(Pipeline.TIME_RANGE(), [0, 2], 2)
            return 1

        def RequestData(self, request, inputs, outputs):
            time, grid = outputs.GetInformationObject(0).Get(Pipeline.UPDATE_TIME_STEP()), block(12)
            add(grid.GetPointData(), "T", 300 + time * points_of(grid)[:, 0] / 3)
            add(grid.GetCellData(), "k", np.arange(12) + time)
            add(grid.GetCellData(), "ObjectId", (1 + np.arange(12) // 6).astype("i4"))
            model.vtkUnstructuredGrid.GetData(outputs).ShallowCopy(grid)
            return 1

    steps = Steps(nInputPorts=0, outputType="vtkUnstructuredGrid")
    writer = vtkExodusIIWriter(file_name=str(path), write_all_time_steps=1, store_doubles=1)
    writer.SetInputConnection(steps.GetOutputPort())
    writer.Write()
    return path


def test_exodus_with_two_blocks(folder, imported):
    train = imported(write_exodus(folder / "a.e"), field=["T", "k"], inner_product="l2")
    assert train.parameters.ravel().tolist() == [0, 0.5, 2]
    fields = train.product.split(train[2])
    assert np.array_equal(fields["T"], 300 + 2 * points_of(block(12))[:, 0] / 3)
    assert np.array_equal(fields["k"], np.arange(12) + 2)
    assert train.product.by_field[0][1].matrix.sum() == pytest.approx(12)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a.vtu", {"raw": True, "compressor": "None"}),
        ("a.vtu", {"mode": "Ascii"}),
        ("a.vti", {}),
        ("a.vtk", {}),
        ("a.vtk", {"mode": "Ascii"}),
        ("a.e", None),
    ],
)
@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.7, 0.97])
def test_a_truncated_file_is_refused_by_its_name(command, name, encoding, share):
    grid = vtk.image((9, 9, 2)) if name == "a.vti" else block(12, (8, 8, 1))
    add(grid.GetPointData(), "T", np.random.default_rng(0).random(162))
    file = write_exodus(Path(name)) if encoding is None else write(Path(name), grid, **encoding)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    said = command.refuses(
        "task=snapshots", "problem=data", f"problem.snapshots={name}", "problem.field=T"
    )
    assert name in said
    assert "truncated" in said


@pytest.mark.parametrize("mode", ["Ascii", "Binary"])
@pytest.mark.parametrize("suffix", [".vtu", ".vti", ".vtr", ".vts", ".vtp"])
def test_no_cut_of_a_legacy_file_gives_other_values(folder, imported, suffix, mode):
    grid = block(9) if suffix == ".vtu" else structured(suffix)
    values = np.arange(grid.GetNumberOfPoints()) % 10.0
    add(grid.GetPointData(), "u", values)
    grid.GetPointData().SetActiveScalars("u" if mode == "Ascii" else None)
    content = write(folder / "a.vtk", grid, mode).read_bytes()
    for length in [*range(0, len(content) - 20, 23), *range(len(content) - 20, len(content))]:
        (folder / "a.vtk").write_bytes(content[:length])
        with suppress(romkit.InputError):
            assert np.array_equal(imported(folder / "a.vtk")[0], values), length


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('NumberOfPoints="36"', 'NumberOfPoints="37"'),
        ('NumberOfCells="12"', 'NumberOfCells="13"'),
        ("0 1 4 3", "0 1 4 99"),
    ],
)
def test_counts_are_held_against_what_a_file_declares(folder, imported, old, new):
    grid = block(12)
    add(grid.GetPointData(), "u", np.ones(36))
    text = write(folder / "a.vtu", grid, mode="Ascii").read_text()
    assert old in text
    (folder / "a.vtu").write_text(text.replace(old, new, 1))
    with pytest.raises(romkit.InputError, match=r"a\.vtu.*damaged"):
        imported(folder / "a.vtu")


@pytest.mark.parametrize(
    ("name", "start", "called"),
    [
        ("a.cgns", b"\x89HDF", "CGNS"),
        ("a.case", b"FORMAT\ntype: ensight gold\n", "EnSight"),
        ("a.plt", b"#!TDV112\x01\0", "Tecplot"),
        ("a.nc", b"CDF\x05\0\0", "CDF-5"),
        ("a.e.4.0", b"CDF\x02", "epu"),
    ],
)
def test_a_format_that_is_not_read_is_named(folder, imported, name, start, called):
    (folder / name).write_bytes(start)
    with pytest.raises(romkit.InputError, match=called) as refusal:
        imported(folder / name)
    assert "damaged" not in str(refusal.value)
