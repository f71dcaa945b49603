"""A name that means two things is refused, but for a parameter's, which wins with a note."""

import pytest

import romkit
from tests.meshes import slab


@pytest.fixture
def heated(tmp_path):
    def build(columns="P", parameters=None, **settings):
        table = tmp_path / "log.csv"
        ones = ",1" * len(columns.split(","))
        table.write_text(f"time,{columns}\n0{ones}\n1{ones}\n")
        time = {"end": 1, "steps": 2, "table": table}
        box = parameters or {"k": (1, 2)}
        mesh = slab(tmp_path / "a.msh", size=2)
        return romkit.mesh_problem(mesh, box, 1, capacity=1, time=time, backend="skfem", **settings)

    return build


@pytest.mark.parametrize(
    ("columns", "source", "words"),
    [
        ("u", "k - u", "the solution and a column"),
        ("x [m]", "k * x", "a coordinate and a column"),
        ("y", "k * y", "a coordinate and a column"),
        ("t", "k * t", "the time and another column"),
        ("k", "k", "a parameter and a column"),
        ("pi", "k * pi", "the number"),
        ("P [W],P [kW]", "k * P", "more than one"),
        ("z [m],z [mm]", "k * z", "more than one"),
    ],
)
def test_a_column_that_hides_a_name_is_refused(heated, columns, source, words):
    with pytest.raises(romkit.InputError, match=words):
        heated(columns, source=source)


def test_a_name_with_one_meaning_where_it_is_used_is_kept(heated, caplog):
    """u′ = k · 1, since the plane has no z, and a function's name is followed by a bracket."""
    problem = heated("u,x,pi,z,exp", source="k * z * exp * exp(0)")
    assert problem.solve([2])[-1] == pytest.approx(2)
    assert not caplog.messages


@pytest.mark.parametrize("name", ["t", "x", "y", "u", "pi"])
def test_a_parameter_wins_with_one_note(heated, name, caplog):
    problem = heated(parameters={name: (1, 3)}, source={"near": name, "far": f"1 * {name}"})
    assert problem.solve([3])[-1] == pytest.approx(3)
    assert [each.startswith(f"{name} is both a parameter") for each in caplog.messages] == [True]
