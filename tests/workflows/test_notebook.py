"""Figures in one call."""

import subprocess
import sys

import numpy as np
import pytest

import romkit


def test_the_figures_show_what_they_are_given(block):
    errors = block.basis.errors(block.test)
    worst, average = romkit.plot_errors({"POD": errors}).axes
    assert np.array_equal(worst.lines[0].get_ydata(), errors.worst)
    assert np.array_equal(average.lines[0].get_ydata(), errors.average)
    assert worst.get_yscale() == "log"

    geometry, sensors = block.problem.geometry, romkit.Sensors.at(block.problem.geometry, 4)
    figure = romkit.plot_fields(geometry, block.test[:2], sensors)
    for axes, state in zip(figure.axes, block.test[:2], strict=True):
        assert axes.images[0].get_array().max() == pytest.approx(state.max(), rel=0.01)
        assert np.allclose(axes.collections[0].get_offsets(), sensors.positions)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_what_cannot_be_drawn_is_named(block):
    geometry = block.problem.geometry
    with pytest.raises(romkit.InputError, match="has 2209 unknowns"):
        romkit.plot_fields(geometry, np.ones(5))
    with pytest.raises(romkit.InputError, match="not 60"):
        romkit.plot_fields(geometry, block.test)
    with pytest.raises(romkit.InputError, match="no positions"):
        romkit.plot_sensors(geometry, romkit.Sensors.of(block.test[:2]))
    with pytest.raises(romkit.InputError, match="ErrorCurve"):
        romkit.plot_errors(block.basis)


def test_the_library_loads_no_matplotlib_until_something_is_drawn():
    names = "[getattr(romkit, name) for name in romkit.__all__]"
    code = f"import sys, romkit; {names}; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
