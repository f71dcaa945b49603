import ast
import tomllib
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join((*prefix, *path.relative_to(ROOT).with_suffix("").parts)): path
    for folder, prefix in [("romkit", ()), ("workflows", ("romkit",))]
    for path in (ROOT / folder).rglob("*.py")
}


def imports(module):
    """Every module that this one imports, at the top or inside a function."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return found


def test_the_library_knows_nothing_of_the_command_and_meets_dask_once():
    for module in (name for name in FILES if not name.startswith("romkit.workflows")):
        banned = ("romkit.workflows", "romkit.conf", "hydra", "omegaconf", "mlflow", "matplotlib")
        banned += ("dask", "distributed") * (not module.startswith("romkit.parallel."))
        assert not [name for name in imports(module) if name.startswith(banned)], module


def test_a_problem_knows_nothing_of_stores_or_methods():
    above = ("snapshots", "sweeps", "linear", "inverse", "manifolds")
    for module in (name for name in FILES if name.startswith("romkit.problems.")):
        assert not {f"romkit.{name}" for name in above} & {
            ".".join(name.split(".")[:2]) for name in imports(module)
        }, module


def test_no_imports_run_in_a_circle():
    def known(names):  # a package stands for its __init__
        return FILES.keys() & (names | {f"{name}.__init__" for name in names})

    graph = {module: known(imports(module)) for module in FILES}
    assert set(TopologicalSorter(graph).static_order()) == FILES.keys()


def test_the_wheel_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert set(listed["packages"]) == {module.rpartition(".")[0] for module in FILES} | {
        "romkit.conf"
    }
