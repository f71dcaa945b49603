"""Files in the forms of OpenFOAM, FEniCS, DOLFINx and ParaView."""

import gzip
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

import romkit
from romkit.domain.mesh import Mesh

SQUARE = Mesh.unit_box([3, 2])
X, Y = SQUARE.vertices.T
TIMES = [0, 0.5, 1.25]


def foam_file(path, kind, body, form="ascii"):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = f"FoamFile\n{{\nversion 2.0;\nformat {form};\nclass {kind};\nobject {path.name};\n}}\n"
    path.write_bytes(head.encode() + (body if isinstance(body, bytes) else body.encode()))


def foam_list(rows):
    def item(row):
        return f"({' '.join(map(repr, row))})" if isinstance(row, list) else repr(row)

    return f"{len(rows)}\n(\n" + "\n".join(map(item, np.asarray(rows).tolist())) + "\n)\n"


def pressure(x, time):
    return 101325 + time * x / 1000


def foam_case(folder, edges, form="ascii"):
    """A row of cells between these x, with walls all around."""
    count, mesh = len(edges) - 1, folder / "constant/polyMesh"
    points = [[x, y, z] for x in edges for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    across = [list(range(4 * at, 4 * at + 4)) for at in range(count + 1)]
    sides = [
        [4 * at + a, 4 * at + (a + 1) % 4, 4 * at + 4 + (a + 1) % 4, 4 * at + 4 + a]
        for at in range(count)
        for a in range(4)
    ]
    faces = [*across[1:], across[0][::-1], *sides]
    foam_file(mesh / "points", "vectorField", foam_list(np.array(points, float)))
    foam_file(
        mesh / "faces", "faceList", foam_list(faces).replace("\n(", "\n4(").replace("4(", "(", 1)
    )
    foam_file(
        mesh / "owner", "labelList", foam_list([*range(count), 0, *np.repeat(range(count), 4)])
    )
    foam_file(mesh / "neighbour", "labelList", foam_list(range(1, count)))
    walls = (
        f"1\n(\nwalls {{ type wall; nFaces {len(faces) - count + 1}; startFace {count - 1}; }}\n)\n"
    )
    foam_file(mesh / "boundary", "polyBoundaryMesh", walls)
    centres = np.convolve(edges, [0.5, 0.5], "valid")
    for time in TIMES:
        fields = {
            "p": ("Scalar", pressure(centres, time)),
            "U": ("Vector", np.outer(centres, [time, 0, 1 / 3])),
        }
        for name, (kind, values) in fields.items():
            listed = foam_list(values).encode()
            if form == "binary":
                listed = b"%d\n(%b)" % (count, values.tobytes())
            internal = b"nonuniform List<%b> %b" % (kind.lower().encode(), listed)
            internal = b"uniform 101325" if (name, time) == ("p", 0) else internal
            body = b"dimensions [0 0 0 0 0 0 0];\ninternalField %b;\n" % internal
            body += b"boundaryField { walls { type zeroGradient; } }\n"
            file = folder / f"{time:g}" / name
            foam_file(file, f"vol{kind}Field", body, form.replace("zipped", "ascii"))
            if form == "zipped":
                file.with_suffix(".gz").write_bytes(gzip.compress(file.read_bytes()))
                file.unlink()


def control(folder):
    foam_file(folder / "system/controlDict", "dictionary", "application icoFoam;\n")


@pytest.mark.parametrize("form", ["ascii", "binary", "zipped", "decomposed"])
def test_an_openfoam_case_keeps_every_digit(folder, imported, form, caplog):
    edges = np.array([0, 1, 3, 4, 8.0])
    control(folder)
    if form == "decomposed":
        foam_case(folder / "processor0", edges[:3])
        foam_case(folder / "processor1", edges[2:])
    else:
        foam_case(folder, edges, form)
    # p varies only in its last digits, and balancing it would rightly get a note.
    train = imported(folder, field=["p", "U"], inner_product="l2", weights={"p": 1, "U": 1})
    centres, fields = np.array([0.5, 2, 3.5, 6]), train.product.split(train.take())
    assert train.parameters.ravel().tolist() == TIMES
    assert np.array_equal(fields["p"], pressure(centres, np.array(TIMES)[:, None]))
    assert np.array_equal(fields["U"][2], np.outer(centres, [1.25, 0, 1 / 3]))
    assert train.product.by_field[0][1].matrix.diagonal() == pytest.approx(np.diff(edges))
    assert not caplog.text


def test_a_broken_openfoam_field_is_named_and_spoils_no_other(command):
    control(Path("case"))
    foam_case(Path("case"), np.arange(9.0))
    file = Path("case/0.5/U")
    file.write_bytes(file.read_bytes()[:250])
    settings = "task=snapshots", "problem=data", "problem.snapshots=case", "test.size=0"
    assert "0.5/U" in command.refuses(*settings, "problem.field=U")
    start = Path("case/0/p")
    start.write_text(start.read_text().replace("101325;", '$level;\n#includeEtc "caseDicts/types"'))
    record = command(*settings, "problem.field=p")
    assert "The time 0 of" in record["notes"][0]
    assert record["summary"]["read"] == "2 snapshots from case, t = 0.5 to 1.25: p (on 8 cells)"


def test_a_decomposed_case_must_be_whole_and_tells_what_it_lacks(folder, imported, caplog):
    control(folder)
    foam_case(folder / "processor0", np.arange(3.0))
    (folder / "0.25").mkdir()
    assert len(imported(folder, field="p")) == 3
    assert "lack its instants 0.25" in caplog.text
    boundary = folder / "processor0/constant/polyMesh/boundary"
    boundary.write_text(boundary.read_text().replace("type wall;", "type wall; neighbProcNo 1;"))
    with pytest.raises(romkit.InputError, match="lacks its part processor1"):
        imported(folder, field="p")


def test_new_heavy_data_makes_a_new_store(folder, imported):
    file = xdmf(folder / "a.xdmf", "checkpoint")
    file.write_text(file.read_text().replace(".h5:/", ".h5:"))
    before = imported(file, field="k").take()
    with h5py.File(folder / "a.h5", "r+") as heavy:
        heavy[str(len(heavy) - 1)][...] += 1
    assert imported(file, field="k")[2] == pytest.approx(before[2] + 1)


def test_a_long_table_is_cut_at_its_instants_and_masked(folder, imported):
    rows = [f"{time},{x},{time + x},{int(x > 0)}" for x in range(3) for time in (1, 5)]
    (folder / "a.csv").write_text("\n".join(["t,x,p,vtkValidPointMask", *rows]))
    train = imported(folder / "a.csv", field="p")
    assert (train.parameters.tolist(), train.take().tolist()) == ([[1], [5]], [[2, 3], [6, 7]])


def probes(path, vector):
    lines = ["# Probe 0 (0 0.5 0)", "# Probe 1 (1 0.5 0)", "# Probe 2 (9 9 9)  # Not Found"]
    lines += ["#   Probe   0   1   2", "#   Time"]
    for time in TIMES:
        cells = [f"({each} {2 * each} 0)" if vector else str(each) for each in (time, 7)]
        lost = "(-1e+300 -1e+300 -1e+300)" if vector else "-1e+300"
        lines.append(f"   {time}   {'   '.join(cells)}   {lost}")
    path.write_text("\n".join(lines) + "\n")
    return path


def test_probes_are_snapshots_and_readings(folder, imported):
    train = imported(probes(folder / "U", vector=True))
    assert train[2].tolist() == [1.25, 2.5, 0, 7, 14, 0]
    assert train.parameters.ravel().tolist() == TIMES
    assert train.geometry.coordinates[3].tolist() == [1, 0.5, 0]
    table = romkit.read_table(probes(folder / "p", vector=False), ["a", "b", "c"], gaps=True)
    assert np.array_equal(table.values, [[time, 7, np.nan] for time in TIMES], equal_nan=True)
    assert list(table.labels["time"]) == TIMES
    (folder / "U").write_bytes((folder / "U").read_bytes()[:-3])
    with pytest.raises(romkit.InputError, match=r"U, line 8.*truncated"):
        imported(folder / "U")


def xdmf(path, style):
    """T on points and k on cells, each in a series of its own."""
    heavy = h5py.File(path.with_suffix(".h5"), "w")

    def item(values):
        values, name = np.reshape(values, (len(values), -1)), f"/{len(heavy)}"
        heavy[name] = values
        kind = "Int" if values.dtype.kind == "i" else "Float"
        return (
            f'<DataItem Dimensions="{values.shape[0]} {values.shape[1]}" NumberType="{kind}" '
            f'Format="HDF">{path.stem}.h5:{name}</DataItem>'
        )

    mesh = f'<Topology TopologyType="Triangle">{item(SQUARE.cells)}</Topology>'
    mesh += f'<Geometry GeometryType="XY">{item(SQUARE.vertices)}</Geometry>'
    text = f'<Grid Name="mesh" GridType="Uniform">{mesh}</Grid>' if style == "dolfinx" else ""
    for name, centre, x in [("T", "Node", X), ("k", "Cell", SQUARE.centroids[:, 0])]:
        route = f"//Grid[@Name='{name}']/Grid[1]"
        route = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]" if style == "dolfinx" else route
        include = f'<xi:include xpointer="xpointer({route}/*[self::Topology or self::Geometry])"/>'
        text += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
        for time in TIMES:
            values = 300 + time * x
            attribute = f'Center="{centre}">{item(values)}'
            if style == "checkpoint":
                family, degree, cells = (
                    ("CG", 1, SQUARE.cells) if name == "T" else ("DG", 0, np.arange(12))
                )
                attribute = (
                    f'ItemType="FiniteElementFunction" ElementFamily="{family}" Center="Other" '
                )
                attribute += f'ElementDegree="{degree}">'
                attribute += item(len(x) - 1 - cells.ravel()) + item(values[::-1])
            own = include if style == "dolfinx" or (style == "shared" and time) else mesh
            text += f'<Grid>{own}<Time Value="{time}"/>'
            text += f'<Attribute Name="{name}" {attribute}</Attribute></Grid>'
        text += "</Grid>"
    heavy.close()
    path.write_text(
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{text}</Domain></Xdmf>'
    )
    return path


