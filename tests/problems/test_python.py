import shutil

import numpy as np
import pytest

import romkit

DECAY = """
import numpy as np
from helper import RATE

class Decay:
    parameters = {"a": (1, 2)}
    coordinates = np.linspace(0, 1, 30)
    times = [0.0, 0.5, 1.0]

    def solve(self, theta):
        return [np.exp(-RATE * theta[0] * t * self.coordinates) for t in self.times]
"""

FORMS = """
from firedrake import *
import romkit

def make():
    mesh = UnitSquareMesh(3, 3)
    V = VectorFunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    return romkit.Forms(
        {"k": (1, 2), "g": (0, 3)},
        [("k", inner(grad(u), grad(v)) * dx)],
        [(2, v[0] * dx)],
        [DirichletBC(V.sub(0), 0, (1, 2)), ("g", DirichletBC(V.sub(1), x + y, "on_boundary"))],
    )
"""


@pytest.fixture
def decay(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/decay.py").write_text(DECAY)
    (tmp_path / "code/helper.py").write_text("RATE = 2")
    return tmp_path / "code"


def test_trajectories_are_solved_on_workers_that_cannot_see_the_file(decay, dask, tmp_path):
    problem = romkit.python_problem(f"{decay}/decay.py:Decay")
    shutil.rmtree(decay)
    snapshots = romkit.sweep(problem, problem.parameters.sample(50), tmp_path, executor=dask)
    assert (len(snapshots), snapshots.names) == (150, ("a", "t"))
    exact = np.exp(-2 * np.outer(snapshots.parameters.prod(axis=1), np.linspace(0, 1, 30)))
    assert snapshots.take() == pytest.approx(exact)


def test_the_fingerprint_follows_contents_and_not_places(decay, tmp_path):
    def identity(folder, **options):
        return romkit.python_problem(f"{folder}/decay.py:Decay", **options).fingerprint

    first, moved = identity(decay), decay.rename(tmp_path / "moved")
    (moved / "decay.py").touch()
    seen = {first, identity(moved)}
    assert len(seen) == 1
    for name, text in [("decay.py", DECAY + "# edited"), ("helper.py", "RATE = 3")]:
        (moved / name).write_text(text)
        seen.add(identity(moved))
    for text in "12":
        (moved / "deck").write_text(text)
        seen.add(identity(moved, files=[moved / "deck"]))
    assert len(seen) == 5


def test_an_outside_program_needs_to_declare_nothing(tmp_path):
    (tmp_path / "wrap.py").write_text(
        "import subprocess\nclass Echo:\n    def solve(self, theta):\n"
        "        return list(map(float, subprocess.check_output(['echo', '1', str(theta[0])]).split()))"
    )
    problem = romkit.python_problem(f"{tmp_path}/wrap.py:Echo", parameters={"a": (0, 1)})
    assert problem.solve([0.25]).tolist() == [1, 0.25]


@pytest.mark.firedrake
def test_vector_valued_forms_with_dirichlet_values(tmp_path):
    (tmp_path / "forms.py").write_text(FORMS)
    problem = romkit.python_problem(f"{tmp_path}/forms.py:make")
    x, y = problem.geometry.nodes.T
    exact = np.column_stack([x * (1 - x) / 1.5, 2 * (x + y)])
    assert problem.geometry.on_nodes(problem.solve([1.5, 2])) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "def make():\n    return 1 / 0",
            r'(?s)Traceback.*f\.py", line 2, in make.*1 / 0.*ZeroDivision',
        ),
        ("def made(): ...", "Did you mean 'made'"),
        ("def make(): return 3", "object of type int"),
        ("def make(:", "not valid Python"),
    ],
)
def test_a_faulty_factory_is_explained(tmp_path, text, cause):
    (tmp_path / "f.py").write_text(text)
    with pytest.raises(romkit.InputError, match=cause):
        romkit.python_problem(f"{tmp_path}/f.py:make")


def test_ranges_are_replaced_by_name(tmp_path):
    (tmp_path / "f.py").write_text(
        "class F:\n    parameters, size = {'a': (0, 1), 'b': (0, 1)}, 2\n    def "
        "solve(self, theta): return theta"
    )
    box = romkit.python_problem(f"{tmp_path}/f.py:F", parameters={"b": (5, 6)}).parameters
    assert (box.names, box.low.tolist()) == (("a", "b"), [0, 5])
    with pytest.raises(romkit.InputError, match="Unknown parameter 'c'"):
        romkit.python_problem(f"{tmp_path}/f.py:F", parameters={"c": (5, 6)})
