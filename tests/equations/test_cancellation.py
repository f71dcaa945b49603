"""Formulas keep their digits far from the origin, and keep their plain terms near it."""

from fractions import Fraction

import numpy as np
import pytest

import romkit
from romkit.equations.cancellation import Ranges
from romkit.equations.graph import Graph
from romkit.equations.program import Program
from romkit.equations.separation import separate
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace
from tests.meshes import slab

NAMES = ("a", "b", "x", "y", "u")
SHARES = np.random.default_rng(0).random((5, 30))


def separated(text, box, points, span):
    """The parts, and a function from rows of NAMES to the values of their sum."""
    graph = Graph()
    a, b, u = graph.variable(0), graph.variable(1), graph.jet(None)
    node = graph.of(Expression.of(text, NAMES), [a, b, *map(graph.data, points), u])
    parts = separate(node, Ranges(ParameterSpace.of(box), lambda _: span))
    data = [each for each in parts.whole().ordered() if each.operation == "data"]
    program = Program.of([parts.whole()], [a, b, u, *data])
    return parts, lambda rows: program([*rows[[0, 1, 4]], *(each.value for each in data)])[0]


@pytest.mark.parametrize("offset", [0, 30, 293.15, 5e5, -1e8])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("is_known", [True, False])
def test_random_products_of_sums_match_exact_arithmetic(offset, unit, is_known):
    random = np.random.default_rng(1)
    level, rows = offset * unit, (offset + SHARES) * unit
    span = level, level + unit
    for _ in range(6):
        pairs = [
            random.choice([*NAMES, "c"], 2, replace=False) for _ in range(random.integers(2, 5))
        ]
        powers = random.integers(1, 3, len(pairs))
        text = " * ".join(f"({p} - {q})**{n}" for (p, q), n in zip(pairs, powers, strict=True))
        box = {"a": span, "b": span}
        text = text.replace("c", f"({level!r})")
        _, total = separated(text, box, rows[2:4], span if is_known else None)
        values = dict(zip(NAMES, np.vectorize(Fraction)(rows), strict=True), c=Fraction(level))
        factors = [
            (values[p] - values[q]) ** int(n) for (p, q), n in zip(pairs, powers, strict=True)
        ]
        exact = np.prod(factors, axis=0).astype(float)
        inherent = 1e-13 * abs(offset)  # what the last digits of the arguments are worth
        assert abs(total(rows) - exact).max() < (1e-8 + inherent) * abs(exact).max(), text


@pytest.mark.parametrize(
    ("text", "a", "is_affine"),
    [
        ("(x - a)**4", (5e5, 5e5 + 1), True),
        ("(x - a)**4", (0, 3.7e6), True),  # no probe of the box lies near the mesh
        ("(x - a - b)**2 * (y + b - a)**2", (5e5, 5e5 + 1), True),
        ("(a * x - 500000 * x)**4", (5e5, 5e5 + 1), True),
        ("(1 - (x - a)**2)**2 * (u - 500000)", (5e5, 5e5 + 1), True),
        ("(sqrt(a * x) - 500000)**4", (5e5, 5e5 + 1), False),
        ("(u - 500000) * ((u - 500000) * (u - a))", (5e5, 5e5 + 1), False),
    ],
)
def test_a_far_formula_keeps_its_digits_and_stays_affine(text, a, is_affine):
    rows = SHARES + np.array([[5e5], [0], [5e5], [5e5], [5e5]])
    parts, total = separated(text, {"a": a, "b": (0, 1)}, rows[2:4], (5e5, 5e5))
    exact = Expression.of(text, NAMES)(rows.T)
    assert abs(total(rows) - exact).max() < 1e-8 * abs(exact).max()
    assert parts.rest.equals(0) == is_affine


@pytest.mark.parametrize(
    ("text", "coefficients"),
    [
        ("(x - a)**2", {"1", "a", "a*a"}),
        ("(a * x - b * x)**2", {"a*a", "a*b", "b*a", "b*b"}),
        ("(1 + u)**2", {"1"}),
        ("u * (1 - u) * (u - a)", {"a"}),
    ],
)
def test_a_harmless_product_is_multiplied_out_as_it_stands(text, coefficients):
    """Stores are recognized by these terms."""
    parts, _ = separated(text, {"a": (0, 1), "b": (0, 1)}, SHARES[2:4], (0, 0))
    assert {each.expression(NAMES[:2]).text for each, _ in parts.terms} == coefficients


@pytest.mark.parametrize("level", [293.15, 1e6])
@pytest.mark.parametrize("kind", ["dirichlet", "robin", "initial"])
def test_a_solution_follows_an_offset_of_its_own(tmp_path, level, kind):
    def rise(level):
        settings = {
            "dirichlet": {"dirichlet": {"left": level}, "initial": level},
            "robin": {"robin": {"left": (5, level)}, "initial": level + 0.5},
            "initial": {"initial": level, "capacity": 1, "time": {"end": 1, "steps": 3}},
        }
        problem = romkit.mesh_problem(
            slab(tmp_path / "a.msh"),
            {"q": (1, 2)},
            f"1 + (u - {level})**2",
            source=f"q - (u - {level})**4",
            backend="skfem",
            **settings[kind],
        )
        return problem.solve([2]).max() - level

    assert rise(level) == pytest.approx(rise(0), rel=1e-7)
