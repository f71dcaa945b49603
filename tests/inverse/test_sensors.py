import numpy as np
import pytest

from romkit import Geometry, InputError, Sensors
from romkit.domain.mesh import Mesh

SQUARE = Geometry.lagrange(Mesh.unit_box([24, 24]), 2)
PARABOLA = (SQUARE.nodes[:, 0] - 0.5) ** 2 + 1


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [
        ("point", None, 1),
        ("gaussian", 0.07, 2 * np.pi * 0.07**2 * (1 + 0.07**2)),
        ("gaussian", 0.002, 2 * np.pi * 0.002**2 * (1 + 0.002**2)),
        ("average", 0.01, 1 + 0.01**2 / 4),
        ("average", 0.4, 1 + 0.4**2 / 4),
    ],
)
def test_readings_match_closed_forms(kind, width, expected):
    reading = Sensors.at(SQUARE, [[0.5, 0.47]], kind, width=width).read(PARABOLA)[0]
    assert reading == pytest.approx(expected, rel=1e-3 if kind == "average" else 1e-7)


def test_representers_represent(block):
    sensors, product = Sensors.at(block.problem.geometry), block.problem.product
    assert np.unique(sensors.positions.round(12)) == pytest.approx(np.arange(1, 6) / 6)
    assert product.inner(block.test, sensors.representers(product)) == pytest.approx(
        sensors.read(block.test)
    )


@pytest.mark.parametrize("count", [1, 7, 12, 23])
def test_any_number_is_spread_inside(count):
    positions = Sensors.at(SQUARE, count, "point").positions
    assert len(np.unique(positions, axis=0)) == count
    assert ((positions > 0) & (positions < 1)).all()


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        ([[0.5, 0.5], [1.2, 0.5]], r"'s2' at \(1.2, 0.5\) lies outside"),
        ([[0.3, 0.5], [0.2, 0.2], [0.3, 0.5]], "'s1' and 's3' are in one place"),
        ([[0.3, 0.5], [0.0, 0.5]], "'s2' reads zero"),
        ([[0.501, 0.5], [0.502, 0.5], [0.503, 0.5]], "dependent: 's3'"),
    ],
)
def test_bad_sensors_are_named(block, positions, cause):
    with pytest.raises(InputError, match=cause):
        Sensors.at(block.problem.geometry, positions, "point").observation_space(
            block.problem.product
        )


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [("average", 0.1, 1), ("gaussian", 0.02, 2 * np.pi * 0.02**2 * 0.001)],
)
def test_a_thin_plate_is_not_stepped_over(kind, width, expected):
    box = Mesh.unit_box([8, 8, 1])
    plate = Geometry.lagrange(Mesh(box.vertices * [1, 1, 0.001], box.cells), 1)
    sensors = Sensors.at(plate, [[0.5, 0.47, 0.0005]], kind, width=width)
    assert sensors.read(np.ones(plate.unknowns)) == pytest.approx([expected], rel=1e-3)