@pytest.mark.parametrize("style", ["dolfinx", "fenics", "shared", "checkpoint"])
def test_xdmf_with_a_series_for_each_function(folder, imported, style):
    train = imported(xdmf(folder / "a.xdmf", style), field=["T", "k"], inner_product="l2")
    assert train.take() == pytest.approx(300 + train.parameters * train.geometry.coordinates[:, 0])
    assert train.parameters.ravel().tolist() == TIMES
    with pytest.raises(romkit.InputError, match="holds the fields: T, k"):
        imported(folder / "a.xdmf")


@pytest.mark.parametrize("form", ["XML", "Binary", "HDF"])
def test_xdmf_with_mixed_cells(folder, imported, form, monkeypatch):
    monkeypatch.chdir(folder)
    cells = [("quad", [[0, 1, 5, 4]]), ("line", [[0, 1]]), ("triangle", [[1, 2, 6], [1, 6, 5]])]
    mesh = meshio.Mesh(SQUARE.vertices, cells, cell_data={"p": [[1.0], [9.0], [2.0, 3.0]]})
    meshio.xdmf.write("a.xdmf", mesh, data_format=form)
    train = imported("a.xdmf", inner_product="l2")
    assert train[0].tolist() == [1, 2, 3]
    assert train.product.matrix.diagonal() == pytest.approx([1 / 6, 1 / 12, 1 / 12])


