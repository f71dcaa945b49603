"""Every public name says what it is, explains its arguments, and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path

import pytest

import romkit
from romkit.printing import Brief

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text().partition("## Reference")[2]
ROWS = dict(re.findall(r"(?m)^\| `(\w+)(.*)$", PAGE))
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def section(text, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text)
    return found[1] if found else ""


def explained(text, *titles):
    """The names that have an entry, with words under it, in these sections."""
    entries = re.findall(r"(?m)^(\S.*?)(?: : .*)?\n +\S", "".join(section(text, x) for x in titles))
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def members(name):
    """Those of a class that the page of the API lists."""
    cells = ROWS[name].split(" | ")
    return re.findall(r"`(\w+)", cells[2]) if len(cells) > 2 else []


def check_function(function, label):
    text = inspect.getdoc(function) or ""
    assert arguments(function) == explained(text, "Parameters"), label
    if inspect.signature(function).return_annotation not in (None, "None"):
        assert section(text, "Returns"), f"{label} does not say what it returns"
    assert "numpy." not in str(inspect.signature(function)), f"help({label}) is hard to read"


@pytest.mark.parametrize("name", romkit.__all__)
def test_its_arguments_and_members_are_explained(name):
    thing = getattr(romkit, name)
    if not inspect.isclass(thing):
        check_function(thing, name)
        return
    if ROWS[name].startswith("("):  # users call it
        assert arguments(thing) == explained(inspect.getdoc(thing), "Parameters")
    if not issubclass(thing, Exception):
        assert "numpy." not in str(inspect.signature(thing)), f"help({name}) is hard to read"
    texts = [inspect.cleandoc(each.__doc__ or "") for each in thing.__mro__]
    attributes = set().union(*(explained(text, "Attributes", "Parameters") for text in texts))
    stored = [each.name for each in fields(thing)] if is_dataclass(thing) else []
    for member in members(name):
        if member in stored or not hasattr(thing, member):
            assert member in attributes, f"{name}.{member}"
        elif isinstance(getattr(thing, member), property | cached_property):
            assert inspect.getdoc(getattr(thing, member)), f"{name}.{member}"
        else:
            check_function(getattr(thing, member), f"{name}.{member}")
    assert not stored or issubclass(thing, Brief), f"{name} would print all its arrays"


def needs(name):
    return [pytest.mark.firedrake] * ("import firedrake" in getattr(romkit, name).__doc__)


@pytest.mark.parametrize("name", [pytest.param(name, marks=needs(name)) for name in romkit.__all__])
def test_it_has_an_example_and_all_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(romkit, name)
    assert ">>>" in section(inspect.cleandoc(thing.__doc__), "Examples")
    runner = doctest.DocTestRunner(optionflags=FLAGS)
    for test in doctest.DocTestFinder().find(thing, name, globs={}):
        assert not runner.run(test).failed


def test_objects_print_in_a_few_lines(block):
    sensors = romkit.Sensors.at(block.problem.geometry, 25)
    train = block.problem.snapshots(block.thetas[:40])
    estimator = romkit.pbdw(block.basis.truncated(5), sensors, train)
    model = romkit.galerkin(block.problem, block.basis)
    made = [block.problem, train, block.basis, block.basis.errors(), sensors, estimator, model]
    for each in [*made, model.evaluate(block.thetas), romkit.pbdw_errors(estimator, train)]:
        assert repr(each).count("\n") < 4
        assert len(repr(each)) < 400
    assert "modes=<array 25 × 2209>" in repr(block.basis)
