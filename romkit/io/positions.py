"""Tables of positions, such as sensors.csv."""

from pathlib import Path

from romkit.arrays import Array
from romkit.geometry import Geometry
from romkit.io.cells import parse_number
from romkit.io.tables import read_table

AXES = ("x", "y", "z")


def read_positions(path: Path, geometry: Geometry | None) -> tuple[Array, tuple[str, ...]]:
    """The columns x, y, z that the domain has, and the names if a column gives them."""
    table = read_table(path, AXES[: geometry.dim] if geometry else ())
    for title, column in table.labels.items():
        if title.casefold() in ("name", "sensor", "id", "label") or not any(
            parse_number(str(cell)) for cell in column
        ):
            return table.values, tuple(
                str(cell) or f"s{row + 1}" for row, cell in enumerate(column)
            )
    return table.values, ()
