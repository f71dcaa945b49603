"""What release 0.2.0 stored is found under the same fingerprints, and reused unless it was wrong."""

import dataclasses
import json
import shutil
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import releases
import romkit
from romkit.equations.clock import Clock
from romkit.problems.affine import AffineProblem, EquationProblem
from romkit.problems.catalogue import BUILT_IN
from romkit.problems.python import SolverProblem
from romkit.problems.transport import ClosedForm
from romkit.released import doubt_about, solve_it_too
from romkit.snapshots.sections import Sections
from romkit.snapshots.store import Store
from romkit.solvers.verification import are_solutions
from romkit.storage.archive import add_attributes
from romkit.storage.fingerprint import fingerprint
from romkit.storage.location import Location
from romkit.sweeps import audit

FOLDER = releases.FIXTURES / "0.2.0"
PINNED = json.loads((FOLDER / "fingerprints.json").read_text())

# No bound vouches for what the release's weak greedy made of these.
REBUILT = ("inclusion", "nonlinear", "not_affine", "saddle", "stokes", "residual_transient")


def each_of(kinds):
    return [
        pytest.param(kind, marks=[pytest.mark.firedrake] * kind.startswith("firedrake"))
        for kind in kinds
    ]


def as_released(hashed):
    """Puts the release's array in the place of one that differs from it only by round-off."""

    def change(array):
        alike = [each for each in hashed if each.shape == array.shape]
        gaps = [np.abs(each - array).max(initial=0) for each in alike]
        if alike and min(gaps) <= 1e-12 * np.abs(array).max(initial=0):
            return alike[np.argmin(gaps)]
        return array

    return releases.hashing(change)


@pytest.fixture
def unpack(command):
    """Puts what the release wrote for a kind in the current folder, and gives the path of its store."""
    with ExitStack() as stack:

        def unpacked(kind):
            stack.enter_context(releases.with_inputs())
            with tarfile.open(FOLDER / f"{kind}.tar.xz") as archive:
                archive.extractall(filter="data")
            rounded_by = Path("arithmetic.txt")
            if rounded_by.exists() and rounded_by.read_text() != releases.arithmetic():
                stack.enter_context(as_released(list(np.load("hashed.npz").values())))
            (store,) = Path("stores").glob("*.zarr")
            return store

        yield unpacked


@pytest.fixture
def solved(monkeypatch):
    """The parameters that any problem's solver is called with."""
    seen = set()

    def counting(make):
        def solver(*arguments, **options):
            solve = make(*arguments, **options)

            def counted(thetas):
                seen.update(map(tuple, thetas.tolist()))
                return solve(thetas)

            return counted

        return solver

    for kind in (EquationProblem, AffineProblem, SolverProblem, ClosedForm):
        monkeypatch.setattr(kind, "solver", counting(kind.solver))
    return seen


def states_in(store):
    return np.asarray(romkit.open_store(store))


def fresh(command, kind):
    record = command(*releases.settings(kind, "task=snapshots", "store.root=fresh"))
    assert record["values"]["train/reused"] == 0
    return states_in(record["stores"]["train"])


def test_every_built_in_problem_is_pinned():
    assert BUILT_IN.keys() <= PINNED.keys()


@pytest.mark.parametrize("kind", each_of(releases.RIGHT))
def test_a_store_and_its_bases_are_reused_with_no_solve(command, unpack, solved, kind):
    store = unpack(kind)
    before = states_in(store)
    rebuilds = any(word in kind for word in REBUILT)
    methods = [each for each in releases.methods(kind) if each != "weak_greedy" or not rebuilds]

    record = command(*releases.settings(kind, f"basis.methods=[{','.join(methods)}]"))
    assert record["tags"]["train.fingerprint"] == PINNED[kind]["store"]
    assert (solved, record["values"]["train/solved"]) == (set(), 0)
    assert [each for each in methods if not record["values"][f"{each}/reused"]] == []
    assert np.array_equal(states_in(store), before)

    assert np.abs(fresh(command, kind) - before).max() <= 1e-10 * np.abs(before).max()
    assert len(solved) == (0 if kind.startswith("data") else 4)


