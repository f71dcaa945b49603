import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import romkit

FIELDS = {"u": (0, 30), "p": (30, 40)}
COMPONENTS = {"ux": (0, 7), "uy": (7, 14), "uz": (14, 21), "w": (21, 30), "p": (30, 40)}
IS_PRESSURE = np.arange(40) >= 30


def flow(seed):
    """Dense [A Bᵀ; B 0], where Bᵀ has the constant in its kernel; and a load that balances."""
    random = np.random.default_rng(seed)
    root, coupling = random.normal(size=(30, 30)), random.normal(size=(10, 30))
    coupling -= coupling.mean(axis=0)
    viscous = root @ root.T / 30 + np.eye(30)
    matrix = np.block([[viscous, coupling.T], [coupling, np.zeros((10, 10))]])
    return matrix, random.normal(size=40) * ~IS_PRESSURE


def units_of(seed):
    """Factors of the equations and of the unknowns, one for each field."""
    return np.repeat(10 ** np.random.default_rng(seed).uniform(-8, 8, (2, 2)), [30, 10], axis=1)


def with_mean_zero(matrix, load):
    """The solution of least norm, which has no part along the constant."""
    return np.linalg.lstsq(matrix, load, rcond=1e-11)[0]


VENT = -np.diag(1.0 * (np.arange(40) >= 38))


@pytest.mark.parametrize("fields", [FIELDS, COMPONENTS, None])
@pytest.mark.parametrize("own_block", [0, -1, -1e-7, 1e-7])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_and_their_level_are_found_in_any_units(seed, own_block, fields):
    matrix, load = flow(seed)
    matrix += own_block * np.diag(IS_PRESSURE)
    load += own_block * IS_PRESSURE
    rows, columns = units_of(seed)
    problem = romkit.matrix_problem(
        {"a": (1, 2)}, [(1, rows[:, None] * matrix * columns)], [("a", rows * load)], fields=fields
    )
    assert (problem.equation.structure.multipliers == IS_PRESSURE).all()
    assert ("mean set to zero" in problem.assumptions) == (own_block == 0)
    assert problem.solve([1]) * columns == pytest.approx(with_mean_zero(matrix, load), abs=1e-6)


def test_the_sign_of_the_whole_system_does_not_choose_the_multipliers():
    matrix, load = flow(0)
    for fields in (FIELDS, None):
        terms = [(1, np.diag(IS_PRESSURE) - matrix)]
        problem = romkit.matrix_problem({"a": (1, 2)}, terms, [("a", load)], fields=fields)
        assert (problem.equation.structure.multipliers == IS_PRESSURE).all()


@pytest.mark.parametrize("size", [41, 200])
def test_strong_convection_is_no_saddle_point(size):
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    first = sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=(size, size))
    problem = romkit.matrix_problem(
        {"c": (1, 500)}, [(1, second), ("c", first)], [(1, np.ones(size))]
    )
    assert problem.assumptions == {}


def test_a_block_that_vanishes_only_at_the_edge_of_the_box_is_found():
    matrix, load = flow(1)
    matrix[30:] *= -1
    terms = [(1, matrix + 1e-7 * np.diag(IS_PRESSURE)), ("c", 100 * np.diag(IS_PRESSURE))]
    problem = romkit.matrix_problem({"c": (0, 1)}, terms, [(1, load)], fields=FIELDS)
    assert problem.assumptions == {"multipliers": "p, inferred from the matrices"}


