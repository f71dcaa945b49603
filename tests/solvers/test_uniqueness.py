"""A singular operator gets a note though its loads balance; an ill-conditioned one is solved."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import sparse

import romkit
from romkit.solvers.affine import AffineSolver


def chain(springs):
    """The stiffness of springs in a row, with both ends free."""
    stretches = np.diff(np.eye(len(springs) + 1), axis=0)
    return stretches.T @ (springs[:, None] * stretches)


def clamped_beam(elements, named):
    """Hermite elements on (0, 1), with multipliers for the clamp and a unit force at the tip."""
    h, size = 1 / elements, 2 * elements + 2
    # The curvature at the two Gauss points of an element, from its deflections and slopes.
    points = np.array([-1, 1]) / np.sqrt(3)
    curvatures = np.array([6 * points / h, 3 * points - 1, -6 * points / h, 3 * points + 1]) / h
    stiffness = np.zeros((size + 2, size + 2))
    for at in range(0, size - 2, 2):
        stiffness[at : at + 4, at : at + 4] += h / 2 * curvatures @ curvatures.T
    clamp = np.eye(size + 2, k=size) + np.eye(size + 2, k=-size)
    return romkit.matrix_problem(
        {"EI": (1, 2)},
        [("EI", stiffness), (1, clamp)],
        [(1, np.eye(size + 2)[size - 2])],
        fields={"w": (0, size), "reactions": (size, size + 2)} if named else None,
    )


def redundantly_constrained(seed, unit, imbalance=0.0):
    """The last of four constraints is a combination of the others."""
    rng = np.random.default_rng(seed)
    stiffness = chain(rng.uniform(1, 2, 19)) + np.eye(20)
    constraints = rng.normal(size=(3, 20))
    constraints = unit * np.vstack([constraints, rng.uniform(1, 2, 3) @ constraints])
    coupling = sparse.block_array([[None, constraints.T], [sparse.csr_array(constraints), None]])
    return romkit.matrix_problem(
        {"k": (1, 2)},
        [("k", sparse.block_diag([stiffness, np.zeros((4, 4))])), (1, coupling)],
        [(1, np.r_[rng.normal(size=20), 0, 0, 0, unit * imbalance])],
        fields={"u": (0, 20), "forces": (20, 24)},
    )


def outcomes(problems, caplog):
    """Of one solve of each. Round-off decides whether a pivot is exactly zero, which is an error."""
    found = set()
    for problem in problems:
        caplog.clear()
        try:
            problem.solve([1.3])
            found.add("noted" if "is arbitrary" in caplog.text else "silent")
        except romkit.SolveError:
            found.add("refused")
    return found


@pytest.mark.parametrize("named", [False, True])
def test_a_slender_beam_with_multipliers_is_solved(named, caplog):
    state = clamped_beam(400, named).solve([1.3])
    assert state[-4] == pytest.approx(1 / (3 * 1.3), rel=1e-4)
    assert state[-2:] == pytest.approx([1, 1], rel=1e-4)
    assert not caplog.text


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("support", "expected"), [(0, {"noted"}), (1e-7, {"silent"})])
def test_a_floating_body_gets_a_note_and_a_softly_held_one_none(unit, support, expected, caplog):
    def body(seed):
        stiffness = chain(np.random.default_rng(seed).uniform(1, 2, 29))
        stiffness[0, 0] += support
        units = np.repeat([1, unit], 15)
        operator = units[:, None] * stiffness * units
        load = units * np.linspace(-1, 1, 30)
        return romkit.matrix_problem({"k": (1, 2)}, [("k", operator)], [(1, load)])

    found = outcomes(map(body, range(8)), caplog)
    assert found - ({"refused"} if not support else set()) == expected


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_redundant_constraint_gets_a_note(unit, caplog):
    problems = (redundantly_constrained(seed, unit) for seed in range(8))
    assert outcomes(problems, caplog) - {"refused"} == {"noted"}


def test_constraints_that_contradict_each_other_slightly_are_refused(caplog):
    problems = (redundantly_constrained(seed, 1, imbalance=1e-4) for seed in range(8))
    assert outcomes(problems, caplog) == {"refused"}


def test_a_floating_part_with_no_mass_gets_a_note_in_time(caplog):
    def problem(seed):
        floating = chain(np.random.default_rng(seed).uniform(1, 2, 9))
        return romkit.matrix_problem(
            {"k": (1, 2)},
            [("k", sparse.block_diag([np.eye(1), floating]))],
            [(1, np.r_[1, np.linspace(-1, 1, 10)])],
            mass=[(1, np.diag(np.eye(11)[0]))],
            time={"end": 1, "steps": 3},
        )

    assert outcomes(map(problem, range(8)), caplog) - {"refused"} == {"noted"}


@pytest.mark.parametrize("support", [0, 1])
def test_a_condensed_sweep_notes_a_floating_body(support, caplog):
    springs = np.random.default_rng(0).uniform(1, 2, 30)
    parts = [chain(springs * (np.arange(30) // 10 == part)) for part in range(3)]
    parts[0][0, 0] += support
    problem = romkit.matrix_problem(
        dict.fromkeys("abc", (1, 2)),
        list(zip("abc", parts, strict=True)),
        [(1, np.linspace(-1, 1, 31))],
    )
    solver = AffineSolver(problem.operator, problem.load, method="condensed")
    assert solver.method == "condensed"
    with suppress(romkit.SolveError):
        solver(problem.parameters.sample(3))
    assert caplog.text.count("is arbitrary") == (support == 0)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_field_that_another_drives_is_solved_in_any_unit(unit, in_time, caplog):
    """Only the driver has a load, so the round-off of the driven equations may exceed all loads."""
    block, source = chain(np.linspace(1, 2, 9)) + np.eye(10), np.linspace(1, 2, 10)
    step = {"mass": [(1, np.eye(20))], "time": {"end": 1, "steps": 1}} if in_time else {}
    problem = romkit.matrix_problem(
        {"k": (1, 2)},
        [("k", np.kron(np.eye(2), block)), (-unit, np.eye(20, k=-10))],
        [(1, np.r_[source, np.zeros(10)])],
        **step,
    )
    inverse = np.linalg.inv(1.3 * block + in_time * np.eye(10))
    expected = np.r_[inverse @ source, unit * inverse @ inverse @ source]
    np.testing.assert_allclose(problem.solve([1.3]).ravel(), expected, rtol=1e-12)
    assert not caplog.text
