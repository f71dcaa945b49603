"""XDMF meshes, whose sets are whole numbers on cells and on facets, as DOLFINx's mesh tags are."""

from contextlib import ExitStack
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Indices
from romkit.io.meshes.tagged import Elements, Listing, no_simplices
from romkit.io.xdmf import XdmfFile

_DIMENSIONS = {1: 0, 3: 1, 21: 1, 5: 2, 22: 2, 10: 3, 24: 3}  # of VTK's simplices, by their types
_NO_TAGS = ("gmsh:geometrical",)


def read_xdmf(path: Path) -> Listing:
    """A set is called "attribute number"; and by its number alone, where that can mean only one."""
    elements = []
    first = None
    node_sets: dict[str, Indices] = {}
    with ExitStack() as stack:
        file = XdmfFile(path, stack)
        for grid, time in file.grids():
            if time is not None and first is not None:
                continue  # results on the mesh
            mesh = file.mesh(grid)
            first = first or mesh
            if not mesh.equals(first, cells=False):
                raise InputError(f"{path} must hold one mesh, but its grids have other points.")
            sets = _sets(file, grid, "Cell")
            node_sets |= _sets(file, grid, "Node")
            for kind in np.unique(mesh.types).tolist():
                if kind not in _DIMENSIONS:
                    raise no_simplices(path, f"VTK's type {kind}")
                cells = np.flatnonzero(mesh.types == kind)
                own = {name: np.flatnonzero(np.isin(cells, each)) for name, each in sets.items()}
                elements.append(Elements(_DIMENSIONS[kind], mesh.rows(cells), own))
    if first is None:
        raise InputError(f"{path} holds no mesh.")
    aliases = {}
    for dim in range(4):
        parts = [each.sets for each in elements if each.dim == dim]
        names = {name for sets in parts for name, rows in sets.items() if len(rows)}
        numbers = [name.rpartition(" ")[2] for name in names]
        pairs = zip(numbers, names, strict=True)
        aliases[dim] = {number: name for number, name in pairs if numbers.count(number) == 1}
    return Listing(np.arange(len(first.points)), first.points, elements, node_sets, aliases)


def _sets(file: XdmfFile, grid: Element, centre: str) -> dict[str, Indices]:
    sets = {
        each.get("Name", ""): file.arrays(each)[0].ravel().astype(np.intp)
        for each in file.children(grid, "Set")
        if each.get("SetType", each.get("Type")) == centre
    }
    if centre != "Cell":
        return sets
    for attribute in file.children(grid, "Attribute"):
        if attribute.get("Center") == centre and attribute.get("Name") not in _NO_TAGS:
            tags = file.arrays(attribute)[0].squeeze()
            if tags.ndim < 2 and (tags == np.round(tags)).all():
                name = attribute.get("Name", "")
                sets |= {
                    f"{name} {int(tag)}": np.flatnonzero(tags == tag) for tag in np.unique(tags)
                }
    return sets
