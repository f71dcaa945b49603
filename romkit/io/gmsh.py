"""Gmsh meshes with their physical groups: formats 2.2 and 4.1, as text or binary."""

import logging
from collections import defaultdict
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Groups:
    """Physical groups of one dimension, by name and by number."""

    kind: str
    path: Path
    members: dict[str, Indices]
    aliases: dict[str, str]

    def __getitem__(self, key: object) -> Indices:
        name = self.aliases.get(str(key), str(key))
        if name not in self.members:
            raise unknown(f"{self.kind} of {self.path}:", key, self.members)
        return self.members[name]

    def __contains__(self, key: object) -> bool:
        return str(key) in self.members or str(key) in self.aliases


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
        if b"$EndElements" not in plain.read_bytes():
            raise ValueError("it has no complete $Elements section")
        return _tagged(meshio.gmsh.read(plain), path)


def _tagged(source: Any, path: Path) -> TaggedMesh:
    dim = max((block.dim for block in source.cells), default=0)
    kinds = {block.type for block in source.cells if block.dim == dim}
    if dim < 2 or any(kind.rstrip("0123456789") != _SIMPLICES[dim] for kind in kinds):
        raise InputError(
            f"{path} must hold triangles or tetrahedra, but its cells are: {', '.join(sorted(kinds))}. "
            "Gmsh saves only elements that are in a physical group."
        )
    if kinds != {_SIMPLICES[dim]}:
        log.warning(f"{path} has curved elements; only their corners are used.")
    corners, regions, region_names = _groups(source, dim)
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
    facets, boundaries, boundary_names = _groups(source, dim - 1)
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


def _groups(source: Any, dim: int) -> tuple[Indices, dict[str, Indices], dict[str, str]]:
    """The elements of one dimension, the rows of each group, and the names of the groups' numbers."""
    names = {str(tag): name for name, (tag, its_dim) in source.field_data.items() if its_dim == dim}
    elements, start = [np.empty((0, dim + 1), dtype=np.intp)], 0
    rows: dict[str, list[Any]] = defaultdict(list)
    for index, block in enumerate(source.cells):
        if block.dim != dim:
            continue
        if "gmsh:physical" in source.cell_data:
            tags = source.cell_data["gmsh:physical"][index]
            for tag in np.unique(tags[tags != 0]):
                rows[names.get(str(tag), str(tag))].append(start + np.flatnonzero(tags == tag))
        for name in names.values():  # format 4.1 lists an entity's further groups only here
            if name in source.cell_sets and len(source.cell_sets[name][index]):
                rows[name].append(start + source.cell_sets[name][index].astype(np.intp))
        elements.append(block.data[:, : dim + 1].astype(np.intp))
        start += len(block)
    return np.vstack(elements), {name: np.concatenate(parts) for name, parts in rows.items()}, names
