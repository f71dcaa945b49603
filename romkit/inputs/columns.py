"""Columns that go by their names: in files, DataFrames and mappings alike."""

import logging
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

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


class Match(NamedTuple):
    """The places of the columns that stand for some names, and whether their titles said so."""

    places: list[int]
    is_by_name: bool


def match_columns(
    titles: Sequence[str],
    names: Sequence[str],
    where: str,
    *,
    noted_as: str | None = None,
    in_order: Callable[[], list[int]] | None = None,
) -> Match:
    """Columns go by name. If no title is like any name, they go in order, with a note.

    where: what a refusal calls the table, if some names are found and one is missing or ambiguous.
    noted_as: what the note calls it, if not the same.
    in_order: picks the columns to take in order, or refuses; by default all are taken. Picked
        columns with no title are not noted.
    """
    if places := _find_columns(titles, names, where):
        return Match(places, is_by_name=True)
    if in_order is None:
        places = list(range(len(titles)))
        noted = list(titles)
    else:
        places = in_order()
        noted = [titles[place] for place in places if titles[place]]
    if noted:
        log.warning(
            f"The columns of {noted_as or where} ({', '.join(noted)}) are taken in order, "
            f"as {', '.join(names)}."
        )
    return Match(places, is_by_name=False)


def _find_columns(titles: Sequence[str], names: Sequence[str], where: str) -> list[int] | None:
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


def titles_of(table: Any) -> tuple[str, ...]:
    """The titles of a DataFrame or a mapping, if all are text; else none."""
    titles = tuple(table if isinstance(table, Mapping) else getattr(table, "columns", ()))
    return titles if all(isinstance(title, str) for title in titles) else ()


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """The columns of a DataFrame, Series or mapping in this order, if it has any of the names."""
    titles = [key for key in getattr(values, "keys", tuple)() if isinstance(key, str)]
    if not titles or not len(names):
        return values

    def refuse() -> NoReturn:
        raise InputError(f"{what}: the table has no column '{names[0]}'.")

    in_order = refuse if isinstance(values, Mapping) else None
    found = match_columns(
        titles, names, f"{what}: the table", noted_as="a table", in_order=in_order
    )
    if not found.is_by_name:
        return values
    columns = [as_real(values[titles[place]], what) for place in found.places]
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"{what}: the columns differ in length.")
    return np.stack(columns, axis=-1)
