"""Positions in space: those of sensors, and those of the unknowns."""

import logging
from pathlib import Path
from typing import Any, get_args

from scipy import sparse

from romkit.arrays import Array
from romkit.choices import SensorKind
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.io.cells import parse_number
from romkit.io.matrices import matrix_from
from romkit.io.tables import read_table

log = logging.getLogger(__name__)

AXES = ("x", "y", "z")


def read_positions(
    path: Path, geometry: Geometry | None, kind: str | None = None
) -> tuple[Array, tuple[str, ...]]:
    """The columns x, y, z that the domain has, and the names if a column gives them.

    kind: that of the sensors to be put there, which a column "kind" should not contradict.
    """
    table = read_table(path, AXES[: geometry.dim] if geometry else ())
    labels = {title.casefold(): list(map(str, column)) for title, column in table.labels.items()}
    if any(len(set(labels.get(axis, ()))) > 1 for axis in AXES):
        raise InputError(
            f"{path} varies along more axes than the domain has, {len(table.names)}. A plane's own "
            "two axes are called x and y."
        )
    others = set(labels.pop("kind", ())) & set(get_args(SensorKind)) - {kind}
    if kind and others:
        log.warning(
            f"{path} lists {min(others)} sensors, but they are built as {kind}: set sensors={min(others)}."
        )
    titled = [labels[title] for title in ("name", "sensor", "label", "id") if title in labels]
    wordy = [column for column in labels.values() if not any(map(parse_number, column))]
    names = next(iter(titled + wordy), [])
    return table.values, tuple(name or f"s{row}" for row, name in enumerate(names, 1))


def geometry_from(coordinates: Any, unknowns: int) -> Geometry | None:
    """The cloud of a state's entries, from their positions in an array or a file, if there are any."""
    if coordinates is None:
        return None
    matrix, what = matrix_from(coordinates, "The coordinates")
    return Geometry.of(matrix.toarray() if sparse.issparse(matrix) else matrix, unknowns, what)