@pytest.mark.parametrize("kind", ["inclusion", "mesh_nonlinear", "matrices_saddle"])
def test_a_weak_greedy_that_nothing_vouches_for_is_built_again_once(command, unpack, kind):
    unpack(kind)
    runs = [command(*releases.settings(kind)) for _ in range(2)]
    assert [each["values"]["weak_greedy/reused"] for each in runs] == [0, 1]
    assert ["weak greedy runs again" in str(each["notes"]) for each in runs] == [True, False]
    if kind != "matrices_saddle":  # the new one has the same fingerprint, and replaces the old
        (kept,) = Path("stores/bases").glob("weak_greedy-*")
        assert PINNED[kind]["weak_greedy"][:12] in kept.name


def test_a_new_revision_of_a_method_has_its_bases_built_again(command, unpack, monkeypatch):
    from romkit.workflows.session.kept import REVISIONS

    unpack("transport")
    monkeypatch.setitem(REVISIONS, "greedy", "9.0.0")
    values = command(*releases.settings("transport"))["values"]
    assert (values["pod/reused"], values["greedy/reused"]) == (1, 0)


def vented():
    """The problem of the fixture `vent`, whose vent is open for k > 1.5; and its dense solution."""
    terms = np.load("matrices.npz")
    operator = [("1", terms["flow"]), ("k", terms["drag"]), ("max(k-1.5,0)", terms["vent"])]
    fields = {"u": (0, 7), "p": (7, 13)}
    problem = romkit.matrix_problem({"k": (1, 2)}, operator, [(1, terms["push"])], fields=fields)

    def dense(k):  # where the vent is shut, the solution of least norm has a pressure of mean zero
        matrix = terms["flow"] + k * terms["drag"] + max(k - 1.5, 0) * terms["vent"]
        return np.linalg.lstsq(matrix, terms["push"], rcond=1e-12)[0]

    return problem, lambda thetas: np.array([dense(k) for (k,) in thetas])


@pytest.fixture
def vent(unpack):
    store = unpack("vent")
    problem, dense = vented()
    thetas, before = romkit.open_store(store).parameters, states_in(store)
    right = dense(thetas)
    is_wrong = np.abs(before - right).max(axis=1) > 1e-9
    assert 10 < is_wrong.sum() < 50
    return SimpleNamespace(
        store=store, problem=problem, thetas=thetas, before=before, right=right, is_wrong=is_wrong
    )


def test_only_the_wrong_rows_are_solved_again_and_only_once(command, vent, solved, monkeypatch):
    record = command(*releases.settings("vent"))
    assert solved == set(map(tuple, vent.thetas[vent.is_wrong].tolist()))
    assert record["values"]["train/solved"] == vent.is_wrong.sum()
    assert any(f"wrong numbers in {vent.is_wrong.sum()} of the 62" in n for n in record["notes"])
    assert (record["values"]["pod/reused"], record["values"]["greedy/reused"]) == (0, 0)
    after = states_in(vent.store)
    assert np.array_equal(after[~vent.is_wrong], vent.before[~vent.is_wrong])
    assert after == pytest.approx(vent.right, abs=1e-9)

    solved.clear()
    monkeypatch.setattr("romkit.released.Verifier", None)
    again = command(*releases.settings("vent"))
    assert (solved, again["values"]["pod/reused"]) == (set(), 1)
    assert not any("wrong numbers" in note for note in again["notes"])


def test_workers_find_them_too_and_skipping_failures_does_not_skip_them(vent, dask):
    done = romkit.sweep(vent.problem, vent.thetas, "stores", executor=dask, on_failure="skip")
    assert (done.solved, done.failures) == (vent.is_wrong.sum(), ())
    assert np.asarray(done) == pytest.approx(vent.right, abs=1e-9)


@pytest.mark.parametrize("on_failure", ["stop", "skip"])
def test_another_sample_takes_only_the_right_rows(vent, on_failure):
    done = romkit.sweep(vent.problem, vent.thetas[:20], "stores", on_failure=on_failure)
    assert (done.solved, done.failures) == (vent.is_wrong[:20].sum(), ())
    assert np.asarray(done) == pytest.approx(vent.right[:20], abs=1e-9)
    assert np.array_equal(states_in(vent.store), vent.before[~vent.is_wrong])
    whole = romkit.sweep(vent.problem, vent.thetas, "stores", on_failure=on_failure)
    assert whole.solved == vent.is_wrong[20:].sum()
    assert np.asarray(whole) == pytest.approx(vent.right, abs=1e-9)


