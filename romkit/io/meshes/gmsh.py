"""Gmsh's formats 2 and 4, as text or binary: with or without partitions and parametric nodes."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices
from romkit.io.meshes.tagged import Elements, Listing, no_simplices
from romkit.io.text import as_plain_text

log = logging.getLogger(__name__)

# For each dimension, the number of nodes of the simplex of each of Gmsh's types.
_NODES = [
    {15: 1},
    {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55},
    {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165},
]
_SIMPLICES = {kind: (dim, size) for dim, sizes in enumerate(_NODES) for kind, size in sizes.items()}
_OTHERS = {"quad": (3, 10, 16), "hexahedron": (5, 12, 17), "prism": (6, 13, 18), "pyramid": (7, 14)}

Entities = dict[tuple[int, int], list[int]]
"""The physical groups of each curve, surface or volume, by its dimension and its tag."""

Block = tuple[int, Indices, list[int]]
"""A dimension, some elements, and the physical groups that they are all in."""


class _Numbers:
    """Reads the numbers of one section in turn.

    A letter stands for each kind of number: "i" an int, "n" a count or a tag, and "d" a double.
    kinds: the dtype of each letter in a binary file; None for text.
    """

    def __init__(self, content: bytes, kinds: dict[str, str] | None) -> None:
        self._content = content
        self._kinds = kinds
        self._at = 0
        self._text = np.empty(0) if kinds else np.array(content.split(), dtype=float)

    def rows(self, count: int, kinds: str) -> Array:
        """So many rows, each with a number of each of these kinds."""
        if self._kinds is None:
            start = self._at
            self._at += count * len(kinds)
            return self._text[start : self._at].reshape(count, len(kinds))
        row = np.dtype([(f"f{at}", self._kinds[kind]) for at, kind in enumerate(kinds)])
        found = np.frombuffer(self._content, row, count, self._at)
        self._at += found.nbytes
        return np.column_stack([found[name].astype(float) for name in row.names or ()])

    def whole(self, kinds: str) -> list[int]:
        return list(map(int, self.rows(1, kinds)[0]))

    def counted(self) -> list[int]:
        """A count, and then so many tags."""
        return list(map(int, self.rows(self.whole("n")[0], "i").ravel()))


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        with as_plain_text(path) as plain:
            self._content = plain.read_bytes()
        head = re.search(rb"\$MeshFormat\s+([0-9.]+)\s+([01])\s+([48])\s*?\n", self._content)
        if head is None or int(float(head[1])) not in (2, 4):
            raise InputError(
                f"{path} is not in Gmsh's format 2 or 4. If it is an older one, convert it with "
                "`gmsh -save`. Fluent's .msh is not read: export it for Abaqus or Nastran."
            )
        self.version = float(head[1])
        self.kinds: dict[str, str] | None = None
        if head[2] == b"1":
            order = "<" if self._content[head.end()] == 1 else ">"
            self.kinds = {"i": f"{order}i4", "n": f"{order}u{head[3].decode()}", "d": f"{order}f8"}
        if b"$EndElements" not in self._content:
            raise ValueError("it has no complete $Elements section")

    def section(self, name: str) -> bytes:
        """The content of a section; empty if the file lacks it."""
        start = re.search(rb"\$%b[ \r]*\n" % name.encode(), self._content)
        if start is None:
            return b""
        return self._content[start.end() : self._content.index(f"$End{name}".encode(), start.end())]

    def numbers(self, name: str) -> _Numbers:
        return _Numbers(self.section(name), self.kinds)

    def simplex(self, kind: int) -> tuple[int, int]:
        """The dimension and the number of nodes of a type of element."""
        if kind not in _SIMPLICES:
            names = (name for name, kinds in _OTHERS.items() if kind in kinds)
            raise no_simplices(self.path, next(names, f"Gmsh's type {kind}"))
        return _SIMPLICES[kind]


def read_gmsh(path: Path) -> Listing:
    file = _File(path)
    nodes, blocks = _format_two(file) if file.version < 4 else _format_four(file)
    aliases: dict[int, dict[str, str]] = defaultdict(dict)
    for dim, tag, name in re.findall(rb'(\d)\s+(\d+)\s+"(.*)"', file.section("PhysicalNames")):
        aliases[int(dim)][tag.decode()] = name.decode(errors="replace")
    elements = []
    for dim, rows, groups in blocks:
        tags = (str(abs(tag)) for tag in groups if tag)  # a sign only reverses the orientation
        sets = {aliases[dim].get(tag, tag): np.arange(len(rows)) for tag in tags}
        elements.append(Elements(dim, rows, sets))
    if any(aliases.values()) and not any(each.sets for each in elements):
        log.warning(
            f"No element of {path} is in a physical group. With Mesh.SaveAll, format 2 loses them: "
            "save it in format 4."
        )
    return Listing(nodes[:, 0].astype(np.intp), nodes[:, 1:4], elements, aliases=aliases)


def _format_four(file: _File) -> tuple[Array, list[Block]]:
    """The rows (tag, x, y, z), and the elements."""
    is_old = file.version < 4.1
    entities = _entities(file, "Entities") | _entities(file, "PartitionedEntities")
    numbers = file.numbers("Nodes")
    nodes = []
    count, declared, *_ = numbers.whole("nn" if is_old else "nnnn")
    for _ in range(count):
        first, second, is_parametric, size = numbers.whole("iiin")
        entity_dim = second if is_old else first
        position = "ddd" + "d" * is_parametric * entity_dim
        if is_old:
            nodes.append(numbers.rows(size, "i" + position)[:, :4])
        else:
            nodes.append(np.hstack([numbers.rows(size, "n"), numbers.rows(size, position)])[:, :4])
    _require_count(file, "nodes", declared, sum(map(len, nodes)))

    numbers = file.numbers("Elements")
    blocks = []
    count, declared, *_ = numbers.whole("nn" if is_old else "nnnn")
    for _ in range(count):
        first, second, kind, size = numbers.whole("iiin")
        dim, width = file.simplex(kind)
        rows = numbers.rows(size, ("i" if is_old else "n") * (1 + width))[:, 1:].astype(np.intp)
        entity_tag = first if is_old else second
        blocks.append((dim, rows, entities.get((dim, entity_tag), [])))
    _require_count(file, "elements", declared, sum(len(rows) for _, rows, _ in blocks))
    return np.vstack(nodes), blocks


def _entities(file: _File, section: str) -> Entities:
    if not file.section(section):
        return {}
    numbers = file.numbers(section)
    is_partitioned = section != "Entities"
    is_old = file.version < 4.1
    if is_partitioned:
        partitions, ghosts = numbers.whole("nn")
        numbers.rows(ghosts, "ii")
    entities = {}
    owners = set()  # for each entity, the partitions that it lies in
    for dim, count in enumerate(numbers.whole("nnnn")):
        for _ in range(count):
            (tag,) = numbers.whole("i")
            parent_dim = dim
            if is_partitioned:
                parent_dim = numbers.whole("ii")[0]
                owners.add(tuple(numbers.counted()))
            numbers.rows(1, "d" * (6 if dim or is_old else 3))  # its bounding box, or its position
            groups = numbers.counted()
            # The seam between two partitions inherits the groups of what it cuts through.
            entities[dim, tag] = groups if parent_dim == dim else []
            if dim:
                numbers.counted()  # the entities that bound it
    if is_partitioned and (own := sum(len(each) == 1 for each in owners)) < partitions:
        log.warning(f"{file.path} holds only {own} of its mesh's {partitions} partitions.")
    return entities


def _format_two(file: _File) -> tuple[Array, list[Block]]:
    is_parametric = not file.section("Nodes")
    count, _, rest = file.section("ParametricNodes" if is_parametric else "Nodes").partition(b"\n")
    numbers = _Numbers(rest, file.kinds)
    if is_parametric:
        nodes = np.empty((int(count), 4))
        for node in nodes:
            *node[:], dim, _ = numbers.rows(1, "idddii")[0]
            numbers.rows(int(dim) % 3, "d")  # its parameters, on a curve or a surface
    else:
        nodes = numbers.rows(int(count), "iddd")

    count, _, rest = file.section("Elements").partition(b"\n")
    by_kind: dict[tuple[int, int], list[Any]] = defaultdict(list)
    for kind, tags, corners in _elements_of_two(file, rest):
        by_kind[kind, tags[0] if tags else 0].append(corners)
    _require_count(file, "elements", int(count), sum(map(len, by_kind.values())))
    return nodes, [
        (file.simplex(kind)[0], np.array(rows), [tag]) for (kind, tag), rows in by_kind.items()
    ]


def _elements_of_two(file: _File, content: bytes) -> Iterator[tuple[int, list[int], list[int]]]:
    """The type, the tags and the nodes of each element of a file in format 2."""
    if file.kinds is None:
        for line in filter(bytes.strip, content.splitlines()):
            _, kind, tags, *rest = map(int, line.split())
            if len(rest) != tags + file.simplex(kind)[1]:
                raise ValueError(f"an element has too few or too many nodes: {line.decode()}")
            yield kind, rest[:tags], rest[tags:]
        return
    numbers = np.frombuffer(content, file.kinds["i"], len(content) // 4).tolist()
    at = 0
    while at < len(numbers):
        kind, count, tags = numbers[at : at + 3]
        at += 3
        width = 1 + tags + file.simplex(kind)[1]
        for _ in range(count):
            yield kind, numbers[at + 1 : at + 1 + tags], numbers[at + 1 + tags : at + width]
            at += width


def _require_count(file: _File, what: str, declared: int, found: int) -> None:
    if declared != found:
        raise InputError(f"{file.path} is damaged: it declares {declared} {what}, and has {found}.")
