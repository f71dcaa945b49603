"""Sets know their runs and instants. The tests keep their own books: a (run, step) for each row."""

from functools import cache

import numpy as np
import pytest

import romkit
from meshes import square
from romkit import InputError, Snapshots
from romkit.space.trajectories import Trajectories

STEPS = 6
WAVE = """
import numpy as np

class Wave:
    parameters, size, fields = {"a": (1, 2)}, 12, {"u": (0, 6), "v": (6, 12)}
    times = [0.1, 0.2, 0.4, 0.5, 0.8, 1.0]

    def solve(self, theta):
        if theta[0] == 1.25:
            raise ValueError("no solution")
        return np.sin(theta[0] * np.outer(self.times, np.linspace(1, 3, 12)))
"""


@cache
def heat():
    problem = romkit.heat(resolution=4, steps=STEPS, backend="skfem")
    return problem, problem.snapshots(problem.parameters.sample(12))


@pytest.fixture
def wave(tmp_path):
    (tmp_path / "wave.py").write_text(WAVE)
    return romkit.python_problem(f"{tmp_path}/wave.py:Wave")


def rebuilt(snapshots, rows, **options):
    """A set from arrays, with these rows in this order."""
    options = {"parameters": snapshots.parameters[rows], "names": snapshots.names} | options
    return Snapshots.of(snapshots[rows], snapshots.product, **options)


def some_rows(random, count):
    return np.flatnonzero(random.random(count) < random.uniform(0.3, 0.8))


def same_partition(one, other):
    return np.array_equal(np.equal.outer(one, one), np.equal.outer(other, other))


def test_every_source_and_selection_keeps_runs_and_instants(wave, tmp_path):
    thetas = np.array([[1.5], [1.5], [1.1], [1.9], [1.5]])
    solved = wave.snapshots(thetas)
    stored = romkit.sweep(wave, thetas, tmp_path)
    for seed, found in enumerate([solved, stored, romkit.open_store(stored.path)] * 5):
        random = np.random.default_rng(seed)
        books = [(run, t) for run in range(5) for t in wave.times]
        for _ in range(2):
            is_kept = random.random(len(books)) < 0.8
            found = found.select(is_kept if seed % 2 else random.permutation(is_kept.nonzero()[0]))
            books = [each for each, flag in zip(books, is_kept, strict=True) if flag]
        found, books = found.select(slice(1, None, 2)), books[1::2]
        views = [
            found,
            Snapshots.of(found, np.arange(1.0, 13)),
            Snapshots.of(found, names=["b", "when"]),
            found.about(found[0]),
            found.sliced(2, folder=tmp_path),
            found.of_field(*found.product.by_field[1]),
            found.transformed(lambda states, _: states, 12),
            romkit.weigh_fields(found),
        ]
        for view in views:
            assert list(zip(view.runs, view.instants, strict=True)) == books


def test_a_failed_solve_leaves_the_other_runs_their_numbers(wave, tmp_path):
    stored = romkit.sweep(wave, [[1.1], [1.25], [1.9]], tmp_path, on_failure="skip")
    for found in (stored, romkit.open_store(stored.path)):
        assert found.runs.tolist() == [0] * STEPS + [2] * STEPS


def test_a_steady_parameter_called_t_is_no_time(tmp_path):
    problem = romkit.matrix_problem(
        {"k": (1, 2), "t": (1, 2)}, [("k + t", np.eye(2))], [(1, np.ones(2))]
    )
    thetas = problem.parameters.sample(9, "grid")
    stored = romkit.sweep(problem, thetas, tmp_path)
    for found in (problem.snapshots(thetas), stored, romkit.open_store(stored.path)):
        assert found.instants is None
        assert found.runs.tolist() == list(range(9))


