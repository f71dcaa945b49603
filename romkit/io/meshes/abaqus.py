"""Abaqus and CalculiX input files: one part, with its element sets, node sets and surfaces."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.io.files import existing
from romkit.io.meshes.tagged import Elements, Listing, no_simplices
from romkit.io.text import read_text

log = logging.getLogger(__name__)

_FAMILIES = {  # by dimension, the starts of the names of elements
    1: re.compile(r"T[23]D|B[23]|DC1D|R2D"),
    2: re.compile(r"CP[SE]|[AD]C2D|D?S\d|STRI|(SF)?M3D|R3D"),
    3: re.compile(r"[AD]?C3D"),
}
_SIZES = {1: (2, 3), 2: (3, 6), 3: (4, 10)}  # the nodes of a linear and of a quadratic simplex
_FACES = {
    2: {"S1": [0, 1], "S2": [1, 2], "S3": [2, 0]},
    3: {"S1": [0, 1, 2], "S2": [0, 3, 1], "S3": [1, 3, 2], "S4": [2, 3, 0]},
}
_SURFACE_TYPES = ("", "ELEMENT", "NODE")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FLATTENING_ADVICE = "In Abaqus/CAE, choose 'Do not use parts and assemblies in input files'."


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[list[str]]:
        return [
            [each.strip(' \t"') for each in line.rstrip(", \t").split(",")] for line in self.lines
        ]


def read_abaqus(path: Path) -> Listing:
    deck = _Deck(path)
    for card in _cards(path):
        deck.take(card)
    return deck.listing()


def _cards(path: Path) -> Iterator[_Card]:
    card = _Card("", {})
    for line in _lines(path, ()):
        if line.startswith("*"):
            yield card
            card = _heading(line)
        else:
            card.lines.append(line)
    yield card


def _lines(path: Path, within: tuple[Path, ...]) -> Iterator[str]:
    """The lines that are neither blank nor comments, with those of the files that they include."""
    if path.resolve() in within:
        raise InputError(f"{path} includes itself.")
    text = re.sub(r"(?m)^(\*[^*].*,)[ \t]*\n(?=[A-Za-z])", r"\1", read_text(path) or "")
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        card = _heading(line) if line.startswith("*") else _Card("", {})
        if card.keyword != "INCLUDE":
            yield line
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            included = existing(path.parent / card.options["INPUT"])
            yield from _lines(included, (*within, path.resolve()))


def _heading(line: str) -> _Card:
    keyword, *options = (each.strip().partition("=") for each in line[1:].split(","))
    named = {name.strip().upper(): value.strip(' "') for name, _, value in options}
    return _Card(" ".join(keyword[0].upper().split()), named)


class _Deck:
    """A set of the part is called "part.name", and also "name" unless the assembly has one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._nodes: dict[int, list[float]] = {}
        self._elements: dict[int, tuple[int, list[int]]] = {}
        self._sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
        self._surfaces: dict[str, list[list[int]]] = defaultdict(list)
        self._aliases: dict[str, str] = {}
        self._scopes: list[str] = []
        self._scope_cards: dict[str, list[_Card]] = defaultdict(list)

    def take(self, card: _Card) -> None:
        keyword = card.keyword
        if keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            self._scopes.append(keyword)
            self._scope_cards[keyword].append(card)
            if len(self._scope_cards[keyword]) > 1:
                raise InputError(
                    f"{self._path} has several parts or instances. {_FLATTENING_ADVICE}"
                )
        elif keyword in ("END PART", "END ASSEMBLY", "END INSTANCE"):
            self._scopes.pop()
        elif keyword in _GENERATORS and card.lines:
            raise InputError(
                f"{self._path} uses *{keyword}, which romkit does not read. Have it written again "
                "with every node and element listed."
            )
        elif keyword in ("NODE", "ELEMENT") and self._scopes[-1:] != ["ASSEMBLY"]:
            numbers = self._take_nodes(card) if keyword == "NODE" else self._take_elements(card)
            kind = "NSET" if keyword == "NODE" else "ELSET"
            if name := card.options.get(kind):
                self._set(kind, name).extend(numbers)
        elif keyword in self._sets and self._belongs_to_the_part(card):
            members = self._members(card)
            self._set(keyword, card.options[keyword]).extend(members)
        elif keyword == "SURFACE" and card.options.get("TYPE", "").upper() in _SURFACE_TYPES:
            self._take_surface(card)

    def listing(self) -> Listing:
        if self._scopes:
            raise InputError(f"{self._path} is truncated: its *{self._scopes[-1]} has no end.")
        by_kind: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, (dim, nodes) in self._elements.items():
            by_kind[dim, len(nodes)].append(number)
        sets = self._sets["ELSET"]
        in_sets = {each for members in sets.values() for each in members}
        if absent := in_sets - self._elements.keys():
            raise InputError(
                f"{self._path} is truncated or damaged: a set has the element {min(absent)}, and it "
                "lists none of that number."
            )
        elements = [
            Elements(
                dim,
                np.array([self._elements[number][1] for number in numbers]),
                {name: np.flatnonzero(np.isin(numbers, each)) for name, each in sets.items()},
            )
            for (dim, _), numbers in by_kind.items()
        ]
        for name, faces in self._surfaces.items():
            elements.append(
                Elements(len(faces[0]) - 1, np.array(faces), {name: np.arange(len(faces))})
            )
        return Listing(
            np.array(list(self._nodes), dtype=np.intp),
            self._placed(np.array(list(self._nodes.values())).reshape(-1, 3)),
            elements,
            {name: np.array(each, dtype=np.intp) for name, each in self._sets["NSET"].items()},
            dict.fromkeys(range(4), self._aliases),
        )

    def _belongs_to_the_part(self, card: _Card) -> bool:
        """A set of the assembly that names no instance may hold the assembly's reference points."""
        is_local = self._scopes[-1:] == ["ASSEMBLY"] and "INSTANCE" not in card.options
        return not (is_local and all(each.isdigit() for row in card.rows for each in row))

    def _take_nodes(self, card: _Card) -> list[int]:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError(f"{self._path} has nodes in curved coordinates, which are not read.")
        rows = card.rows
        for row in rows:
            position = [float(each.upper().replace("D", "E") or 0) for each in row[1:4]]
            self._nodes[int(row[0])] = [*position, 0.0, 0.0, 0.0][:3]
        return [int(row[0]) for row in rows]

    def _take_elements(self, card: _Card) -> list[int]:
        kind = card.options["TYPE"].upper()
        dim = next((dim for dim, start in _FAMILIES.items() if start.match(kind)), 0)
        if "AX" in kind:
            raise InputError(f"{self._path} is axisymmetric ({kind}), and problem=mesh is plane.")
        if not dim:
            log.warning(
                f"The elements {kind} of {self._path} are no part of a body, and are left out."
            )
        digits = re.search(r"(?:[123]D|CP[SE]G?|S|TRI|B[23])(\d\d?)", kind)
        size = int(digits[1][0] if "TRI" in kind else digits[1]) if digits and dim else 0
        size += kind.startswith("B")  # the digit of a beam is its order
        if dim and size not in _SIZES[dim]:
            raise no_simplices(self._path, kind)
        rows = card.rows
        if rows and len(rows[0]) <= size:  # each goes on in the next line
            flat = [each for row in rows for each in row]
            rows = [flat[at : at + size + 1] for at in range(0, len(flat), size + 1)]
        for number, *nodes in rows:
            if len(nodes) < size:
                raise InputError(f"{self._path} is truncated: the element {number} lacks a node.")
            corners = [nodes[0], nodes[size - 1]] if dim == 1 else nodes[: size or 1]
            self._elements[int(number)] = dim, list(map(int, corners))
        return [int(row[0]) for row in rows]

    def _take_surface(self, card: _Card) -> None:
        name = self._name(card.options["NAME"])
        for member, *label in card.rows:
            if card.options.get("TYPE", "").upper() == "NODE":
                self._sets["NSET"].setdefault(name, []).extend(self._named("NSET", member))
                continue
            for dim, nodes in map(self._elements.__getitem__, self._named("ELSET", member)):
                if face := _FACES.get(dim, {}).get("".join(label[:1]).upper()):
                    self._surfaces[name].append([nodes[corner] for corner in face])
                elif not label:
                    log.warning(
                        f"The surface {name} of {self._path} names no faces, and is left out."
                    )
                    return

    def _members(self, card: _Card) -> list[int]:
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1] for row in card.rows)
            return [each for row in ranges for each in range(row[0], row[1] + 1, row[2])]
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self._named("ELSET", card.options["ELSET"])
            return [node for each in elements for node in self._elements[each][1]]
        names = filter(None, (each for row in card.rows for each in row))
        return [member for name in names for member in self._named(card.keyword, name)]

    def _named(self, kind: str, text: str) -> list[int]:
        """A number, or the members of a set; either may follow the name of the instance."""
        instances = [card.options["NAME"].casefold() for card in self._scope_cards["INSTANCE"]]
        owner, _, own = text.casefold().partition(".")
        key = f"part.{own}" if owner in instances else text.casefold()
        if key.removeprefix("part.").isdigit():
            return [int(key.removeprefix("part."))]
        if (name := self._aliases.get(key)) not in self._sets[kind]:
            raise InputError(f"{self._path} uses the set {text} before it lists it.")
        return self._sets[kind][name]

    def _set(self, kind: str, name: str) -> list[int]:
        return self._sets[kind].setdefault(self._name(name), [])

    def _name(self, given: str) -> str:
        """Abaqus knows no letter case, so a name is kept as it was first spelled."""
        key = given.casefold()
        if self._scopes[-1:] in (["PART"], ["INSTANCE"]):
            self._aliases[key] = self._aliases.setdefault(f"part.{key}", f"part.{given}")
        elif self._aliases.get(key, "part.").startswith("part."):
            self._aliases[key] = given
        return self._aliases[key]

    def _placed(self, points: Array) -> Array:
        """An instance is moved, and then turned about an axis through two points."""
        from scipy.spatial.transform import Rotation

        rows = [np.array(row, float) for card in self._scope_cards["INSTANCE"] for row in card.rows]
        if rows:
            points = points + np.pad(rows[0], (0, 3 - len(rows[0])))
        if len(rows) > 1:
            start, axis, degrees = rows[1][:3], rows[1][3:6] - rows[1][:3], rows[1][6]
            turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
            points = start + turn.apply(points - start)
        return points
