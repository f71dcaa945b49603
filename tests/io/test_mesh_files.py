"""Meshes with their sets, in every format: the same problem must come out of each."""

import subprocess
import sys
from importlib.util import find_spec

import meshio
import numpy as np
import pytest

import romkit
from romkit.domain.mesh import Mesh
from romkit.io.meshes.formats import read_mesh

GROUPS = {"SaveGroupsOfNodes": 1}
FORMS = {
    "plain.msh": {},
    "all.msh": {"SaveAll": 1},
    "binary.msh": {"SaveAll": 1, "Binary": 1, "SaveParametric": 1},
    "parametric.msh": {"SaveParametric": 1},
    "four.msh": {"MshFileVersion": 4.0, "SaveParametric": 1},
    "two.msh": {"MshFileVersion": 2.2, "SaveParametric": 1},
    "two_binary.msh": {"MshFileVersion": 2.2, "Binary": 1, "SaveParametric": 1},
    "a.inp": GROUPS,
    "a.med": {},
    **{f"{form}.bdf": {"BdfFieldFormat": form, "SaveElementTagType": 2} for form in range(3)},
    "parts.msh": {},
    "parts_binary.msh": {"Binary": 1, "SaveAll": 1},
    "parts_two.msh": {"MshFileVersion": 2.2},
}
# Gmsh runs in a process of its own, as it brings its own PETSc and HDF5.
WRITER = """
import gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for dim, order in [(2, 1), (3, 1), (3, 2)]:
    gmsh.clear()
    shapes = gmsh.model.occ
    make = shapes.addRectangle if dim == 2 else shapes.addBox
    halves = [(dim, make(x, 0, 0, 0.5, *[1] * (dim - 1))) for x in (0, 0.5)]
    shapes.fragment(halves[:1], halves[1:])
    shapes.synchronize()
    groups = [("near", dim, 0, 0.5), ("far", dim, 0.5, 1), ("left", dim - 1, 0, 0), ("right", dim - 1, 1, 1)]
    for tag, (name, its_dim, low, high) in enumerate(groups, 1):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, its_dim)
        gmsh.model.addPhysicalGroup(its_dim, [each for _, each in found], tag, name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    for name, options in FORMS.items():
        if name == "parts.msh":
            gmsh.model.mesh.partition(3)
        before = {key: gmsh.option.getNumber(f"Mesh.{key}") for key in options}
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.write(f"{dim}{order}_{name}")
        for key, value in before.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    if not find_spec("gmsh"):
        pytest.skip("Gmsh has no wheel for this machine")
    folder = tmp_path_factory.mktemp("meshes")
    subprocess.run([sys.executable, "-c", f"FORMS = {FORMS}{WRITER}"], cwd=folder, check=True)
    return folder


def solves_the_slab(file, near="near", far="far", left="left", right="right"):
    """A flux of 2 enters at x = 0, through k = 1 and then k = 4, to u = 5 at x = 1."""
    options = {"flux": {left: 2}, "dirichlet": {right: 5}, "backend": "skfem"}
    problem = romkit.mesh_problem(file, {"k": (1, 2)}, {near: "k", far: 4}, **options)
    expected = np.interp(problem.geometry.coordinates[:, 0], [0, 0.5, 1], [6.25, 5.25, 5])
    return problem.solve([1]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["21", "31", "32"])
@pytest.mark.parametrize("name", FORMS)
def test_all_that_gmsh_writes(written, kind, name):
    file = written / f"{kind}_{name}"
    assert solves_the_slab(file, *((1, 2, 3, 4) if file.suffix == ".bdf" else ()))
    found, plain = read_mesh(file), read_mesh(written / f"{kind}_plain.msh")
    assert file.suffix != ".msh" or set(found.boundaries.members) == {"left", "right"}
    assert found.mesh.cells.shape == plain.mesh.cells.shape
    assert found.mesh.volumes.sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("name", ["plain.msh", "binary.msh", "two.msh", "a.inp", "1.bdf", "a.med"])
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_a_truncated_mesh_is_refused_by_its_name(written, command, name, share):
    content = (written / f"31_{name}").read_bytes()
    (command.folder / name).write_bytes(content[: int(share * len(content))])
    settings = "problem.parameters.k=[1,2]", "problem.conductivity=k", "problem.dirichlet.left=1"
    assert name in command.refuses("problem=mesh", f"problem.file={name}", *settings)


def test_an_abaqus_assembly_with_surfaces_and_a_moved_instance(tmp_path):
    mesh = Mesh.unit_box([2, 1, 1])
    x = mesh.vertices[:, 0]
    nodes = [f"{10 * at + 10}, {y}, {1 - x}, {z}" for at, (x, y, z) in enumerate(mesh.vertices)]
    (tmp_path / "nodes.inp").write_text("\n".join(nodes))
    cells = [
        f"{at + 1}, {a}, {b},\n{c}, {d}" for at, (a, b, c, d) in enumerate(10 * mesh.cells + 10)
    ]
    faces = {"S1": [0, 1, 2], "S2": [0, 1, 3], "S3": [1, 2, 3], "S4": [0, 2, 3]}
    left = [
        f"Part-1-1.{at + 1}, {label}"
        for at, cell in enumerate(mesh.cells)
        for label, face in faces.items()
        if not x[cell[face]].any()
    ]
    lines = [
        *("*Heading", "** a slab", "*Part, name=Part-1", "*Node", "*Include, input=nodes.inp"),
        *("*Element, type=DC3D4", *cells, "*Elset, elset=Set-1, generate", "1, 6, 1"),
        *("*Elset, elset=Far", "7, 8, 9, 10,", "11, 12", "*End Part", "*Assembly, name=Assembly"),
        *(
            "*Instance, name=Part-1-1, part=Part-1",
            "0, -1, 0",
            "0, 0, 0, 0, 0, 1, 90",
            "*End Instance",
        ),
        *("*Node", "10, 7., 7., 7.", "*Nset, nset=Set-1, instance=Part-1-1"),
        ", ".join(str(10 * at + 10) for at in np.flatnonzero(x == 1)),
        *("*Surface, type=ELEMENT, name=Inlet", *left, "*End Assembly"),
    ]
    (tmp_path / "a.inp").write_text("\n".join(lines))
    assert solves_the_slab(tmp_path / "a.inp", "part.set-1", "FAR", "inlet", "Set-1")


def test_nastrans_short_numbers_and_sets(tmp_path):
    points = ["0.,0.", "5.-1,0.", "1.,0.", "0.,1.D0", ".5,10.-1", "1.,.1+1"]
    lines = [
        "SOL 153",
        "CEND",
        "BEGIN BULK",
        *(f"GRID,{at},,{each}" for at, each in enumerate(points, 1)),
    ]
    for at, (group, *corners) in enumerate(
        [(1, 1, 2, 5), (1, 1, 5, 4), (2, 2, 3, 6), (2, 2, 6, 5)], 1
    ):
        lines.append("".join(f"{each:<8}" for each in ("CTRIA3", at, group, *corners)) + "$ a cell")
    lines += ["SET1,7,1,4", "SET3,8,GRID,3", ",6", "SET3,9,ELEM,3,THRU,4", "ENDDATA"]
    (tmp_path / "a.bdf").write_text("\n".join(lines))
    assert solves_the_slab(tmp_path / "a.bdf", 1, "set 9", "set 7", "set 8")


def test_xdmf_tags(tmp_path):
    mesh = Mesh.unit_box([4, 2])
    x = mesh.vertices[mesh.boundary_facets, 0].mean(axis=1)
    tags = [1 + (mesh.centroids[:, 0] > 0.5), 3 * (x == 0) + 4 * (x == 1)]
    cells = [("triangle", mesh.cells), ("line", mesh.boundary_facets)]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(mesh.vertices, cells, cell_data={"tags": tags}))
    assert solves_the_slab(tmp_path / "a.xdmf", 1, "tags 2", 3, 4)


def test_a_set_of_single_nodes_takes_a_dirichlet_value_and_no_flux(tmp_path):
    text = "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT, TYPE=CPS3, ELSET=plate\n1,1,2,3\n*NSET, NSET=tip\n2\n"
    (tmp_path / "a.inp").write_text(text)
    settings = tmp_path / "a.inp", {"k": (1, 2)}, "k"
    problem = romkit.mesh_problem(*settings, dirichlet={"tip": 5}, backend="skfem")
    assert problem.solve([1]) == pytest.approx([5, 5, 5])
    with pytest.raises(romkit.InputError, match="only a Dirichlet value"):
        romkit.mesh_problem(*settings, dirichlet={"tip": 5}, flux={"tip": 1})


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.stl", "solid a", "no mesh that romkit reads"),
        ("a.msh", '(0 "Fluent")', "Fluent's .msh is not read"),
        ("a.inp", "*ELEMENT, TYPE=C3D8R\n", "among its cells are: C3D8R"),
        ("a.inp", "*ELEMENT, TYPE=DCAX3\n", "axisymmetric"),
        ("a.inp", "*PART, NAME=a\n*END PART\n*PART, NAME=b\n", "several parts"),
        ("a.bdf", "GRID,1,5,0.,0.,0.\nENDDATA", "coordinate system 5"),
    ],
)
def test_a_sound_file_that_is_not_read_is_not_called_damaged(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(romkit.InputError, match=cause) as refusal:
        read_mesh(tmp_path / name)
    assert "damaged" not in str(refusal.value)