def test_imported_files_at_one_parameter_are_separate_runs(tmp_path):
    lengths = [2, 4, 3]
    for number, length in enumerate(lengths):
        np.save(tmp_path / f"run{number}.npy", np.random.default_rng(number).random((length, 5)))
    options = {"layout": "runs", "parameters": {"a": [1.0, 1.0, 2.0]}}
    found, _ = romkit.import_data(f"{tmp_path}/run*.npy", tmp_path / "stores", **options)
    for each in (found, romkit.open_store(found.path)):
        assert same_partition(each.runs, np.repeat([0, 1, 2], lengths))
        assert each.instants.tolist() == [0, 1, 0, 1, 2, 3, 0, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_inferred_runs_depend_on_no_unit_offset_or_order(seed):
    random = np.random.default_rng(seed)
    thetas = np.column_stack([random.integers(2, size=6), np.arange(6) % 3, np.arange(6) // 3])
    times = np.cumsum(random.uniform(0.5, 2, STEPS))
    runs, steps = np.divmod(random.permutation(some_rows(random, 6 * STEPS)), STEPS)
    units, offsets = 10.0 ** random.integers(-9, 9, 4), random.choice([0, 273, 1e9], 4)
    table = (np.column_stack([thetas[runs], times[steps]]) + offsets) * units
    order = random.permutation(4)
    names = np.array(["a", "b", "c", "t"])[order].tolist()
    found = Snapshots.of(np.ones((len(runs), 2)), parameters=table[:, order], names=names)
    assert same_partition(found.runs, runs)
    held = Trajectories.of(found, ["a", "b", "c"], (times + offsets[3]) * units[3])
    assert held.steps.tolist() == steps.tolist()
    assert np.array_equal(held.thetas[held.runs], table[:, :3])


def test_declared_runs_stay_whole_in_a_split():
    random = np.random.default_rng(0)
    labels = random.permutation(np.repeat(list("abcde"), 4))
    found = Snapshots.of(random.random((20, 3)), runs=labels)
    assert same_partition(romkit.Training(found).runs, labels)
    # Here a load changes from step to step; and then the runs a and b are at one parameter.
    loads = Snapshots.of(found, parameters=random.random((20, 1)))
    assert same_partition(loads.groups, labels)
    twins = np.maximum(found.runs, 1)
    assert same_partition(Snapshots.of(found, parameters=1.0 * twins).groups, twins)


def test_declared_instants_join_the_parameters():
    found = Snapshots.of(np.eye(4), parameters={"t": [5, 5, 6, 6]}, instants=[1, 2, 2, 1])
    assert (found.names, found.runs.tolist()) == (("t", "time"), [0, 0, 1, 1])
    assert found.parameters[:, 1].tolist() == [1, 2, 2, 1]
    assert (
        Snapshots.of(np.eye(4), parameters={"t": [5, 5, 6, 6]}, runs=[0, 0, 1, 1]).instants is None
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"runs": [0, 1]}, "each of the 4"),
        ({"instants": [[1, 2, 3, 4]]}, "each of the 4"),
        ({"instants": [1, 2, 3, np.nan]}, "instants"),
        ({"runs": [0, 0, 1, np.nan]}, "no label"),
        ({"runs": [0, 0, 1, 1], "instants": [1, 2, 1, 1]}, "repeats"),
        ({"instants": [1, 2, 1, 2], "parameters": {"a": [1, 1, 2, 2], "t": [2, 1, 1, 2]}}, "once"),
    ],
)
def test_contradictions_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Snapshots.of(np.eye(4), **options)


@pytest.mark.parametrize("factor", [1e3, 1 / 60])
def test_all_the_times_in_another_unit_are_matched_with_a_note(caplog, factor):
    problem, train = heat()
    rows = np.random.default_rng(0).permutation(len(train))
    scaled = train.parameters * np.append(np.ones(problem.parameters.dim), factor)
    shuffled = rebuilt(train, rows, parameters=scaled[rows])
    held = Trajectories.of(shuffled, problem.parameters.names, problem.times)
    assert held.steps.tolist() == (rows % STEPS).tolist()
    assert "in another unit" in caplog.text
    with pytest.raises(InputError, match="unit"):
        Trajectories.of(
            shuffled.select(held.steps % 2 == 1), problem.parameters.names, problem.times
        )


