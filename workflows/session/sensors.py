"""From a `sensors` section to the library's sensors."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import romkit
from romkit.errors import InputError
from romkit.space.fields import kept_entries

from ..config.schema import MatrixSensors, PlacedSensors

if TYPE_CHECKING:
    from romkit import Geometry, InnerProduct, Sensors


def build_sensors(
    settings: PlacedSensors | MatrixSensors, geometry: "Geometry | None", product: "InnerProduct"
) -> "Sensors":
    """Those that the section describes."""
    from romkit.io.matrices import read_matrix

    if isinstance(settings, MatrixSensors):
        matrix, kept = read_matrix(settings.file), kept_entries(product.fields_or_whole)
        if matrix.shape[-1] != len(kept) or kept.all():
            return romkit.Sensors.of(matrix)
        matrix = matrix.reshape(-1, len(kept))
        if (in_gaps := abs(matrix[:, np.flatnonzero(~kept)]).sum(axis=1) > 0).any():
            raise InputError(
                f"Row {in_gaps.argmax() + 1} of {settings.file} reads a gap in the data."
            )
        return romkit.Sensors.of(matrix[:, np.flatnonzero(kept)])
    return sensors_at(settings, geometry, settings.file or settings.count)


def sensors_at(
    settings: PlacedSensors, geometry: "Geometry | None", where: Path | int
) -> "Sensors":
    """Of the section's kind and shape, at the positions in a table, or so many on a grid."""
    from romkit.io.positions import read_positions

    if isinstance(where, int):
        return romkit.Sensors.at(geometry, where, **settings.shape)
    place = geometry and geometry.of_field(settings.field)
    table = read_positions(where, place, settings.name)
    fields = [field or settings.field for field in table.fields]
    # sensors.component is that of sensors.field, and means nothing to a row with another field.
    usual = (settings.component if place and field in (None, place.name) else 0 for field in fields)
    pairs = zip(table.components, usual, strict=True)
    components = [default if given is None else given for given, default in pairs]
    shape = settings.shape | {"field": fields, "component": components}
    return romkit.Sensors.at(geometry, table.points, names=table.names, **shape)