@pytest.mark.parametrize("opening", ["max(c, 0)", "max(-c, 0)", "max(c + 0.2, 0)"])
@pytest.mark.parametrize("seed", range(2))
def test_the_mean_is_zero_only_where_the_vent_is_shut_in_the_full_and_reduced_model(seed, opening):
    matrix, load = flow(seed)
    problem = romkit.matrix_problem(
        {"c": (-1, 1)}, [(1, matrix), (opening, VENT)], [(1, load)], fields=FIELDS
    )
    assert problem.assumptions["mean set to zero"] == "p, where nothing fixes its level"
    thetas = np.array([[-0.9], [-0.1], [0.3], [0.8]])
    exact = np.array(
        [with_mean_zero(problem.operator.at(theta).toarray(), load) for theta in thetas]
    )
    assert problem.solve(thetas) == pytest.approx(exact, abs=1e-10)
    train = problem.snapshots(problem.parameters.sample(20))
    model = romkit.galerkin(problem, romkit.pod(train, 3), train)
    assert model.predict(thetas) == pytest.approx(exact, abs=1e-8)


def test_a_vent_that_opens_in_time_is_followed_step_by_step():
    matrix, load = flow(2)
    mass = np.diag(1.0 * ~IS_PRESSURE)
    problem = romkit.matrix_problem(
        {"a": (1, 2)},
        [(1, matrix), ("max(t - 2.5, 0)", VENT)],
        [("a", load)],
        mass=[(1, mass)],
        time={"end": 5, "steps": 5},
        fields=FIELDS,
    )
    exact = [np.zeros(40)]
    for t in range(1, 6):
        exact.append(
            with_mean_zero(mass + matrix + max(t - 2.5, 0) * VENT, load + mass @ exact[-1])
        )
    assert problem.solve([1]) == pytest.approx(np.array(exact[1:]), abs=1e-10)
    model = romkit.galerkin(problem, romkit.pod(problem.snapshots([[1], [2]]), 5))
    assert model.predict([1]) == pytest.approx(np.array(exact[1:]), abs=1e-8)


def test_each_of_two_closed_boxes_has_a_level_of_its_own():
    (first, one), (second, other) = flow(0), flow(1)
    order = np.argsort(np.tile(IS_PRESSURE, 2), kind="stable")
    matrix, load = block_diag(first, second)[order][:, order], np.append(one, other)[order]
    problem = romkit.matrix_problem(
        {"a": (1, 2)}, [(1, matrix)], [("a", load)], fields={"u": (0, 60), "p": (60, 80)}
    )
    assert problem.solve([1]) == pytest.approx(with_mean_zero(matrix, load), abs=1e-10)


def test_a_field_far_below_the_rounding_of_the_others_gets_its_modes():
    matrix, load = flow(3)
    units = np.where(IS_PRESSURE, 1e17, 1.0)
    friction = np.diag(np.linspace(0, 3, 40) * ~IS_PRESSURE)
    terms = [(1, units[:, None] * matrix * units), ("a", friction)]
    problem = romkit.matrix_problem({"a": (1, 2)}, terms, [(1, load)], fields=FIELDS)
    model = romkit.galerkin(problem, romkit.pod(problem.snapshots(problem.parameters.sample(9)), 4))
    assert model.predict([1.3]) * units == pytest.approx(problem.solve([1.3]) * units, abs=1e-4)


def test_a_declaration_decides_what_the_matrices_leave_open():
    matrix, load = flow(0)
    matrix[30:] *= -1
    arguments = {"a": (1, 2)}, [(1, matrix + 5 * np.diag(IS_PRESSURE))], [("a", load)]

    def said(multipliers):
        problem = romkit.matrix_problem(*arguments, fields=FIELDS, multipliers=multipliers)
        return problem.assumptions["multipliers"], problem.equation.structure.is_plain

    assert said(None) == ("none found in the matrices", True)
    assert said([]) == ("none, as declared", True)
    assert said(["p"]) == ("p, as declared", False)


