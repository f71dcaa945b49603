"""Formulas in t, x and u on a mesh, against solutions that are known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import romkit
from meshes import slab, square

# u = exp(x + y) solves −∇·((1 + a u²) ∇u) + u³ = f, with a flux at the top that radiates.
U = "exp(x + y)"
NONLINEAR = {
    "parameters": {"a": (0.1, 1)},
    "conductivity": "1 + a * u**2",
    "source": f"-2 * {U} - (6 * a - 1) * {U}**3 - u**3",
    "dirichlet": {"rest": U},
    "flux": {"top": f"(1 + a * {U}**2) * {U} + 0.01 * ({U}**4 - u**4)"},
}
# u = (1 + x² + xy) cos(t + 1) lies in the space of degree 2, so that only the steps err.
SHAPE, V = "(1 + x**2 + x*y)", "(1 + x**2 + x*y) * cos(t + 1)"
IN_TIME = {
    "parameters": {"k": (0.1, 1)},
    "conductivity": "k * (2 + sin(t))",
    "capacity": 3,
    "source": f"-3 * {SHAPE} * sin(t + 1) - 2 * k * (2 + sin(t)) * cos(t + 1)",
    "dirichlet": {"rest": V},
    "robin": {"top": (2, f"{V} + k * (2 + sin(t)) * x * cos(t + 1) / 2")},
    "initial": f"{SHAPE} * cos(1)",
    "degree": 2,
}


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_a_nonlinear_problem_converges_at_the_rate_of_its_elements(tmp_path, dim, degree):
    errors, flux = [], NONLINEAR["flux"] if dim == 2 else {"top": f"{U}**4 - u**4"}
    for size in (6, 12):
        file = square(tmp_path / "a.msh", size, dim)
        problem = romkit.mesh_problem(
            file, **NONLINEAR | {"flux": flux}, degree=degree, backend="skfem"
        )
        points = np.random.default_rng(0).random((2000, dim))
        found = romkit.Sensors.at(problem.geometry, positions=points, kind="point")
        errors.append(
            np.linalg.norm(found.read(problem.solve([0.5])) - np.exp(points[:, :2].sum(1)))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("reaction", ["", f" + ({V})**3 - u**3"], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(
    ("scheme", "order"), [("implicit_euler", 1), ("crank_nicolson", 2), ("bdf2", 2)]
)
def test_each_scheme_converges_at_its_order(tmp_path, scheme, order, reaction):
    errors, given = [], IN_TIME | {"source": IN_TIME["source"] + reaction}
    for steps in (20, 40):
        time = {"end": 1, "steps": steps, "scheme": scheme}
        problem = romkit.mesh_problem(
            square(tmp_path / "a.msh", 2), **given, time=time, backend="skfem"
        )
        x, y = problem.geometry.coordinates.T
        errors.append(np.abs(problem.solve([0.3])[-1] - (1 + x**2 + x * y) * np.cos(2)).max())
    assert isinstance(problem, romkit.AffineProblem) == (not reaction)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.firedrake
@pytest.mark.parametrize("given", [NONLINEAR, IN_TIME | {"time": {"end": 1, "steps": 4}}])
def test_the_back_ends_agree(tmp_path, given):
    file = square(tmp_path / "a.msh", 4)
    ours, theirs = (
        romkit.mesh_problem(file, **given, backend=each).solve([0.4])
        for each in ("skfem", "firedrake")
    )
    assert ours == pytest.approx(theirs, rel=1e-11)


@pytest.mark.parametrize("as_file", [False, True])
def test_a_body_that_radiates_follows_a_table_of_its_power(tmp_path, as_file):
    table = {"t": [0, 20, 30, 100], "Power": [0, 900, 900, 0]}
    (file := tmp_path / "power.csv").write_text("Time [s],Power [W]\n0,0\n20,900\n30,900\n100,0\n")
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 2),
        {"e": (0.1, 1)},
        1,
        source="Power + e * 5.67e-8 * (293**4 - u**4)",
        capacity=100,
        initial=293,
        time={
            "end": 100,
            "steps": 100,
            "scheme": "crank_nicolson",
            "table": file if as_file else table,
        },
        backend="skfem",
    )

    def slope(t, u):
        return (np.interp(t, *table.values()) + 0.5 * 5.67e-8 * (293**4 - u**4)) / 100

    exact = solve_ivp(slope, (0, 100), [293.0], t_eval=problem.times, rtol=1e-10).y[0]
    assert problem.solve([0.5])[:, 0] == pytest.approx(exact, abs=0.05)


def test_a_parameter_wins_over_a_name_of_the_equation(tmp_path):
    box, file = {"t": (1, 2), "x": (1, 2), "u": (1, 2)}, square(tmp_path / "a.msh", 2)
    problem = romkit.mesh_problem(file, box, "u", dirichlet={"top": "t * x * u"}, backend="skfem")
    assert problem.solve([1.5, 2, 1.1]) == pytest.approx(3.3)


TIME = {"time": {"end": 1, "steps": 2}, "capacity": 1}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"source": "sin(t)"}, "only if the problem has `time`"),
        ({"dirichlet": {"top": "u"}}, "u may stand only in"),
        (TIME | {"capacity": "1 + u"}, "u may stand only in"),
        (TIME | {"initial": "u"}, "u may stand only in"),
        (TIME | {"capacity": "1 + t"}, "may not vary in time"),
        (TIME | {"capacity": "x - 0.5"}, "must be positive"),
        (TIME | {"capacity": None}, "needs a mass"),
        ({"capacity": 1}, "needs `time`"),
        ({"initial": 1}, "needs `time`"),
        ({"source": "z"}, "'z'"),
        ({"source": "log(x - 0.5)"}, "not defined everywhere"),
        ({"dirichlet": {"top": "sin(a * x)"}}, "sum of products"),
        ({"source": "u**2", "coercivity": 1}, "affine problem"),
        (TIME | {"time": {"end": -1, "steps": 2}}, "positive number"),
        (TIME | {"time": {"end": 1, "steps": 2, "scheme": "rk4"}}, "scheme"),
        (TIME | {"time": {"end": 1, "steps": 2, "table": {"t": [0, 0.5], "q": [1, 2]}}}, "cover"),
        (TIME | {"time": {"end": 1, "steps": 2, "table": {"t": [0, 1], "a": [1, 2]}}}, "both"),
    ],
)
def test_what_cannot_be_solved_is_refused(tmp_path, given, words):
    given = {"dirichlet": {"top": 1}, "backend": "skfem"} | given
    with pytest.raises(romkit.InputError, match=words):
        romkit.mesh_problem(square(tmp_path / "a.msh", 2), {"a": (1, 2)}, "a", **given)


def test_two_bodies_start_at_their_own_temperatures(tmp_path):
    time = {"end": 1e-12, "steps": 1}
    problem = romkit.mesh_problem(
        slab(tmp_path / "a.msh"),
        {"a": (1, 2)},
        1,
        capacity=1,
        initial={"near": 300, "far": "a * 200 + y"},
        time=time,
        backend="skfem",
    )
    x, y = problem.geometry.coordinates.T
    assert problem.solve([2])[0] == pytest.approx(np.where(x < 0.5, 300, 400 + y))


def test_a_pulse_between_two_steps_and_an_idle_parameter_get_notes(tmp_path, caplog):
    for steps in (100, 10):
        assert "steps miss" not in caplog.text
        time = {
            "end": 1,
            "steps": steps,
            "table": {"t": [0, 0.14, 0.15, 0.16, 1], "P": [0, 0, 9, 0, 0]},
        }
        box = {"a": (1, 2), "b": (1, 2)}
        romkit.mesh_problem(
            square(tmp_path / "a.msh", 2),
            box,
            "a",
            source="P",
            capacity=1,
            time=time,
            backend="skfem",
        )
    assert "steps miss 100% of P" in caplog.text
    assert "No term depends on the parameter b" in caplog.text
    assert "parameter a" not in caplog.text
