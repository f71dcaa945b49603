"""From a `sensors` section to the library's sensors."""

from pathlib import Path
from typing import TYPE_CHECKING

import romkit

from ..config.schema import MatrixSensors, PlacedSensors

if TYPE_CHECKING:
    from romkit import Geometry, Sensors


def build_sensors(
    settings: PlacedSensors | MatrixSensors, geometry: "Geometry | None"
) -> "Sensors":
    """Those that the section describes."""
    from romkit.io.matrices import read_matrix

    if isinstance(settings, MatrixSensors):
        return romkit.Sensors.of(read_matrix(settings.file))
    return sensors_at(settings, geometry, settings.file or settings.count)


def sensors_at(
    settings: PlacedSensors, geometry: "Geometry | None", where: Path | int
) -> "Sensors":
    """Of the section's kind and shape, at the positions in a table, or so many on a grid."""
    from romkit.io.positions import read_positions

    if isinstance(where, int):
        return romkit.Sensors.at(geometry, where, **settings.shape)
    positions, names = read_positions(where, geometry, settings.name)
    return romkit.Sensors.at(geometry, positions, names=names, **settings.shape)
