import numpy as np
import pytest

from romkit.equations.cancellation import Ranges
from romkit.equations.graph import Graph
from romkit.equations.program import Program
from romkit.equations.separation import separate
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace

NAMES = ("a", "b", "x", "y", "u")
RANGES = Ranges(ParameterSpace.of({"a": (-1, 1), "b": (-1, 1)}), lambda _: (-1, 1))
UNARY = (
    *(f"{name}({{}})" for name in ("sin", "cos", "tanh", "atan", "abs", "-")),
    *(f"{name}(0.3 * sin({{}}))" for name in ("tan", "sinh", "cosh", "exp")),
    *(f"{name}(2 + cos({{}}))" for name in ("sqrt", "log", "log10")),
    "({})**2",
    "({})**3",
)
BINARY = (
    *("({}) + ({})", "({}) - ({})", "({}) * ({})") * 3,
    "({}) / (2 + sin({}))",
    "(2 + sin({}))**cos({})",
    "min({}, {} + 0.1)",
    "max({}, {} + 0.1)",
)


def random_formula(random, depth=4):
    if depth == 0 or random.random() < 0.1:
        return random.choice([*NAMES, "u", "2", "-1", "0.5"])
    pattern = random.choice(UNARY if random.random() < 0.35 else BINARY)
    return pattern.format(*(random_formula(random, depth - 1) for _ in range(pattern.count("{"))))


class Case:
    def __init__(self, text, random):
        self.formula, graph = Expression.of(text, NAMES), Graph()
        self.rows = random.uniform(-1, 1, (7, 5))
        self.rows[:, :2] = self.rows[0, :2]
        self.open = [graph.variable(0), graph.variable(1), graph.jet(None)]
        data = [graph.data(self.rows[:, at]) for at in (2, 3)]
        self.node = graph.of(self.formula, [*self.open[:2], *data, self.open[2]])

    def values(self, node):
        data = [each for each in node.ordered() if each.operation == "data"]
        inputs = [*self.rows.T[[0, 1, 4]], *(each.value for each in data)]
        return Program.of([node], self.open + data)(inputs)[0] * np.ones(7)


def test_random_formulas_keep_their_values_and_have_the_slopes_of_differences():
    random, step = np.random.default_rng(0), np.array([0, 0, 0, 0, 1e-6])
    for _ in range(300):
        case = Case(text := random_formula(random), random)
        exact, parts = case.formula(case.rows), separate(case.node, RANGES)
        slopes = (case.formula(case.rows + step) - case.formula(case.rows - step)) / 2e-6
        assert case.values(case.node) == pytest.approx(exact, abs=1e-11), text
        assert case.values(parts.whole()) == pytest.approx(exact, abs=1e-10), text
        found = case.values(case.node.derivative(case.open[2]))
        assert found == pytest.approx(slopes, rel=1e-5, abs=1e-6), text
        for coefficient, _ in parts.terms:
            said = coefficient.expression(NAMES[:2])(case.rows[:, :2])
            assert said == pytest.approx(case.values(coefficient)), text


@pytest.mark.parametrize(
    ("text", "is_affine"),
    [
        ("(a + x) * (u - b * y) / (2 * a)", True),
        ("sin(x - a) * exp(b + y) * u", True),
        ("exp(-(x - a)**2)", False),
        ("a * u * u", False),
    ],
)
def test_what_is_affine_leaves_no_rest(text, is_affine):
    assert separate(Case(text, np.random.default_rng(0)).node, RANGES).rest.equals(0) == is_affine
