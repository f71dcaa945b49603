"""The weights of the error bound against a dense worst case, and the note on what the steps miss."""

import numpy as np
import pytest

from romkit.equations.clock import Clock
from romkit.parametric.parameters import ParameterSpace

BOX = ParameterSpace.of({"k": (1, 2)})


def stepping_matrix(scheme, steps, mass):
    """From the errors of all steps to their residuals, for mass · e′ + e = r with Δt = 1."""
    now, before, earlier = (np.eye(steps, k=-back) for back in range(3))
    slope = now - before
    if scheme == "bdf2":
        slope[1:] = (1.5 * now - 2 * before + 0.5 * earlier)[1:]
    return mass * slope + ((now + before) / 2 if scheme == "crank_nicolson" else now)


@pytest.mark.parametrize("scheme", ["implicit_euler", "bdf2", "crank_nicolson"])
@pytest.mark.parametrize("steps", [1, 2, 3, 10, 40])
def test_the_error_weights_bound_the_worst_residual(scheme, steps):
    """The largest mean ‖e‖² for Σ w r² = 1 is the square of a singular value, and at most 1."""
    weights = Clock(float(steps), steps, scheme).error_weights
    worst = max(
        np.linalg.norm(np.linalg.inv(stepping_matrix(scheme, steps, mass)) / weights**0.5, 2) ** 2
        for mass in [0, *np.geomspace(1e-3, 1e2, 41)]
    )
    assert 0.2 < worst / steps <= 1 + 1e-12


SIGNALS = {  # instants, values, and whether ten steps to t = 10 miss something
    "a pulse between steps": ([0, 4.1, 4.2, 4.8, 4.9, 10], [0, 0, 1, 1, 0, 0], True),
    "a spike at a step": ([0, 3.99, 4, 4.01, 10], [0, 0, 1, 0, 0], True),
    "a pulse at the start": ([0, 0.1, 10], [1, 0, 0], True),
    "a spike on a ramp": ([0, 4.4, 4.5, 4.6, 10], [0, 0.44, 0.9, 0.46, 1], True),
    "a pulse that is resolved": ([0, 3, 4, 6, 7, 10], [0, 0, 1, 1, 0, 0], False),
    "a slow wave": (np.linspace(0, 10, 99), np.sin(np.linspace(0, 4, 99)), False),
    "a constant": ([0, 0.3, 10], [1, 1, 1], False),
    "a pulse after the end": ([0, 10, 10.5, 11], [0, 0, 1, 0], False),
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_the_note_on_missed_signals_knows_no_unit_or_offset(signal, caplog):
    instants, values, is_missed = SIGNALS[signal]
    notes = set()
    for scale, offset in [(1, 0), (300, 293.15), (-1e-9, 0), (1, 1e6), (1e9, -1e9)]:
        caplog.clear()
        table = {"t": instants, "P": offset + scale * np.array(values, float)}
        Clock.of({"end": 10, "steps": 10, "table": table}, BOX)
        notes.add(tuple(caplog.messages))
    assert [len(each) for each in notes] == [is_missed]


def test_a_later_end_brings_the_note_on_a_later_pulse(caplog):
    instants, values, _ = SIGNALS["a pulse after the end"]
    clock = Clock.of({"end": 10, "steps": 10, "table": {"t": instants, "P": values}}, BOX)
    clock.until(11)
    assert "steps miss" in caplog.text