def test_the_pieces_of_a_stopped_sweep_are_checked_too(vent):
    sections = Sections(Store.open(vent.store), 1, 62)
    for index in range(len(sections)):
        solves = np.array(sections[index].solves)
        sections[index].save(solves, vent.before[solves, None], np.ones(len(solves)))
        (vent.store / f"snapshots/c.{index}.0").unlink()
    done = romkit.sweep(vent.problem, vent.thetas, "stores")
    assert done.solved == vent.is_wrong.sum()
    assert np.asarray(done) == pytest.approx(vent.right, abs=1e-9)


@pytest.mark.parametrize("writes", [0, 1, 2, 7])
def test_a_check_that_is_interrupted_loses_nothing(vent, monkeypatch, writes):
    write, left = Location.write, iter(range(writes))

    def interrupted(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            romkit.sweep(vent.problem, vent.thetas, "stores")
    done = romkit.sweep(vent.problem, vent.thetas, "stores")
    assert done.solved == vent.is_wrong.sum()
    assert np.asarray(done) == pytest.approx(vent.right, abs=1e-9)


def test_a_row_that_another_run_has_mended_meanwhile_is_kept(vent, monkeypatch):
    withdraw = audit._withdraw

    def after_the_other_run(*arguments):
        monkeypatch.setattr(audit, "_withdraw", withdraw)
        romkit.sweep(vent.problem, vent.thetas, "stores")
        withdraw(*arguments)

    monkeypatch.setattr(audit, "_withdraw", after_the_other_run)
    done = romkit.sweep(vent.problem, vent.thetas, "stores")
    assert done.solved == 0
    assert np.asarray(done) == pytest.approx(vent.right, abs=1e-9)


READ_ONLY = """
import json, numpy as np, romkit, test_released_stores as tests
problem, thetas = tests.vented()[0], np.load("thetas.npy")
try:
    romkit.sweep(problem, thetas, "stores")
except romkit.StoreError as error:
    print(json.dumps(str(error)))
leading = romkit.sweep(problem, thetas[:20], "stores")
np.save("leading.npy", np.asarray(leading))

terms = np.load("matrices.npz")
operator, fields = [(1, terms["flow"]), ("k", terms["drag"])], {"u": (0, 7), "p": (7, 13)}
closed = romkit.matrix_problem({"k": (1, 2)}, operator, [(1, terms["push"])], fields=fields)
print(json.dumps(romkit.sweep(closed, thetas[:4], "stores").reused))
"""


@pytest.mark.namespaces
def test_a_read_only_store_is_reused_if_it_is_right_and_named_if_not(vent):
    with tarfile.open(FOLDER / "matrices_saddle.tar.xz") as archive:
        archive.extractall(filter="data")
    np.save("thetas.npy", vent.thetas)
    mounts = 'for s in stores/*.zarr; do mount --bind -o ro "$s" "$s" || exit; done; exec "$@"'
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}){READ_ONLY}"
    printed = subprocess.check_output(
        ["unshare", "-rm", "sh", "-c", mounts, "sh", sys.executable, "-c", script], text=True
    )
    refusal, reused = map(json.loads, printed.splitlines())
    assert "wrong numbers" in refusal and "Read-only" in refusal
    assert np.load("leading.npy") == pytest.approx(vent.right[:20], abs=1e-9)
    assert reused == 4
    assert len(list(Path("stores").glob("*.zarr"))) == 3


def test_where_newtons_method_returned_its_start_it_is_run_again(command, unpack):
    store = unpack("newton_start")
    excess = romkit.open_store(store).parameters ** 2  # the source is k − √(u − 2e5), and no flux
    assert np.abs(states_in(store) - 2e5).max() < 0.1
    record = command(*releases.settings("newton_start"))
    assert any("wrong numbers in 4 of the 4" in note for note in record["notes"])
    assert np.abs(states_in(store) - 2e5 - excess).max() < 1e-6


