"""The docs' commands and code run, and their lists are whole."""

import re
import runpy
import shlex
import shutil
import sys
import tomllib
from importlib import import_module
from itertools import chain
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
RUN_AS_EXAMPLES = ("problem=elasticity", "problem=reaction", "problem=fin", "problem=cavity")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_a_pages_commands_and_code_run(page, command, monkeypatch):
    """`sh` and `python` blocks run. `console` blocks need more than a test has, and are only checked."""
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setattr(sys, "argv", ["example"])
    names = {"__name__": "__main__"}
    for file, language, text in BLOCK.findall(page.read_text()):
        if file and Path(file).exists():
            assert Path(file).read_text() == text
        elif file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(text)
        elif language == "python":
            exec(text, names)
        for line in text.splitlines() if language in ("sh", "console") else ():
            program, *arguments = shlex.split(line.removeprefix("$ "), comments=True)
            if program == "python":
                runpy.run_path(arguments[0])
            elif program != "romkit":
                assert (ROOT / program).is_file()
            elif language == "console" or set(arguments) & set(RUN_AS_EXAMPLES):
                assert command.status(*arguments, "--cfg=job") == 0, command.errors
            else:
                assert command.status(*arguments) == 0, command.errors


def test_a_problem_is_added_as_the_architecture_page_shows(command, monkeypatch):
    from romkit import problems
    from romkit.problems.catalogue import BUILT_IN

    files = {
        file: text for file, _, text in BLOCK.findall((ROOT / "docs/architecture.md").read_text())
    }
    Path("problem").mkdir()
    Path("problem/rod.yaml").write_text(files["rod.yaml"])
    Path("rod.py").write_text(files["rod.py"])
    monkeypatch.setattr(problems, "__path__", [*problems.__path__, str(command.folder)])
    monkeypatch.setitem(BUILT_IN, "rod", "rod")
    rod = ("--config-dir=.", "problem=rod", "task=reduce")
    values = command(*rod, "problem.resolution=9", "basis.size=3")["values"]
    assert (values["problem/unknowns"], values["galerkin/certified"]) == (9, 1)
    assert "Problem: rod," in command.printed
    assert "problem.resolution" in command.refuses(*rod, "problem.resolution=0")


def test_a_method_is_added_as_the_architecture_page_shows(command, monkeypatch):
    import romkit
    from romkit import manifolds
    from romkit.manifolds.methods import METHODS
    from romkit.storage import format

    page = (ROOT / "docs/architecture.md").read_text()
    Path("centred.py").write_text(
        {file: text for file, _, text in BLOCK.findall(page)}["centred.py"]
    )
    monkeypatch.setattr(manifolds, "__path__", [*manifolds.__path__, str(command.folder)])
    monkeypatch.setitem(METHODS, "centred", import_module("romkit.manifolds.centred"))
    line = re.search(r'(?m)^"CentredModel": (.*),$', page)[1]
    monkeypatch.setitem(format.KINDS, "CentredModel", eval(line, vars(format)))
    small = "problem=burgers", "problem.resolution=50", "train.size=30", "test.size=0"
    method = "task=nonlinear", "nonlinear.methods=centred", "nonlinear.sizes=2"
    plain, shrunk = (
        command(*small, *method),
        command(*small, *method, "+nonlinear.centred.shrink=0"),
    )
    (linear,) = plain["curves"]["pod/train/average"]["value"][1:]
    assert plain["curves"]["centred/train/average"]["value"][0] < 0.99 * linear
    assert shrunk["curves"]["centred/train/average"]["value"] == pytest.approx([linear])
    assert romkit.load(plain["model"]).size == 2
    assert "shrink" in command.refuses(*small, *method, "+nonlinear.centred.shrunk=0")
    assert "takes float" in command.refuses(*small, *method, "+nonlinear.centred.shrink=a")
    assert "with a +" in command.refuses(*small, *method, "nonlinear.centred.shrink=0")


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "docs/tutorials").glob("*.md")]:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_configuration_page_has_every_key_as_conf_describes_it():
    written = runpy.run_path(ROOT / "scripts/document-settings")["page"]()
    assert (ROOT / "docs/configuration.md").read_text() == written, "run scripts/document-settings"


def test_the_conda_environment_and_the_lock_agree_with_the_project():
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python == f"python{project['requires-python']}"
    assert pip == {"pip": ["--constraint requirements.lock", "--editable .[test]"]}
    lock = (ROOT / "requirements.lock").read_text()
    assert "://" not in lock
    extras = project["optional-dependencies"].values()
    for needed in map(Requirement, chain(project["dependencies"], *extras)):
        if needed.name == project["name"]:  # one extra that names others
            continue
        pinned = re.findall(rf"(?m)^{needed.name}==(\S+)", lock)
        assert pinned, needed
        assert all(version in needed.specifier for version in pinned), needed