def test_a_set_that_does_not_fit_the_times_is_refused():
    problem, train = heat()
    names, rows = problem.parameters.names, np.arange(len(train))
    in_other_unit = train.parameters * np.append(np.ones(len(names)), 2)
    faulty = {
        "unit": rebuilt(train, rows, parameters=in_other_unit),
        "one θ": rebuilt(train, rows, runs=(rows + 1) % len(rows) // STEPS),
        "no instants": rebuilt(
            train, rows[::2], parameters=train.parameters[::2, :-1], names=names
        ),
    }
    for cause, each in faulty.items():
        with pytest.raises(InputError, match=cause):
            Trajectories.of(each, names, problem.times)


def test_whole_trajectories_need_no_titles_or_exact_instants(caplog):
    problem, train = heat()
    names, rows = problem.parameters.names, np.arange(len(train))
    thetas = train.parameters[:, :-1]
    counted = np.column_stack([thetas, rows % STEPS])
    forms = [
        (False, {"names": ()}),
        (False, {"names": (*names, "when")}),
        (False, {"parameters": np.column_stack([thetas, train.instants.round(5)])}),
        (True, {"parameters": counted}),
        (True, {"parameters": thetas, "names": names}),
    ]
    for is_guess, options in forms:
        caplog.clear()
        held = Trajectories.of(rebuilt(train, rows, **options), names, problem.times)
        assert (held.runs * STEPS + held.steps).tolist() == rows.tolist()
        assert np.array_equal(held.thetas, thetas[::STEPS])
        assert bool(caplog.records) == is_guess


def errors_by_run(model, exact, thetas, runs, steps, entries=slice(None)):
    """The root mean square of each run's errors, from whole states."""
    misses = np.zeros_like(exact)
    misses[..., entries] = (model.predict(thetas) - exact)[..., entries]
    squares = {run: [] for run in sorted(set(runs))}
    for run, step in zip(runs, steps, strict=True):
        squares[run].append(misses[run, step] @ model.product.matrix @ misses[run, step])
    return np.sqrt([np.mean(each) for each in squares.values()])


@pytest.mark.parametrize("seed", range(6))
def test_galerkin_errors_are_those_at_the_instants_held(seed, caplog):
    problem, train = heat()
    random = np.random.default_rng(seed)
    model = romkit.galerkin(problem, romkit.pod(train, 4))
    thetas = problem.parameters.sample(4, seed=seed + 1)[[0, 1, 1, 2, 3]]
    whole = problem.snapshots(thetas)
    rows = some_rows(random, len(whole)) if seed else np.arange(0, len(whole), STEPS)
    expected = errors_by_run(model, problem.solve(thetas), thetas, *np.divmod(rows, STEPS))
    mixed = random.permutation(rows)
    runs, counts = np.unique(rows // STEPS, return_counts=True)
    bounds = model.evaluate(thetas[runs]).bound * np.sqrt(STEPS / counts)
    for test in (whole.select(rows), rebuilt(whole, mixed, runs=mixed // STEPS)):
        found = romkit.galerkin_errors(model, test)
        assert found.error_table[:, -1] == pytest.approx(expected)
        assert found.bound_table[:, -1] == pytest.approx(bounds)
        assert (found.error_table <= found.bound_table).all()
    assert not caplog.records


def test_regression_errors_are_those_at_the_instants_held(wave):
    train = wave.snapshots(wave.parameters.sample(10))
    model = romkit.regress(romkit.pod(train, 3), train, problem=wave)
    thetas = wave.parameters.sample(5, seed=1)
    whole, exact = wave.snapshots(thetas), wave.solve(thetas)
    for seed in range(6):
        random = np.random.default_rng(seed)
        rows = random.permutation(some_rows(random, len(whole)))
        found = model.errors(rebuilt(whole, rows))
        curves = [(found, slice(None)), (found.fields["v"], slice(6, 12))]
        for curve, entries in curves:
            expected = errors_by_run(model, exact, thetas, *np.divmod(rows, STEPS), entries)
            assert curve.worst[-1] == pytest.approx(expected.max())
            assert curve.average[-1] == pytest.approx(np.sqrt(np.mean(expected**2)))


def test_a_regression_learns_the_instants_that_a_shuffled_set_holds(wave, caplog):
    whole = wave.snapshots(wave.parameters.sample(15))
    basis = romkit.pod(whole, 8)
    rows = np.random.default_rng(0).permutation(np.arange(1, len(whole), 2))
    train = rebuilt(whole, rows)
    model = romkit.regress(basis, train, problem=wave)
    assert model.times.tolist() == [0.2, 0.5, 1.0]
    assert model.predict([1.5]) == pytest.approx(wave.solve([1.5])[1::2], abs=1e-3)
    assert model.cross_validation(train).worst[-1] < 1e-2
    assert model.errors(wave.snapshots([[1.5]])).worst[-1] < 1e-3
    assert "left out" in caplog.text
    with pytest.raises(InputError, match="trained on"):
        model.cross_validation(train.select(slice(1, None)))
    with pytest.raises(InputError, match="same instants"):
        romkit.regress(basis, whole.select(slice(1, None)), problem=wave)


def test_hyper_reduction_trains_on_the_whole_runs(tmp_path, caplog):
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 4),
        {"a": (1, 2)},
        "1 + a * u**2",
        source="a",
        capacity=1,
        dirichlet={"top": 0},
        time={"end": 1, "steps": 4},
        backend="skfem",
    )
    whole = problem.snapshots(problem.parameters.sample(6))
    basis = romkit.pod(whole, 4)
    rows = np.random.default_rng(0).permutation(len(whole) - 1)
    found = romkit.galerkin(problem, basis, rebuilt(whole, rows, runs=whole.runs[rows]))
    assert "only the 5 of these 6 runs" in caplog.text
    expected = romkit.galerkin(problem, basis, whole.select(whole.runs < 5))
    theta = problem.parameters.centre
    assert found.predict(theta) == pytest.approx(expected.predict(theta), abs=1e-5)
    with pytest.raises(InputError, match="whole trajectories"):
        romkit.galerkin(problem, basis, whole.select(slice(None, None, 2)))
