"""Positions in space: those of sensors, and those of the unknowns."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.inputs.choices import SensorKind
from romkit.inputs.columns import name_key
from romkit.io.cells import is_missing, parse_number
from romkit.io.matrices import matrix_from
from romkit.io.tables import read_table
from romkit.space.gaps import placed
from romkit.space.product import InnerProduct

log = logging.getLogger(__name__)

AXES = ("x", "y", "z")


@dataclass(frozen=True, eq=False)
class SensorTable:
    """The rows of a table of sensors. What a row leaves open is None."""

    points: Array
    names: tuple[str, ...]
    fields: list[str | None]
    components: list[int | None]


def read_positions(path: Path, geometry: Geometry | None, kind: str | None = None) -> SensorTable:
    """The columns x, y, z that the domain has; and any of name, field and component.

    kind: that of the sensors to be put there, which a column "kind" should not contradict.
    """
    table = read_table(path, AXES[: geometry.dim] if geometry else ())
    labels = {name_key(title): list(map(str, column)) for title, column in table.labels.items()}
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
    blank = [""] * len(table.values)
    fields = labels.pop("field", blank)
    components = labels.pop("component", blank)
    # The names are in a column with a title that says so, or else in the first without numbers.
    titled = [labels[title] for title in ("name", "sensor", "label", "id") if title in labels]
    wordy = [column for column in labels.values() if not any(map(parse_number, column))]
    names = next(iter(titled + wordy), [])
    unused = [
        title for title, column in labels.items() if column is not names and title not in AXES
    ]
    if unused:
        log.warning(f"The columns {', '.join(unused)} of {path} are not used.")
    return SensorTable(
        table.values,
        tuple(name or f"s{row}" for row, name in enumerate(names, 1)),
        [None if is_missing(cell) else cell for cell in fields],
        [
            _component(cell, f"{path}, line {line}")
            for cell, line in zip(components, table.lines, strict=True)
        ],
    )


def _component(cell: str, where: str) -> int | None:
    if is_missing(cell):
        return None
    if cell.casefold() in AXES:
        return AXES.index(cell.casefold())
    if (number := parse_number(cell)) is None or number[0] % 1 or number[0] < 0:
        raise InputError(f"{where}: a component is 0, 1, 2, … or x, y, z, not '{cell[:40]}'.")
    return int(number[0])


def geometry_from(coordinates: Any, product: InnerProduct) -> Geometry | None:
    """The cloud of a state's entries, from their positions in an array or a file, if there are any."""
    if coordinates is None:
        return None
    matrix, what = matrix_from(coordinates, "The coordinates")
    return placed(matrix.toarray() if sparse.issparse(matrix) else matrix, product, what)
