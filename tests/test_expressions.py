from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from romkit import InputError
from romkit.parametric.expressions import Expression

NAMES = ("a", "lambda", "μ")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (2.5, 2.5),
        ("-a**2 + 1e1", 6),
        ("lambda^2 / μ", 2.25),
        ("max(a, 1, μ) * cos(pi)", -4),
        ("9**9**9", np.inf),
    ],
)
def test_values(text, value):
    assert Expression.of(text, NAMES)(np.array([[2.0, 3, 4]])) == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "not arithmetic"),
        ("a.real", "not arithmetic"),
        ("a if a else 2", "not arithmetic"),
        ("2a", "not arithmetic"),
        ("a // 2", "not arithmetic"),
        ("exit()", "Unknown function 'exit'"),
        ("lamda", "Did you mean 'lambda'"),
        ("sin(a, a)", "cannot take 2"),
        ("a+" * 1500 + "a", "longer than 2000"),
        ("-" * 1500 + "a", "nested"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression.of(text, NAMES)


PIECES = st.sampled_from([*NAMES, *"()+-*/^,._ e1", "**", "sin", "max", "pi", "0", "_0", "()"])


@settings(max_examples=600)
@given(st.lists(PIECES | st.text(max_size=2), max_size=12).map("".join))
def test_any_text_gives_values_or_a_named_error(text):
    with suppress(InputError):
        assert Expression.of(text, NAMES)(np.ones((2, 3))).shape == (2,)