@pytest.mark.parametrize(
    ("fields", "multipliers", "cause"),
    [
        (None, ["p"], "two or more fields"),
        (FIELDS, "p", "lists fields"),
        (FIELDS, ["q"], "q"),
        (FIELDS, ["u", "p"], "every field"),
        (FIELDS, ["p"], "no other field's equation"),
    ],
)
def test_a_declaration_that_cannot_hold_is_refused(fields, multipliers, cause):
    with pytest.raises(romkit.InputError, match=cause):
        romkit.matrix_problem(
            {"a": (1, 2)},
            [("a", np.eye(40))],
            [(1, np.ones(40))],
            fields=fields,
            multipliers=multipliers,
        )


@pytest.mark.parametrize("seed", range(6))
def test_crank_nicolson_is_refused_just_where_the_mass_is_singular(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(12, 12))
    rows, columns = 10 ** random.uniform(-6, 6, (2, 1)) * 10 ** random.uniform(-6, 6, 12)

    def problem(*mass):
        return romkit.matrix_problem(
            {"c": (0, 1)},
            [(1, np.diag(rows * columns))],
            [("1 + c", rows)],
            mass=[(each, rows[:, None] * (part @ part.T) * columns) for each, part in mass],
            time={"end": 1, "steps": 4, "scheme": "crank_nicolson"},
        )

    assert np.isfinite(problem((1, root[:, 1:]), ("1 + c", root[:, :1])).solve([0])).all()
    for mass in ([(1, root[:, 1:])], [(1, root[:, 1:]), ("c", root[:, :1])]):
        with pytest.raises(romkit.InputError, match="bdf2"):
            problem(*mass)


def test_each_displacement_shares_its_modes_with_its_velocity_however_they_are_numbered():
    size, random = 20, np.random.default_rng(0)
    stiffness = 50 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    order = np.eye(size)[random.permutation(size)]
    string = np.block([[0 * order, -order.T], [order @ stiffness, 0 * order]])
    problem = romkit.matrix_problem(
        {"a": (1, 2)},
        [(1, block_diag(string, 0 * string)), ("a", block_diag(0 * string, string))],
        [],
        mass=[(1, np.eye(4 * size))],
        initial=[(1, random.normal(size=4 * size))],
        time={"end": 2, "steps": 40, "scheme": "crank_nicolson"},
        fields={
            name: (at * size, (at + 1) * size) for at, name in enumerate(["x", "vx", "y", "vy"])
        },
    )
    assert problem.assumptions["fields that share their modes"] == "vx, x; vy, y"
    model = romkit.galerkin(problem, romkit.pod(problem.snapshots([[1], [2]]), 3))
    energy = block_diag(*2 * [stiffness, np.eye(size)])
    states = model.predict([1.5])
    energies = np.einsum("ti,ij,tj->t", states, energy, states)
    assert energies == pytest.approx(energies[0], rel=1e-9)


def test_a_wave_is_reduced_alike_in_either_order_of_its_equations():
    size = 30
    stiffness = size**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    density = np.diag(np.random.default_rng(0).uniform(1, 5, size))
    one, zero = np.eye(size), np.zeros((size, size))
    bump = np.exp(-100 * (np.linspace(0, 1, size) - 0.3) ** 2)
    predictions, basis = [], None
    for rows in (np.arange(2 * size), np.roll(np.arange(2 * size), size)):
        problem = romkit.matrix_problem(
            {"k": (1, 2)},
            [
                ("k", np.block([[zero, zero], [stiffness, zero]])[rows]),
                (1, np.block([[zero, -one], [zero, zero]])[rows]),
            ],
            [],
            mass=[(1, np.block([[one, zero], [zero, density]])[rows])],
            initial=[(1, np.r_[bump, 0 * bump])],
            time={"end": 2, "steps": 40, "scheme": "crank_nicolson"},
            fields={"u": (0, size), "v": (size, 2 * size)},
        )
        assert problem.assumptions["fields that share their modes"] == "u, v"
        basis = basis or romkit.pod(problem.snapshots([[1], [2]]), 6)
        predictions.append(romkit.galerkin(problem, basis.modes).predict([1.4]))
    np.testing.assert_allclose(*predictions, atol=1e-8)