@pytest.mark.parametrize("name", ["a.xdmf", "a.h5"])
def test_truncated_xdmf_is_refused_by_its_name(command, name):
    xdmf(Path("a.xdmf"), "dolfinx")
    Path(name).write_bytes(Path(name).read_bytes()[:-200])
    said = command.refuses(
        "task=snapshots", "problem=data", "problem.snapshots=a.xdmf", "problem.field=T"
    )
    assert name in said
    assert "truncated" in said


@pytest.mark.parametrize("mark", [":", "_"])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_paraviews_tables(folder, imported, mark, in_one_file):
    titles = [
        "Time",
        "p",
        *(f"{name}{mark}{axis}" for name in ("U", "Points") for axis in range(3)),
    ]
    steps = [np.column_stack([time + 0 * X, time * X, Y, -X, 0 * X, X, Y, 0 * X]) for time in TIMES]
    for at, rows in enumerate([np.vstack(steps)] if in_one_file else steps):
        header = ",".join(f'"{title}"' for title in titles)
        np.savetxt(folder / f"flow.{at}.csv", rows, delimiter=",", header=header, comments="")
    with pytest.raises(romkit.InputError, match="holds the fields: p, U"):
        imported(folder)
    train = imported(folder, field=["U", "p"])
    assert train.parameters.ravel().tolist() == TIMES
    sensors = romkit.Sensors.at(
        train.geometry, [[1, 0.5]] * 3, "point", field=["U", "U", "p"], component=[0, 1, 0]
    )
    assert sensors.read(train[2]).tolist() == [0.5, -1, 1.25]
