"""From a `sensors` section to the library's sensors."""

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
    return romkit.Sensors.at(geometry, settings.file or settings.count, **settings.shape)
