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


def test_a_section_of_a_solid_and_a_shared_scale():
    geometry = romkit.thermal_block((1, 1, 1), 4, backend="skfem").geometry
    y = geometry.coordinates[:, 1]
    figure = romkit.plot_fields(geometry, [y, 2 * y], section={"y": 0.25}, shared_scale=True)
    images = [axes.images[0] for axes in figure.axes]
    assert [image.get_array().max() for image in images] == pytest.approx([0.25, 0.5])
    assert images[0].get_clim() == images[1].get_clim()
    with pytest.raises(romkit.InputError, match="and not to 2"):
        romkit.plot_fields(geometry, y, section={"y": 2})


def test_sensors_and_readings_from_the_commands_own_tables(block, tmp_path):
    (tmp_path / "s.csv").write_text("name,x,y\na,0.3,0.4\nb,0.7,0.2\n")
    (tmp_path / "r.csv").write_text("b,a\n0.01,0.02\n")
    geometry = block.problem.geometry
    sensors = romkit.Sensors.at(geometry, tmp_path / "s.csv", "point")
    assert [text.get_text() for text in romkit.plot_sensors(geometry, sensors).axes[0].texts] == [
        "a",
        "b",
    ]
    estimator = romkit.pbdw(block.basis.truncated(2), sensors, block.train)
    estimate = estimator.estimate(romkit.read_table(tmp_path / "r.csv"))
    assert sensors.read(estimate) == pytest.approx(np.array([[0.02, 0.01]]))
    assert repr(estimator).startswith(f"Estimator(n={estimator.n}, ")


def test_a_blow_up_does_not_flatten_the_curve():
    errors = np.array([1, 0.1, 0.01, 1e12])
    (axes, _) = romkit.plot_errors(romkit.ErrorCurve(np.arange(1, 5), errors, errors)).axes
    assert axes.get_ylim() == pytest.approx((0.005, 100))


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