def test_trajectories_that_repeat_one_array_are_not_reused(unpack, caplog):
    store = unpack("one_array")
    assert not np.ptp(states_in(store).reshape(4, 3, 4), axis=1).any()
    thetas = romkit.open_store(store).parameters[::3, :1]
    with pytest.raises(romkit.SolveError, match="same array"):
        romkit.sweep(romkit.python_problem("solvers.py:OneArray"), thetas, "stores")
    assert "wrong numbers in 4 of the 4" in caplog.text


@pytest.mark.parametrize("kind", each_of(["cancelled", "firedrake_lumped"]))
def test_a_problem_that_was_assembled_wrongly_gets_another_store(command, unpack, kind):
    before = states_in(store := unpack(kind))
    record = command(*releases.settings(kind))
    (note,) = [each for each in record["notes"] if store.name in each]
    assert "not reused" in note and ("cancel" if kind == "cancelled" else "quadrature") in note
    assert np.array_equal(states_in(store), before)
    assert (record["values"]["train/reused"], record["values"]["pod/reused"]) == (0, 0)
    assert np.abs(states_in(record["stores"]["train"]) - before).max() > 1e-3 * np.abs(before).max()


@pytest.mark.parametrize("kind", ["bistable", "bistable_transient"])
@pytest.mark.parametrize("size", [7, 20, 45])
def test_right_solves_under_another_fingerprint_are_copied(command, unpack, solved, kind, size):
    before = states_in(store := unpack(kind))
    record = command(*releases.settings(kind, f"train.size={size}"))
    assert record["tags"]["train.fingerprint"] != PINNED[kind]["store"]
    assert len(solved) == record["values"]["train/solved"] == max(size - 20, 0)
    assert f"{min(size, 20)} solves in" in str(record["notes"])
    after = states_in(record["stores"]["train"])
    assert np.array_equal(after[: len(before)], before[: len(after)])
    assert np.array_equal(states_in(store), before)
    if size == 20:
        assert fresh(command, kind) == pytest.approx(before, abs=1e-7)


def test_workers_copy_them_too(unpack, dask):
    store = romkit.open_store(unpack("bistable"))
    source = "(k*(u-300+x/10)-(u-300)**3)/1000"
    problem = romkit.mesh_problem(
        "slab.msh", {"k": (1, 2)}, 1, source=source, initial=303, backend="skfem"
    )
    done = romkit.sweep(problem, store.parameters, "stores", executor=dask)
    assert (done.solved, done.reused) == (0, 20)
    assert np.isfinite(done.seconds).all()


@pytest.mark.parametrize("edit", ["capacity=2.01", "initial=300.5001", "conductivity=1.01"])
def test_the_solves_of_a_problem_that_was_edited_are_not(command, unpack, edit):
    unpack("bistable_transient")
    record = command(*releases.settings("bistable_transient", f"problem.{edit}"))
    assert record["values"]["train/reused"] == 0
    assert "not reused" in str(record["notes"])


def test_a_steady_problem_passes_over_the_store_of_a_transient_one(command, unpack):
    unpack("bistable_transient")
    record = command(*releases.settings("bistable"))
    assert (record["values"]["train/reused"], "earlier release" in str(record["notes"])) == (
        0,
        False,
    )


def test_another_start_finds_its_own_root(command, unpack):
    unpack("bistable")
    above, below = (command(*releases.settings(each)) for each in ("bistable", "bistable_below"))
    assert (above["values"]["train/reused"], below["values"]["train/reused"]) == (20, 0)
    assert (
        states_in(below["stores"]["train"]).max() < 300 < states_in(above["stores"]["train"]).min()
    )


@pytest.mark.parametrize("start", [297, 300.05])
def test_a_start_that_was_changed_before_any_run_finds_its_own_root(command, unpack, start):
    before = states_in(unpack("bistable"))
    record = command(*releases.settings("bistable", f"problem.initial={start}"))
    assert record["values"]["train/reused"] == 0
    assert states_in(record["stores"]["train"]).max() < before.min() - 0.5


