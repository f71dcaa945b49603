"""Columns that go by their names: in files, DataFrames and mappings alike."""

import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import as_real

log = logging.getLogger(__name__)

TIMES = ("t", "time")
"""The titles of a column of instants."""

_LABEL = re.compile(r"t|time|timestamp|date|datetime|step|label|name|sensor|case|run|node")


def name_key(name: str) -> str:
    """A column's name without its letter case, quotes and unit."""
    plain = unicodedata.normalize("NFKC", name).strip().strip("'").casefold()
    return re.sub(r"(?<=\S)\s*(\[[^\]]*\]|\([^)]*\))$", "", plain)


def is_label(title: str) -> bool:
    """Whether a column of this title tells the rows apart, as a time or a run's number does."""
    return bool(_LABEL.fullmatch(name_key(title)))


def time_column(titles: Sequence[str]) -> int | None:
    """The column of instants: "time" in any letter case, or else "t". A "T" is a temperature."""
    keys = list(map(name_key, titles))
    if "time" in keys:
        return keys.index("time")
    columns = (at for at, key in enumerate(keys) if key == "t" and not titles[at].startswith("T"))
    return next(columns, None)


def find_columns(titles: Sequence[str], names: Sequence[str], where: str) -> list[int] | None:
    """For each name, its exact title or else one like it; None if no title is like any name."""
    keys = list(map(name_key, titles))
    if not set(map(name_key, names)) & set(keys):
        return None

    def place(name: str) -> int:
        key = name_key(name)
        matches = [index for index, title in enumerate(titles) if title == name] or [
            index for index, title in enumerate(titles) if keys[index] == key and title not in names
        ]
        if len(matches) != 1:
            fault = "more than one column" if matches else "no column"
            listed = ", ".join(filter(None, titles))
            raise InputError(f"{where} has {fault} '{name}'. Its columns: {listed}.")
        return matches[0]

    return list(map(place, names))


def note_order(titles: Sequence[str], names: Sequence[str], where: str) -> None:
    """Say that columns with other titles stand for these names."""
    log.warning(
        f"The columns of {where} ({', '.join(titles)}) are taken in order, as {', '.join(names)}."
    )


def titles_of(table: Any) -> tuple[str, ...]:
    """The titles of a DataFrame or a mapping, if all are text; else none."""
    titles = tuple(table if isinstance(table, Mapping) else getattr(table, "columns", ()))
    return titles if all(isinstance(title, str) for title in titles) else ()


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """The columns of a DataFrame, Series or mapping in this order, if it has any of the names."""
    titles = [key for key in getattr(values, "keys", tuple)() if isinstance(key, str)]
    if not titles or not len(names):
        return values
    if (places := find_columns(titles, names, f"{what}: the table")) is None:
        if isinstance(values, Mapping):
            raise InputError(f"{what}: the table has no column '{names[0]}'.")
        note_order(titles, names, "a table")
        return values
    columns = [as_real(values[titles[place]], what) for place in places]
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"{what}: the columns differ in length.")
    return np.stack(columns, axis=-1)
