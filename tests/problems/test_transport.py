import numpy as np
import pytest

import romkit


def test_cell_averages_are_exact():
    assert romkit.transport(4).solve([0.6]) == pytest.approx([1, 1, 0.4, 0])


def test_widths_and_modes_match_the_closed_form():
    problem = romkit.transport(2000)
    thetas = (np.arange(2000)[:, None] + 0.5) / 2000
    basis = romkit.pod(problem.solve(thetas), 30, product=problem.product)
    assert basis.errors().average[[0, 2, 14, 29]] == pytest.approx(
        [0.30776, 0.18295, 0.08217, 0.05811], rel=0.02
    )
    frequencies = (np.arange(1, 6) - 0.5) * np.pi
    assert basis.singular_values[:5] == pytest.approx(1 / frequencies, rel=1e-4)
    cosines = np.sqrt(2) * np.cos(np.outer(frequencies, problem.geometry.coordinates))
    assert np.abs(basis.modes[:5] - cosines).max() < 1e-3


def test_burgers_solves_its_equation_and_keeps_its_mass():
    problem, step = romkit.burgers(4000), 1e-4
    before, u, after = problem.solve([[0.2, 0.004, 0.5 + shift] for shift in (-step, 0, step)])
    rate, slope = (after - before) / (2 * step), np.gradient(u, 1 / 4000)
    assert (
        np.abs(rate + u * slope - 0.004 * np.gradient(slope, 1 / 4000)).max()
        < 2e-3 * np.abs(rate).max()
    )
    assert u.mean() == pytest.approx(0.2, rel=1e-2)
