"""Sensors that are given by their number stay where users have mounted them."""

import numpy as np
import pytest

import romkit

# What release 0.2.0 gave, by resolution and count, in thirds of a cell.
RELEASED = {
    (8, 7): [[4, 5], [20, 19], [5, 19], [22, 5], [11, 13], [13, 5], [13, 20]],
    (32, 11): [
        [16, 14],
        [82, 83],
        [14, 82],
        [80, 13],
        [47, 43],
        [49, 14],
        [47, 85],
        [82, 41],
        [13, 44],
        [29, 64],
        [70, 65],
    ],
}


@pytest.mark.parametrize(("resolution", "count"), RELEASED)
def test_sensors_that_no_grid_fits_lie_where_the_release_put_them(resolution, count):
    geometry = romkit.thermal_block(resolution=resolution, backend="skfem").geometry
    positions = romkit.Sensors.at(geometry, count, "point").positions
    assert 3 * resolution * positions == pytest.approx(np.array(RELEASED[resolution, count]))
