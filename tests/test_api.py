"""docs/api.md is the promise: what it lists must exist, with the arguments that it shows."""

import ast
import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

import romkit

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text().partition("## Reference")[2]
ROWS = [row.split(" | ") for row in re.findall(r"(?m)^\| (`.*) \|$", PAGE)]
ENTRY = re.compile(r"`(\w+)(\(.*?\))?`")


def arguments(function):
    """As the page writes them, with no types."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return re.sub(r"<.*?>", "...", str(inspect.Signature(bare)))


def same(shown, function):
    trees = (ast.dump(ast.parse(f"def f{each}: ...")) for each in (shown, arguments(function)))
    return len(set(trees)) == 1


def test_the_page_lists_exactly_the_public_names():
    assert sorted(ENTRY.match(row[0])[1] for row in ROWS) == sorted(romkit.__all__)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: ENTRY.match(row[0])[1])
def test_each_name_is_as_the_page_has_it(row):
    name, shown = ENTRY.match(row[0]).groups()
    thing = getattr(romkit, name)
    assert thing.__doc__
    assert same(shown, thing) if shown else inspect.isclass(thing)
    for member, shown in ENTRY.findall(row[2]) if len(row) > 2 else ():
        if is_dataclass(thing) and member in [field.name for field in fields(thing)]:
            described = " ".join(each.__doc__ or "" for each in thing.__mro__)
            assert re.search(rf"\b{member}\b", described), f"{name}.{member} is not described"
        else:
            assert inspect.getdoc(getattr(thing, member)), f"{name}.{member} is not described"
            assert not shown or same(shown, getattr(thing, member)), f"{name}.{member}"


@pytest.fixture(scope="module")
def made():
    problem = romkit.thermal_block(resolution=6, backend="skfem")
    train = problem.snapshots(problem.parameters.sample(30))
    basis, sensors = romkit.pod(train, 4), romkit.Sensors.at(problem.geometry, 4)
    return {
        **{name: getattr(romkit, name) for name in romkit.__all__},
        "np": np,
        "problem": problem,
        "train": train,
        "states": train.take(),
        "basis": basis,
        "sensors": sensors,
        "model": romkit.galerkin(problem, basis),
        "estimator": romkit.pbdw(basis, sensors, train),
    }


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("pod(states, 1e-6)", "whole number"),
        ("pod(states, tolerance='1e-3')", "between 0 and 1, not '1e-3'"),
        ("place_sensors(basis, 4, fixed=np.ones((2, 2)))", "make them with Sensors.at"),
        ("place_sensors(basis, 4, spacing=np.nan)", "spacing must be zero or positive"),
        (
            "place_sensors(basis, 4, forbidden=[{'centre': [0, 0], 'radius': -1}])",
            "must be positive",
        ),
        ("pod(states, 3, executor=2)", "wrap a Dask client"),
        ("pod(states, 3, product='h1')", "A name goes to the problem"),
        ("import_data(states, 'x')", "use Snapshots.of"),
        ("model.predict({'theta1': 1})", "no column 'theta2'"),
        ("matrix_problem({'a': (1, 2)}, [(np.eye(3), 'a')], [])", "coefficient comes first"),
        ("pod(problem, 3)", "expected an array of numbers, found the type AffineProblem"),
        ("basis.errors(states.T)", "rows of 25 values, but these are 25 rows of 30"),
        ("basis.encode(states.T)", "expected rows of 25 values"),
        ("basis.decode(np.ones(9))", "9 coordinates in a row, but only 4 modes"),
        ("problem.product.norms(np.ones(3))", "expected rows of 25 values"),
        ("problem.solve([1, 2])", "theta1, theta2, theta3, theta4.*rows of 4"),
        ("problem.parameters.sample(2.5)", "whole number"),
        ("thermal_block(4)", r"such as \[2, 2\]"),
        ("train.take([30])", "between 0 and 29"),
        ("sweep(problem, train.parameters, 'x', on_failure='skipp')", "Did you mean 'skip'"),
        ("sweep(train.parameters, problem, 'x')", "must be a romkit.Problem"),
        ("galerkin(basis, problem)", "must be a romkit.Problem"),
        ("galerkin(transport(9), basis)", "needs affine operators"),
        ("galerkin_errors(model, states)", "needs the snapshots' parameters"),
        ("regress(basis, states)", "needs the snapshots' parameters"),
        ("eim(problem, train.parameters)", "no coefficient to interpolate"),
        ("pbdw(sensors, basis, train)", "must be a romkit.Sensors"),
        ("pbdw(basis.modes, sensors, train)", "make one with pod or greedy"),
        ("Sensors.at(problem)", "must be a romkit.Geometry"),
        ("sensors.read(np.ones(3))", "expected rows of 25 values"),
        ("estimator.estimate(np.ones(3))", "expected rows of 4 values"),
        ("fit_nonlinear('piecewise', train, 2, cell=4)", "Did you mean 'cells'"),
        ("fit_nonlinear('registration', train, 3, map='monotonic')", "Did you mean 'monotone'"),
        (
            "matrix_problem({'a': (1, 2)}, [np.eye(3)], [np.ones(3)])",
            r"\(coefficient, term\) pairs",
        ),
        ("import_data('u.npy', 'x', layout='cols')", "Did you mean 'columns'"),
        ("model.save('s3://bucket/model')", "saved on a disk"),
        ("Snapshots.of(states, geometry=np.ones((7, 2)))", "there are 25 unknowns"),
    ],
)
def test_a_wrong_argument_is_named(made, call, cause):
    with pytest.raises(romkit.InputError, match=cause):
        eval(call, dict(made))


def test_one_state_many_and_a_set_are_treated_alike(made):
    problem, train, states, basis = (made[key] for key in ("problem", "train", "states", "basis"))
    nonlinear = romkit.fit_nonlinear("compressive", train, 2)
    for function in (basis.encode, made["sensors"].read, problem.product.norms, nonlinear.encode):
        assert function(states[3]) == pytest.approx(function(states)[3])
    for function in (basis.encode, made["sensors"].read):
        assert function(train) == pytest.approx(function(states))
    assert np.array_equal(problem.product.norms(train), problem.product.norms(states))
    assert np.array_equal(train[3], states[3])
    assert np.array_equal(train[2:9:3], states[2:9:3])
    assert nonlinear.decode(nonlinear.encode(states[3])).shape == states[3].shape
    assert np.array_equal(train.select([7, 2]).take(), states[[2, 7]])
    assert basis.truncated(2).errors().worst == pytest.approx(basis.errors().worst[:2])


def test_a_problem_gives_in_memory_what_it_gives_in_a_store(tmp_path):
    problem = romkit.heat(resolution=4, steps=3, backend="skfem")
    thetas = problem.parameters.sample(4)
    ours, theirs = problem.snapshots(thetas), romkit.sweep(problem, thetas, tmp_path)
    assert np.array_equal(ours.take(), theirs.take())
    assert np.array_equal(ours.parameters, theirs.parameters)
    assert ours.names == theirs.names == ("theta1", "theta2", "theta3", "theta4", "t")


def test_columns_go_by_their_names_and_a_mask_means_no_value(made):
    import pandas

    model, estimator = made["model"], made["estimator"]
    theta = {"theta4": 9, "theta3": 3, "theta2": 2, "theta1": 1}
    assert np.array_equal(model.predict(theta), model.predict([1, 2, 3, 9]))
    assert np.array_equal(model.predict(pandas.DataFrame([theta])), model.predict([[1, 2, 3, 9]]))
    readings = made["sensors"].read(made["states"][:2])
    table = pandas.DataFrame(readings[:, ::-1], columns=estimator.names[::-1]).assign(time="noon")
    assert np.array_equal(estimator.estimate(table), estimator.estimate(readings))
    masked = np.ma.masked_array(readings, np.eye(2, 4))
    assert np.array_equal(estimator.estimate(masked), estimator.estimate(masked.filled(np.nan)))


def test_snapshots_measured_in_another_product_get_a_note(made, caplog):
    romkit.pod(made["states"], 3).errors(made["train"])
    assert "have the product h1, but are measured in that of the basis or model" in caplog.text
