"""Gmsh meshes with their physical groups: formats 2.2 and 4.1, as text or binary."""

import logging
import re
from collections import defaultdict
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from romkit.arrays import Indices
from romkit.errors import InputError, unknown
from romkit.io.files import existing, quietly, reading
from romkit.io.text import as_plain_text
from romkit.mesh import Mesh

log = logging.getLogger(__name__)

_SIMPLICES = ("vertex", "line", "triangle", "tetra")

Entities = dict[tuple[int, int], list[int]]
"""The physical groups of each curve, surface or volume, by its dimension and its tag."""


@dataclass(frozen=True)
class Groups:
    """Physical groups of one dimension, by name and by number."""

    kind: str
    path: Path
    members: dict[str, Indices]
    aliases: dict[str, str]

    def __getitem__(self, key: object) -> Indices:
        if key not in self:
            raise unknown(f"{self.kind} of {self.path}:", key, self.members)
        return self.members[self._name(key)]

    def __contains__(self, key: object) -> bool:
        return self._name(key) in self.members

    def _name(self, key: object) -> str:
        text = str(key) if str(key) in self.members else str(key).removeprefix(f"{self.kind} ")
        return self.aliases.get(text, text)


@dataclass(frozen=True)
class TaggedMesh:
    """A region lists its cells; a boundary lists its facets, each by its vertices."""

    mesh: Mesh
    regions: Groups
    boundaries: Groups


def read_gmsh(file: str | Path) -> TaggedMesh:
    """The triangles or tetrahedra of a .msh file."""
    import meshio

    path = existing(file)
    with reading(path, "a Gmsh mesh"), as_plain_text(path) as plain, quietly():
        if b"$EndElements" not in (content := plain.read_bytes()):
            raise ValueError("it has no complete $Elements section")
        return _tagged(meshio.gmsh.read(plain), _entities(content), path)


def _entities(content: bytes) -> Entities:
    """From format 4.1's list of them. meshio keeps only each one's first group, and those with names."""
    head = re.search(rb"\$MeshFormat\s+4\.1 (\d) (\d)", content)
    section = re.search(rb"(?s)\$Entities\r?\n(.*?)\$EndEntities", content)
    if not head or not section:
        return {}
    stream, words, size = BytesIO(section[1]), iter(section[1].split()), f"u{head[2].decode()}"

    def take(kind: str, count: int = 1) -> list[Any]:
        if head[1] == b"0":
            return list(map(float if kind == "f8" else int, islice(words, count)))
        return list(np.frombuffer(stream.read(count * np.dtype(kind).itemsize), kind).tolist())

    entities = {}
    for dim, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,), _box = take("i4"), take("f8", 6 if dim else 3)
            entities[dim, tag] = take("i4", *take(size))
            if dim:
                take("i4", *take(size))  # the entities that bound it
    return entities


def _tagged(source: Any, entities: Entities, path: Path) -> TaggedMesh:
    dim = max((block.dim for block in source.cells), default=0)
    kinds = {block.type for block in source.cells if block.dim == dim}
    if dim < 2 or any(kind.rstrip("0123456789") != _SIMPLICES[dim] for kind in kinds):
        raise InputError(
            f"{path} must hold triangles or tetrahedra, but its cells are: {', '.join(sorted(kinds))}. "
            "Gmsh saves only elements that are in a physical group."
        )
    if kinds != {_SIMPLICES[dim]}:
        log.warning(f"{path} has curved elements; only their corners are used.")
    corners, regions, region_names = _groups(source, entities, dim)
    # Format 2.2 repeats a cell for each group that holds it.
    cells, cell_of = np.unique(np.sort(corners, axis=1), axis=0, return_inverse=True)
    used = np.unique(cells)
    renumbered = np.full(len(source.points), -1)
    renumbered[used] = np.arange(len(used))
    points = source.points[used]
    if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points):
        raise InputError(
            f"{path} is a surface: a mesh of triangles must lie in a plane z = constant."
        )
    mesh = Mesh(np.array(points[:, :dim], dtype=float), renumbered[cells])
    if not mesh.volumes.min() > 0:
        place = mesh.centroids[mesh.volumes.argmin()].tolist()
        raise InputError(f"{path} has a flat cell, at {place}.")
    facets, boundaries, boundary_names = _groups(source, entities, dim - 1)
    facets = np.sort(renumbered[facets], axis=1)
    cells_in = {name: np.unique(cell_of[rows]) for name, rows in regions.items()}
    facets_in = {
        name: np.unique(facets[rows][facets[rows, 0] >= 0], axis=0)
        for name, rows in boundaries.items()
    }
    return TaggedMesh(
        mesh,
        Groups("region", path, cells_in, region_names),
        Groups("boundary", path, facets_in, boundary_names),
    )


def _groups(
    source: Any, entities: Entities, dim: int
) -> tuple[Indices, dict[str, Indices], dict[str, str]]:
    """The elements of one dimension, the rows of each group, and the names of the groups' numbers."""
    names = {str(tag): name for name, (tag, its_dim) in source.field_data.items() if its_dim == dim}
    elements, start = [np.empty((0, dim + 1), dtype=np.intp)], 0
    rows: dict[int, list[Any]] = defaultdict(list)  # a negative tag only reverses the orientation
    for index, block in enumerate(source.cells):
        if block.dim != dim:
            continue
        if "gmsh:physical" in source.cell_data:
            tags = source.cell_data["gmsh:physical"][index]
            for tag in np.unique(tags[tags != 0]):
                rows[abs(tag)].append(start + np.flatnonzero(tags == tag))
        if entities and len(block):
            for tag in entities.get((dim, source.cell_data["gmsh:geometrical"][index][0]), [])[1:]:
                rows[abs(tag)].append(start + np.arange(len(block)))
        elements.append(block.data[:, : dim + 1].astype(np.intp))
        start += len(block)
    groups = {names.get(str(tag), str(tag)): np.concatenate(parts) for tag, parts in rows.items()}
    return np.vstack(elements), groups, names
