"""Positions in space: those of sensors, and those of the unknowns."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from romkit.arrays import Array
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.io.cells import parse_number
from romkit.io.matrices import matrix_from
from romkit.io.tables import read_table

AXES = ("x", "y", "z")


def read_positions(path: Path, geometry: Geometry | None) -> tuple[Array, tuple[str, ...]]:
    """The columns x, y, z that the domain has, and the names if a column gives them."""
    table = read_table(path, AXES[: geometry.dim] if geometry else ())
    labels = {title.casefold(): list(map(str, column)) for title, column in table.labels.items()}
    if any(len(set(labels.get(axis, ()))) > 1 for axis in AXES):
        raise InputError(
            f"{path} varies along more axes than the domain has, {len(table.names)}. A plane's own "
            "two axes are called x and y."
        )
    titled = [labels[title] for title in ("name", "sensor", "label", "id") if title in labels]
    for column in titled + [each for each in labels.values() if not any(map(parse_number, each))]:
        return table.values, tuple(cell or f"s{row + 1}" for row, cell in enumerate(column))
    return table.values, ()


def coordinates_from(given: Any, count: int) -> Array:
    """The positions (count, d) of a state's entries, from an array or a file, either way round."""
    matrix, what = matrix_from(given, "The coordinates")
    points = np.atleast_2d(matrix.toarray() if sparse.issparse(matrix) else matrix)
    points = points if len(points) == count else points.T
    if points.shape not in [(count, 1), (count, 2), (count, 3)]:
        raise InputError(
            f"{what} has the shape {matrix.shape}, but there are {count} unknowns in 1 to 3 dimensions."
        )
    return np.ascontiguousarray(points)
