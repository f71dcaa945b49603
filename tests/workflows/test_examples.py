import os
import runpy
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = ("task=snapshots", "train.size=3", "test.size=0")


@pytest.mark.parametrize(
    ("name", "script"),
    [
        ("heat_sink", None),
        ("exported", "export_matrices.py"),
        ("results", "write_results.py"),
        ("fin", None),
        pytest.param("elasticity", None, marks=pytest.mark.firedrake),
        pytest.param("reaction", None, marks=pytest.mark.firedrake),
    ],
)
def test_each_example_runs_the_study_on_two_workers(command, name, script):
    if script:
        runpy.run_path(EXAMPLES / script)
    settings = (
        "cluster=local",
        "cluster.workers=2",
        "train.size=60",
        "test.size=10",
        "basis.size=12",
        f"export.figures={name != 'reaction'}",
    )
    if name in ("exported", "fin"):  # on a line, 25 wide Gaussians are nearly dependent
        settings += ("sensors=point",)
    curves = command(f"--config-dir={EXAMPLES}", f"problem={name}", *settings)["curves"]
    for curve in ("pod/test/worst", "greedy/test/worst", "pbdw/test/worst"):
        assert min(curves[curve]["value"]) < curves[curve]["value"][0] / 10
    assert meshio.read(command.output / "modes/modes_0.vtu").point_data["u"].any()


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("heat_sink", "heat_sink.msh", "\n6 3.5 0\n", "\n6 3.6 0\n"),
        ("exported", "exported/K.mtx", "8.02E2", "8.03E2"),
    ],
)
def test_editing_a_file_makes_a_new_store_and_moving_it_does_not(command, name, file, old, new):
    def store(folder):
        return command(f"--config-dir={folder}", f"problem={name}", *QUICK)["stores"]["train"]

    runpy.run_path(EXAMPLES / "export_matrices.py")
    shutil.copytree(EXAMPLES, "first")
    shutil.move("exported", "first")
    first = store("first")
    os.rename("first", "second")
    path = Path("second", file)
    path.touch()
    assert store("second") == first
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert store("second") != first


def test_data_without_coordinates_says_what_it_lacks(command):
    Path("u.csv").write_text("1,2,3\n2,5,1\n4,4,9\n")
    record = command("problem=data", "problem.snapshots=u.csv", "test.size=0")
    assert len(record["curves"]["pod/sigma"]["n"]) == record["values"]["train/solved"] == 3
    assert any("PBDW is left out" in note for note in record["notes"])
    assert "need coordinates" in command.refuses(
        "task=pbdw", "problem=data", "problem.snapshots=u.csv"
    )
    assert "too few" in command.refuses("problem=data", "problem.snapshots=u.csv", "test.size=3")


def test_separate_test_snapshots_share_the_product_and_the_parameters_order(command):
    for name, thetas in [
        ("u", np.indices((6, 6)).reshape(2, -1).T + 1.0),
        ("v", np.array([[2.5, 4.5]])),
    ]:
        np.save(f"{name}.npy", thetas @ [[1, 0, 1], [0, 2, 1]])
        columns, header = (thetas, "a b") if name == "u" else (thetas[:, ::-1], "b a")
        np.savetxt(f"{name}.txt", columns, header=header, comments="")
    np.save("w.npy", [1.0, 2, 3])
    files = {
        "snapshots": "u.npy",
        "parameters": "u.txt",
        "test_snapshots": "v.npy",
        "test_parameters": "v.txt",
        "inner_product": "w.npy",
    }
    curves = command(
        "task=reduce", "problem=data", *(f"problem.{key}={file}" for key, file in files.items())
    )["curves"]
    assert curves["regression/test/worst"]["value"][-1] < 1e-8
