"""Terms that the training set leaves idle, full solves at the extremes, and poor models."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import romkit
from meshes import square
from romkit.linear.extremes import Extremes

BOX = {"k": (1, 2), "q": (1, 4), "r": (0, 4), "s": (0, 4), "g": (0, 2)}
HOT = [1.02, 3.95, 3.9, 3.9, 1.95]


def plate(path, sink, box=BOX, **options):
    """It is far hotter near one corner of its box than in the sample that it is trained on."""
    return romkit.mesh_problem(
        square(path / "a.msh", 8),
        box,
        "k",
        source=f"q + r * x + s * (1 - y) - {sink}",
        flux={"rest": "g / 2"},
        dirichlet={"top": 0},
        backend="skfem",
        **options,
    )


def trained(problem, size=6):
    train = problem.snapshots(problem.parameters.sample(30))
    return romkit.galerkin(problem, romkit.pod(train, size), train), train


def limit_between(problem):
    """A value that the hot state passes, and no training state."""
    usual, hot = problem.solve(problem.parameters.sample(30)).max(), problem.solve(HOT).max()
    assert hot > 1.2 * usual
    return 0.25 * usual + 0.75 * hot, hot


@pytest.mark.parametrize(
    ("other", "term", "options"),
    [
        ("0", "300 * max(u - {}, 0)", {}),
        ("0.02 * u**2", "300 * max(u - {}, 0)", {}),
        ("0", "30 * (1 + tanh(20 * (u - {})))", {}),
        ("0", "300 * max(u - {}, 0)", {"capacity": 1, "time": {"end": 2, "steps": 4}}),
    ],
    ids=["alone", "beside another", "smooth", "in time"],
)
def test_a_term_that_no_training_state_switches_on_is_kept(tmp_path, caplog, other, term, options):
    limit, unchecked = limit_between(plate(tmp_path, other, **options))
    problem = plate(tmp_path, f"{other} - {term.format(limit)}", **options)
    model = trained(problem)[0]
    right, found = problem.solve(HOT), model.predict(HOT)
    error = np.sqrt(np.mean(problem.product.norms(found - right) ** 2))
    assert abs(found.max() - right.max()) < (unchecked - right.max()) / 5
    assert model.evaluate(HOT).indicator[0] > error / 3
    assert ("takes a branch" in caplog.text) == ("max" in term)


def test_a_term_that_is_idle_in_the_whole_box_is_reported(tmp_path, caplog):
    trained(plate(tmp_path, "300 * max(u - 50, 0)"))
    assert "coarse quadrature for 1 of" in caplog.text
    assert "takes a branch" not in caplog.text


def test_a_term_that_acts_only_after_the_trained_time_moves_the_state_and_the_indicator(tmp_path):
    def heated(sink, steps):
        time = {"end": 0.02 * steps, "steps": steps}
        return plate(tmp_path, sink, capacity=1, time=time)

    limit = 1.3 * heated("0", 3).solve(HOT).max()
    sink = f"300 * max(u - {limit}, 0)"
    later, free = heated(sink, 30), heated("0", 30)
    model = trained(heated(sink, 3))[0].until(0.6)
    right = later.solve(HOT)
    error, effect = (
        np.sqrt(np.mean(later.product.norms(each - right) ** 2))
        for each in (model.predict(HOT), free.solve(HOT))
    )
    assert error < effect / 2
    assert model.evaluate(HOT).indicator[0] > error / 5


@pytest.mark.parametrize("stop", [{"size": 8}, {"tolerance": 1e-2}], ids=["rank", "tolerance"])
def test_the_quadrature_keeps_up_with_a_greedy_whose_errors_fall_abruptly(tmp_path, stop):
    """The term acts only in a corner beyond the candidates, so four modes hold their solutions."""
    box = BOX | {"k": (1, 1)}
    problem = plate(tmp_path, "100 * (1 + tanh(200 * (u - 6.2)))", box)
    model = romkit.weak_greedy(problem, problem.parameters.sample(40), **stop).model
    found = romkit.galerkin_errors(model, problem.snapshots(problem.parameters.sample(8, seed=1)))
    assert found.error.worst[-1] < 1e-8 * found.error.worst[0]
    assert found.warning is None


def test_the_parameters_of_trajectories_may_keep_their_time():
    problem = romkit.heat(resolution=4, steps=3, backend="skfem")
    model, train = trained(problem, 3)
    whole, bare = (
        romkit.verify(model, problem, 2, trained=each).parameters
        for each in (train.parameters, train.parameters[::3, :-1])
    )
    assert whole.tolist() == bare.tolist()
    with pytest.raises(romkit.InputError, match="expected rows of 4"):
        romkit.verify(model, problem, trained=train.parameters[:, ::-1])


def test_a_full_solve_is_made_in_the_branch_that_the_basis_lacks(tmp_path):
    limit = limit_between(plate(tmp_path, "0"))[0]
    problem = plate(tmp_path, f"300 * max(u - {limit}, 0)")
    model, train = trained(problem)
    found = romkit.verify(model, problem, 2, trained=train.parameters)
    states = problem.solve(found.parameters)
    misses = problem.product.norms(model.predict(found.parameters) - states)
    usual = romkit.galerkin_errors(model, problem.snapshots(problem.parameters.sample(10, seed=3)))
    assert found.errors == pytest.approx(misses)
    assert states[0].max() > limit
    assert ["branch" in each for each in found.reasons[1:]] == [states[1].max() > limit]
    assert found.errors.max() > 10 * usual.error.worst[-1]


def many_parameters(count=14):
    """The solution is largest at one corner of 2¹⁴."""
    signs = np.resize([1, -1, -1], count)
    box = {f"p{each}": (-1, 1) for each in range(count)}
    loads = [(f"{sign} * {name} + 3", np.ones(3)) for sign, name in zip(signs, box, strict=True)]
    return romkit.matrix_problem(box, [(1, np.diag([1.0, -2, 3]))], loads), signs


def test_the_worst_of_many_corners_is_found_and_the_picks_lie_apart():
    problem, corner = many_parameters()
    found = romkit.verify(romkit.galerkin(problem, np.eye(3)[:2]), problem)
    assert found.parameters[0].tolist() == corner.tolist()
    assert found.errors[0] == pytest.approx(14 * 4 / 3)
    gaps = np.abs(found.parameters[:, None] - found.parameters).max(axis=2)
    assert (gaps + np.eye(4) >= 0.5).all()
    picks = Extremes(found.model, (), found.parameters).weakest(4)[0]
    assert not (picks[:, None] == found.parameters).all(axis=2).any()


def test_the_solves_run_on_workers_and_are_reused(tmp_path, dask):
    problem = romkit.heat(resolution=4, steps=3, backend="skfem")
    model = romkit.weak_greedy(problem, problem.parameters.sample(20), 4).model
    alone = romkit.verify(model, problem, 3)
    first, again = (romkit.verify(model, problem, 3, root=tmp_path, executor=dask) for _ in "12")
    assert [(each.solved, each.reused) for each in (first, again)] == [(3, 0), (0, 3)]
    assert again.errors == pytest.approx(alone.errors)
    with pytest.raises(romkit.InputError, match="other instants"):
        romkit.verify(model.until(1), problem)
    with pytest.raises(romkit.InputError, match="number of full solves"):
        romkit.verify(model, problem, 0)


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("solves", [1, 3])
def test_a_full_solve_that_fails_is_reported(tmp_path, caplog, is_stored, solves):
    terms = [("1 - a", np.eye(2)), (1, np.diag([0.0, -3]))]  # singular at a = 1
    problem = romkit.matrix_problem({"a": (0, 0.9)}, terms, [(1, np.ones(2))])
    model = romkit.galerkin(problem, [1, 0.1])
    wider = problem.parameters.with_ranges({"a": (0, 1)})
    model, problem = (replace(each, parameters=wider) for each in (model, problem))
    found = romkit.verify(model, problem, solves, root=tmp_path if is_stored else None)
    assert np.isnan(found.errors).tolist() == (found.parameters[:, 0] == 1).tolist()
    assert found.solved == np.isfinite(found.errors).sum()
    assert ("not verified there" in caplog.text) == np.isnan(found.errors).any()


def two_fields(is_stable, unit=1.0, offset=0.0, seed=0):
    """Unless it is stable, vᵀAv is nearly zero for the one mode of c, though A is well conditioned."""
    random, size = np.random.default_rng(seed), 12
    changes = [each + each.T for each in random.normal(size=(2, size, size)) / 2000]
    signs = np.repeat([1, 1, 1, 1 if is_stable else -1], size // 2)
    terms = [(1, np.diag(signs)), ("a", scipy.linalg.block_diag(*changes))]
    load = np.tile(random.normal(size=size // 2), 4)
    modes = scipy.linalg.block_diag(*np.split(load * signs, 2))
    units, shift = np.repeat([1, unit], size), offset * modes.sum(axis=0)
    loads = [("b", load * units), *((c, term @ shift * units) for c, term in terms)]
    box, fields = {"a": (-1, 1), "b": (1, 2)}, {"T": (0, size), "c": (size, 2 * size)}
    return romkit.matrix_problem(box, terms, loads, fields=fields), modes


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1e-4, 1e5)])
@pytest.mark.parametrize("seed", range(3))
def test_a_poor_field_is_named_whatever_its_unit_and_offset(seed, unit, offset):
    for is_stable in (True, False):
        problem, modes = two_fields(is_stable, unit, offset, seed)
        train = problem.snapshots(problem.parameters.sample(20))
        untried = romkit.galerkin(problem, modes)
        warnings = [
            romkit.galerkin(problem, modes, train).warning,
            romkit.galerkin_errors(untried, train).warning,
            romkit.verify(untried, problem, 3).model.warning,
            romkit.verify(untried, problem, 1).model.warning,
        ]
        assert untried.warning is None
        if is_stable:
            assert warnings == [None] * 4
        else:
            assert all("the field c" in (each or "") for each in warnings), warnings


def test_the_warning_is_saved_and_said_by_every_prediction(tmp_path, caplog):
    problem, modes = two_fields(is_stable=False)
    train = problem.snapshots(problem.parameters.sample(20))
    romkit.galerkin(problem, modes, train).save(tmp_path / "a.zarr")
    model = romkit.load(tmp_path / "a.zarr")
    for ask in (model.predict, model.evaluate, model.predict):
        caplog.clear()
        ask([0.5, 1])
        assert caplog.messages == [model.warning]
    assert model.evaluate([[0.1, 1], [0.2, 2]]).unreliable.tolist() == [True, True]
    assert romkit.galerkin(problem, modes).evaluate([0.1, 1]).unreliable is None
