"""Newton's method on whole problems: whatever the units and offsets, it finds the root or says not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import romkit
from meshes import square
from romkit.equations.equation import Equation
from romkit.equations.graph import Graph
from romkit.equations.integrals import Integral
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.solvers.full import FullSolver
from romkit.solvers.nonlinear import FullSystem
from romkit.solvers.verification import are_solutions

SIZE = 20
SECOND = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
REACTIONS = {  # each rises with x, and is 0 at 0
    "x + x**3": lambda x: x + x**3,
    "exp(2 * x) - 1": lambda x: np.expm1(2 * x),
    "atan(5 * x)": lambda x: np.arctan(5 * x),
    "x / sqrt(abs(x) + 1e-9)": lambda x: x / np.sqrt(abs(x) + 1e-9),
    "x + max(x - 1, 0) * 30": lambda x: x + np.maximum(x - 1, 0) * 30,
}


def network(reactions, coupling, loads, *, start=0.0, diffusion=0.01, changes=(1.0, 0.0, 1.0)):
    """Solve diffusion · SECOND x_f + reaction_f(x_f) + Σ_g coupling[f, g] sin(x_g) = loads[f].

    changes: the unit and offset in which each field is given, and the factor of its equations.
    """
    count = len(reactions)
    units, offsets, factors = (np.broadcast_to(each, count) for each in changes)
    graph = Graph()
    fields = [graph.jet(f) / units[f] - offsets[f] for f in range(count)]
    fluxes = {}
    for f, reaction in enumerate(reactions):
        own = graph.of(Expression.of(reaction, ["x"], "The reaction"), [fields[f]])
        others = [graph.apply("sin", each) * c for each, c in zip(fields, coupling[f], strict=True)]
        fluxes[f] = graph.total([own, *others]) * factors[f]
    picks = sparse.eye_array(count * SIZE, format="csr")
    integral = Integral.of(fluxes, np.ones(SIZE), lambda f: picks[f * SIZE : (f + 1) * SIZE])
    operator = sparse.kron(np.diag(diffusion * factors / units), SECOND, "csr")
    units, offsets, factors = (each.repeat(SIZE) for each in (units, offsets, factors))
    load = factors * loads.ravel() + operator @ (units * offsets)
    equation = Equation(
        size=count * SIZE,
        operator=AffineSum.of([(1, operator)], ["a"]),
        load=AffineSum.of([(1, load)], ["a"]),
        initial=AffineSum.of([(1, units * (offsets + start))], ["a"]),
        integrals=(integral,),
    )
    names = {f"x{f}": (f * SIZE, (f + 1) * SIZE) for f in range(count)}
    product = romkit.matrix_problem(
        {"a": (1, 2)}, [("a", picks)], [(1, np.ones(count * SIZE))], fields=names
    ).product
    states = FullSolver(equation, product)(np.ones((1, 1)))
    assert are_solutions(equation, product, np.ones((1, 1)), states).all()
    return (states[0] / units - offsets).reshape(count, SIZE)


def random_network(seed):
    """Each field drives only later ones, so that the root is unique. It is chosen first."""
    random = np.random.default_rng(seed)
    count = random.integers(1, 4)
    reactions = random.choice(list(REACTIONS), count).tolist()
    coupling = np.tril(random.normal(size=(count, count)), -1) / 2
    exact = random.uniform(-1, 1, (count, SIZE)) + random.uniform(0, 2, (count, 1))
    own = [REACTIONS[name](x) for name, x in zip(reactions, exact, strict=True)]
    loads = 0.01 * exact @ SECOND + own + coupling @ np.sin(exact)
    units, factors = 10.0 ** random.uniform(-15, 15, (2, count))
    offsets = random.choice([0, 273.15, 101325], count)
    return (reactions, coupling, loads), exact, (units, offsets, factors)


@pytest.mark.parametrize("seed", range(25))
def test_the_root_of_a_random_problem_follows_its_units_and_offsets(seed, monkeypatch):
    given, exact, (units, offsets, factors) = random_network(seed)
    counts, linearized = [], FullSystem.linearized

    def counted(system, states):
        counts[-1] += 1
        return linearized(system, states)

    monkeypatch.setattr(FullSystem, "linearized", counted)
    for changes, error in [
        ((1.0, 0.0, 1.0), 1e-11),
        ((units, 0.0, factors), 1e-11),
        ((units, offsets, factors), 1e-7),  # an offset takes five digits
    ]:
        counts.append(0)
        assert network(*given, changes=changes) == pytest.approx(exact, abs=error)
    assert np.ptp(counts) <= 3, "the path is the same, but for its last steps"


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_field_that_needs_damping_gets_it_beside_a_field_of_any_size(unit):
    loads = np.outer([1, 0], np.ones(SIZE))
    found = network(
        ["x + x**3", "atan(5 * x)"],
        np.zeros((2, 2)),
        2 * loads,
        start=40.0,
        diffusion=0.0,
        changes=([1, unit], 0.0, 1.0),
    )
    assert found == pytest.approx(loads, abs=1e-13)


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_a_field_that_should_be_zero_does_not_keep_the_others_from_converging(seed, start):
    exact = np.random.default_rng(seed).uniform(0, 1, (2, SIZE)) * [[1], [0]]
    loads = 0.3 * exact @ SECOND + exact + exact**3
    coupling = np.array([[0, 0.7], [0, 0]])
    found = network(
        ["x + x**3"] * 2, coupling, loads, start=start, diffusion=0.3, changes=(1.0, 0.0, [1e6, 1])
    )
    assert found == pytest.approx(exact, abs=1e-14)


def test_digits_that_cancel_inside_a_term_are_not_asked_for():
    loads = 1e-8 * np.random.default_rng(0).uniform(1, 2, (1, SIZE))
    found = network(["log(1 + x)"], np.zeros((1, 1)), loads, diffusion=0.0)
    assert found == pytest.approx(np.expm1(loads), abs=1e-15)


def test_a_start_that_is_a_root_is_returned_though_its_jacobian_is_singular():
    assert not network(["x**3"], np.zeros((1, 1)), np.zeros((1, SIZE)), diffusion=0.0).any()


def leak(folder, ambient, smoothing=1e-9, inflow="q", **more):
    """An inflow q leaks away as the root of the excess pressure, which settles at q²."""
    excess = f"(u - {ambient})"
    source = f"{inflow} - {excess} / sqrt(abs({excess}) + {smoothing})"
    mesh = square(folder / "a.msh", 3)
    return romkit.mesh_problem(
        mesh, {"q": (1, 3)}, 0.1, source=source, initial=ambient, backend="skfem", **more
    )


@pytest.mark.parametrize("smoothing", [1e-9, 1e-20, 1e-40])
@pytest.mark.parametrize("ambient", [0, 300, 101325])
def test_a_tiny_first_step_is_not_taken_for_convergence(tmp_path, ambient, smoothing):
    assert leak(tmp_path, ambient, smoothing).solve([2]) - ambient == pytest.approx(4, abs=1e-8)


@pytest.mark.parametrize("ambient", [0, 101325])
def test_full_and_reduced_steps_leave_a_steep_state_once_an_inflow_begins(tmp_path, ambient):
    time = {"end": 4, "steps": 4}
    problem = leak(tmp_path, ambient, 1e-14, inflow="q * min(t - 1, 1)", capacity=1, time=time)
    exact = [0.0]
    for _ in range(3):  # a step of implicit Euler is a quadratic equation for the root
        exact.append((np.sqrt(0.25 + exact[-1] + 2) - 0.5) ** 2)
    exact = np.outer(exact, np.ones(problem.dim))
    assert problem.solve([2]) - ambient == pytest.approx(exact, abs=1e-8)
    train = problem.snapshots(problem.parameters.sample(4))
    model = romkit.galerkin(problem, romkit.pod(train, 1), train)
    assert model.predict([2]) - ambient == pytest.approx(exact, abs=1e-3)


def test_a_reduced_model_does_not_stop_at_a_steep_start(tmp_path):
    problem = leak(tmp_path, 1e8)
    train = problem.snapshots(problem.parameters.sample(4))
    model = romkit.galerkin(problem, romkit.pod(train, 1), train)
    starts = np.zeros(model.system.starts.shape)
    starts[:, 0] = model.evaluate([[2]]).coordinates * 1e8 / (1e8 + 4)
    model = replace(model, system=replace(model.system, starts=starts, tolerance=1e-10))
    assert model.predict([2]) - 1e8 == pytest.approx(4, abs=1e-3)


def test_a_huge_state_of_a_singular_system_is_no_root(tmp_path):
    """Heat flows into an insulated plate, which therefore has no steady state."""
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 3),
        {"q": (1, 3)},
        0.1,
        source="q + 1e-30 * sin(u)",
        backend="skfem",
    )
    with pytest.raises(romkit.SolveError, match="does not converge"):
        problem.solve([2])


def test_full_steps_leap_over_a_dip_that_holds_the_damped_ones(tmp_path):
    """u³ − 3u + q has one root, below −2, and a positive least value at u = 1."""
    problem = romkit.mesh_problem(
        square(tmp_path / "a.msh", 2),
        {"q": (2.9, 3.1)},
        10,
        source="-max(u**3 - 3 * u + q, -1e9)",
        initial=1.04,
        backend="skfem",
    )
    root = np.roots([1, 0, -3, 3]).real.min()
    assert problem.solve([3]) == pytest.approx(root, rel=1e-12)

    train = problem.snapshots(problem.parameters.sample(3))
    model = romkit.galerkin(problem, romkit.pod(train, 1), train)
    starts = np.zeros(model.system.starts.shape)
    starts[:, 0] = model.evaluate([[3]]).coordinates * 1.04 / root
    model = replace(model, system=replace(model.system, starts=starts))
    assert model.predict([3]) == pytest.approx(root, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_reduced_model_converges_as_far_in_any_unit(tmp_path, unit):
    def predicted(unit):
        problem = romkit.mesh_problem(
            square(tmp_path / "a.msh", 4),
            {"a": (0, 9)},
            f"1 + a * (u / {unit})**2",
            dirichlet={"top": unit, "rest": 0},
            backend="skfem",
        )
        train = problem.snapshots(np.linspace(0, 9, 8)[:, None])
        return romkit.galerkin(problem, romkit.pod(train, 7), train).predict([0.6]) / unit

    assert predicted(unit) == pytest.approx(predicted(1), abs=1e-6)