@pytest.mark.parametrize("time", [None, {"end": 1, "steps": 3}])
def test_an_edited_source_does_not_hide_in_the_round_off_of_a_good_conductor(unpack, time):
    unpack("mesh")
    old, edited = (
        romkit.mesh_problem(
            "slab.msh",
            {"k": (1, 2)},
            {"near": "k", "far": 1e6},
            source={"far": source},
            dirichlet={"left": 293},
            backend="skfem",
            **({"time": time, "capacity": 1, "initial": 293} if time else {}),
        )
        for source in (1, 1.001)
    )
    thetas = np.array([[1.5]])
    states = old.solve(thetas).reshape(1, old.steps, -1)
    assert are_solutions(edited.equation, edited.product, thetas, states).all()
    assert solve_it_too(old, thetas, states).all()
    assert not solve_it_too(edited, thetas, states).any()


@pytest.mark.parametrize("kind", ["bistable", "bistable_below"])
def test_of_two_stores_with_different_roots_the_start_picks_its_own(command, unpack, kind):
    unpack("bistable")
    with tarfile.open(FOLDER / "bistable_below.tar.xz") as archive:
        archive.extractall(filter="data")
    record = command(*releases.settings(kind))
    assert record["values"]["train/reused"] == 20
    assert states_in(record["stores"]["train"]) == pytest.approx(fresh(command, kind), abs=1e-6)


def test_of_two_stores_that_the_start_cannot_tell_apart_none_is_guessed(command, unpack):
    twin = shutil.copytree(unpack("bistable"), "stores/mesh-0123456789abcdef.zarr")
    add_attributes(Location.of(twin), {"problem_fingerprint": "another"})
    record = command(*releases.settings("bistable"))
    assert record["values"]["train/reused"] == 0
    assert "other roots" in str(record["notes"])


@pytest.mark.parametrize("level", [0, 293, 1e5])
def test_a_solve_a_little_short_of_round_off_is_kept_whatever_its_level(unpack, level):
    unpack("mesh")
    problem = romkit.mesh_problem(
        "slab.msh",
        {"k": (1, 2)},
        f"k + tanh(u - {level})",
        source=1,
        dirichlet={"left": level + 0.1},
        backend="skfem",
    )
    thetas = np.array([[1.5]] * 2)
    states = problem.solve(thetas)
    free = problem.equation.free[0]
    states[:, free] += np.ptp(states) * np.array([2e-9, 1e-5])
    assert doubt_about(problem).are_right(thetas, states[:, None]).tolist() == [True, False]


def test_trajectories_that_rest_beside_others_that_move_are_kept(command, unpack, solved):
    moves = np.ptp(states_in(unpack("solver_resting")).reshape(4, 3, 4), axis=1).any(axis=1)
    assert 0 < moves.sum() < 4
    record = command(*releases.settings("solver_resting"))
    assert (solved, record["values"]["pod/reused"]) == (set(), 1)
    assert "all are kept" in str(record["notes"])


def test_a_fingerprint_follows_no_name_or_layout_of_a_class():
    clock = Clock(1.0, 3, "bdf2")
    names = ["comment", *(each.name for each in dataclasses.fields(clock))][::-1]
    moved = dataclasses.make_dataclass("TimeGrid", names, namespace={"identity": Clock.identity})
    same = moved(**{name: getattr(clock, name, "new") for name in names})
    assert fingerprint(same) == fingerprint(clock) != fingerprint(Clock(1.0, 3))


def test_an_object_that_does_not_describe_itself_is_refused():
    for value in (dataclasses.make_dataclass("Plain", ["a"])(1), romkit.transport(4)):
        with pytest.raises(TypeError, match=type(value).__name__):
            fingerprint([value])


def test_a_users_dataclass_among_a_solvers_arguments_counts_by_its_values(tmp_path):
    (tmp_path / "solver.py").write_text(
        "class Solver:\n"
        "    parameters, size = {'a': (1, 2)}, 1\n"
        "    def __init__(self, materials): pass\n"
        "    def solve(self, theta): return theta\n"
    )
    material = dataclasses.make_dataclass("Material", ["identity", "density"])

    def named(*materials):
        factory = f"{tmp_path}/solver.py:Solver"
        return romkit.python_problem(factory, arguments={"materials": materials}).fingerprint

    assert named(material("oak", 0.7)) == named(["oak", 0.7]) != named(material("oak", 0.8))
