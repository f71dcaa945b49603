"""Nastran bulk data, in small, large or free fields. An element's set is the number of its property."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from romkit.errors import InputError
from romkit.io.files import existing
from romkit.io.meshes.tagged import Elements, Listing, no_simplices
from romkit.io.text import read_text

# The dimension and the most nodes of each card.
_SIMPLICES = {
    "CBAR": (1, 2),
    "CBEAM": (1, 2),
    "CROD": (1, 2),
    "CTRIA3": (2, 3),
    "CTRIAR": (2, 3),
    "CTRIA6": (2, 6),
    "CTETRA": (3, 10),
}
_OTHERS = ("CQUAD", "CHEXA", "CPENTA", "CPYRA", "CTRIAX", "CTRAX")
_SMALL_FIELD, _LARGE_FIELD = 8, 16  # characters; a card with large fields is marked by "*"
_LINE_BYTES = 72  # beyond them, a fixed line only names the one that continues it


def read_nastran(path: Path) -> Listing:
    nodes: dict[int, list[float]] = {}
    by_kind: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    sets: dict[str, dict[str, list[int]]] = defaultdict(dict)
    has_ended = False
    for name, *fields in _cards(path):
        fields += [""] * 5  # a card may omit its last fields, and five of a GRID's are read
        if name == "GRID":
            _require_basic(fields[1], path)
            nodes[int(fields[0])] = list(map(_real, fields[2:5]))
        elif name == "GRDSET":
            _require_basic(fields[1], path)
        elif name in _SIMPLICES:
            dim, most = _SIMPLICES[name]
            corners = list(map(int, fields[2 : 3 + dim]))
            middles = [int(each) for each in fields[3 + dim : 2 + most] if each]
            row = [int(fields[0]), int(fields[1] or fields[0]), *corners, *middles]
            by_kind[dim, len(row)].append(row)
        elif name.startswith(_OTHERS):
            raise no_simplices(path, name)
        elif name == "SET1":
            sets["GRID"][f"set {fields[0]}"] = _listed(fields[1:])
        elif name == "SET3":
            sets[fields[1]][f"set {fields[0]}"] = _listed(fields[2:])
        has_ended |= name == "ENDDATA"
    if not has_ended:
        raise InputError(f"{path} has no ENDDATA. If it is not truncated, end it with that line.")
    elements = []
    for (dim, _), listed in by_kind.items():
        rows = np.array(listed)
        own = {str(each): np.flatnonzero(rows[:, 1] == each) for each in np.unique(rows[:, 1])}
        own |= {
            key: np.flatnonzero(np.isin(rows[:, 0], each)) for key, each in sets["ELEM"].items()
        }
        elements.append(Elements(dim, rows[:, 2:], own))
    numbers = np.array(list(nodes), dtype=np.intp)
    node_sets = {key: np.intersect1d(each, numbers) for key, each in sets["GRID"].items()}
    return Listing(numbers, np.array(list(nodes.values())).reshape(-1, 3), elements, node_sets)


def _cards(path: Path) -> Iterator[list[str]]:
    """The name and the fields of each card, with those of the lines that continue it."""
    card = [""]
    for line in _lines(path, ()):
        if "," in line:
            head, *fields = (each.strip() for each in line.split(","))
            count = 4 if "*" in head else 8
            fields = (fields + [""] * count)[:count] if len(fields) <= count + 1 else fields
        else:
            head = line[:_SMALL_FIELD].strip()
            width = _LARGE_FIELD if "*" in head else _SMALL_FIELD
            starts = range(_SMALL_FIELD, _LINE_BYTES, width)
            fields = [line[at : at + width].strip() for at in starts]
        if head[:1] in ("", "+", "*"):
            card += fields
        else:
            yield card
            card = [head.rstrip("* "), *fields]
    yield card


def _lines(path: Path, within: tuple[Path, ...]) -> Iterator[str]:
    if path.resolve() in within:
        raise InputError(f"{path} includes itself.")
    text = re.split(r"(?im)^\s*BEGIN\s+BULK.*$", read_text(path) or "")[-1]
    for line in text.split("\n"):
        if included := re.match(r"(?i)\s*INCLUDE\s+['\"]?([^'\"]+)", line):
            yield from _lines(
                existing(path.parent / included[1].strip()), (*within, path.resolve())
            )
        elif (data := line.partition("$")[0].expandtabs(8)).strip():
            yield data.upper()


def _real(text: str) -> float:
    """Nastran may leave out the E of an exponent, as in 1.5-3."""
    return float(re.sub(r"(?<=[0-9.])([-+])", r"E\1", text.replace("D", "E")) or 0)


def _listed(fields: list[str]) -> list[int]:
    """Numbers, of which some are given as `first THRU last`."""
    words = [each for each in fields if each and each != "SKIN"]
    numbers: list[int] = []
    for at, word in enumerate(words):
        is_range = word == "THRU"
        numbers += range(int(words[at - 1]), int(words[at + 1])) if is_range else [int(word)]
    return numbers


def _require_basic(system: str, path: Path) -> None:
    if system not in ("", "0"):
        raise InputError(
            f"{path} has points in its coordinate system {system}, which romkit does not read. "
            "Export it with all points in the basic system."
        )
