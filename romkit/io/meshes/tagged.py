"""From what a mesh file lists, in whichever format, to a mesh with its regions and boundaries."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from romkit.domain.mesh import Mesh
from romkit.errors import InputError, unknown
from romkit.inputs.arrays import Array, Indices

log = logging.getLogger(__name__)

_MOST_NAMES_LISTED = 12
_FLATNESS = 1e-9  # how much z may vary in a plane mesh, relative to the range of the coordinates


@dataclass(frozen=True, eq=False)
class Elements:
    """Simplices of one kind, each a row of node numbers with its corners first; and their `sets`."""

    dim: int
    nodes: Indices
    sets: dict[str, Indices] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Listing:
    """A file's `points`, with the `numbers` that its elements and node sets know them by.

    aliases: other names of the sets of each dimension, in lower case.
    """

    numbers: Indices
    points: Array
    elements: list[Elements]
    node_sets: dict[str, Indices] = field(default_factory=dict)
    aliases: dict[int, dict[str, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Groups:
    """The sets of one dimension, by name and by number."""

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
        return text if text in self.members else self.aliases.get(text.casefold(), text)


@dataclass(frozen=True)
class TaggedMesh:
    """A region lists its cells; a boundary lists its facets, each by its vertices."""

    mesh: Mesh
    regions: Groups
    boundaries: Groups


def no_simplices(path: Path, kind: str) -> InputError:
    """The refusal of other cells."""
    return InputError(f"{path} must hold triangles or tetrahedra, but among its cells are: {kind}.")


def tagged_mesh(listing: Listing, path: Path) -> TaggedMesh:
    """The cells of the highest dimension. Sets of their facets, and of nodes, are boundaries."""
    dim = max((each.dim for each in listing.elements if len(each.nodes)), default=0)
    if dim < 2:
        raise InputError(
            f"{path} must hold triangles or tetrahedra, and has none. Gmsh saves only the elements "
            "that are in a physical group."
        )
    if any(each.dim == dim and each.nodes.shape[1] > dim + 1 for each in listing.elements):
        log.warning(f"{path} has curved elements; only their corners are used.")
    corners, regions = _of_dimension(listing, dim, path)
    # Gmsh's format 2.2 repeats a cell for each group that holds it.
    cells, cell_of = np.unique(np.sort(corners, axis=1), axis=0, return_inverse=True)
    used = np.unique(cells)
    renumbered = np.full(len(listing.points), -1)
    renumbered[used] = np.arange(len(used))
    mesh = _checked_mesh(listing.points[used], renumbered[cells], path)

    facets, boundaries = _of_dimension(listing, dim - 1, path)
    facets = np.sort(renumbered[facets], axis=1)
    cells_in = {name: np.unique(cell_of[rows]) for name, rows in regions.items()}
    facets_in = {
        name: np.unique(facets[rows][facets[rows, 0] >= 0], axis=0)
        for name, rows in boundaries.items()
    }
    for name, numbers in listing.node_sets.items():
        if name not in cells_in and name not in facets_in:
            vertices = renumbered[_point_rows(listing, numbers, path)]
            facets_in[name] = _facets_among(mesh, np.unique(vertices[vertices >= 0]))
    log.info(
        f"Read {path.name}: {len(cells):,} {'triangles' if dim == 2 else 'tetrahedra'} on "
        f"{len(used):,} points; regions: {_listed(cells_in)}; boundaries: {_listed(facets_in)}."
    )
    return TaggedMesh(
        mesh,
        Groups("region", path, cells_in, listing.aliases.get(dim, {})),
        Groups("boundary", path, facets_in, listing.aliases.get(dim - 1, {})),
    )


def _listed(groups: dict[str, Indices]) -> str:
    names = list(groups)
    if len(names) > _MOST_NAMES_LISTED:
        names = [*names[:_MOST_NAMES_LISTED], "…"]
    return ", ".join(names) or "none"


def _checked_mesh(points: Array, cells: Indices, path: Path) -> Mesh:
    dim = cells.shape[1] - 1
    if points.shape[1] < dim or not np.isfinite(points).all():
        raise InputError(f"{path} is damaged: a point lacks a coordinate.")
    if np.ptp(points[:, dim:], axis=0).max(initial=0) > _FLATNESS * np.ptp(points):
        raise InputError(
            f"{path} is a surface: a mesh of triangles must lie in a plane z = constant."
        )
    mesh = Mesh(np.array(points[:, :dim], dtype=float), cells)
    if not mesh.volumes.min() > 0:
        place = mesh.centroids[mesh.volumes.argmin()].tolist()
        raise InputError(f"{path} has a flat cell, at {place}.")
    return mesh


def _of_dimension(listing: Listing, dim: int, path: Path) -> tuple[Indices, dict[str, Indices]]:
    """The corners of the elements of one dimension, and the rows of each set."""
    corners = [np.empty((0, dim + 1), dtype=np.intp)]
    start = 0
    rows: dict[str, list[Indices]] = defaultdict(list)
    for elements in (each for each in listing.elements if each.dim == dim):
        for name, members in elements.sets.items():
            rows[name] += [start + members] if len(members) else []
        corners.append(elements.nodes[:, : dim + 1])
        start += len(elements.nodes)
    sets = {name: np.concatenate(parts) for name, parts in rows.items() if parts}
    return _point_rows(listing, np.vstack(corners), path), sets


def _point_rows(listing: Listing, numbers: Indices, path: Path) -> Indices:
    """The rows of the points with these numbers."""
    order = np.argsort(listing.numbers, kind="stable")
    known = np.append(listing.numbers[order], -1)
    found = np.searchsorted(known[:-1], numbers)
    if (absent := known[found] != numbers).any():
        raise InputError(
            f"{path} is truncated or damaged: it uses the node {numbers[absent][0]}, and lists none "
            "of that number."
        )
    return np.asarray(order[found])


def _facets_among(mesh: Mesh, vertices: Indices) -> Indices:
    """What a set of nodes stands for: the outer facets that it covers; else inner ones; else points.

    A point is a facet whose corners are all the same, and can take only a Dirichlet value.
    """
    outer = mesh.boundary_facets[np.isin(mesh.boundary_facets, vertices).all(axis=1)]
    left = np.setdiff1d(vertices, outer)
    near = np.sort(mesh.cells[np.isin(mesh.cells, left).any(axis=1)], axis=1)
    sides = near[:, list(combinations(range(mesh.dim + 1), mesh.dim))].reshape(-1, mesh.dim)
    inner = sides[np.isin(sides, vertices).all(axis=1) & np.isin(sides, left).any(axis=1)]
    points = np.repeat(np.setdiff1d(left, inner)[:, None], mesh.dim, axis=1)
    return np.unique(np.vstack([outer, inner, points]), axis=0)
