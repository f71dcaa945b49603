"""The fields of an XDMF file, each of which may have a series of its own."""

from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError
from romkit.inputs.arrays import Array, as_real
from romkit.io.results.sources import Key, Request, Source, Values, require_rows
from romkit.io.vtk_grids import dimensions_of
from romkit.io.xdmf import XdmfFile

Entry = tuple[float | None, Element, Element]
"""An instant, a grid, and an attribute of it."""


class XdmfSource(Source):
    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path)
        self._file = XdmfFile(path, self.resources)
        self._entries: dict[Key, list[Entry]] = defaultdict(list)
        for grid, time in self._file.grids():
            for attribute in self._file.children(grid, "Attribute"):
                if key := _key_of(attribute):
                    self._entries[key].append((time, grid, attribute))
        self.keys = request.pick(self._entries, path)
        instants = [[time for time, _, _ in self._entries[key]] for key in self.keys]
        if any(each != instants[0] for each in instants):
            counts = (f"{key.name} at {len(self._entries[key])}" for key in self.keys)
            raise InputError(f"{path} has its fields at different instants: {', '.join(counts)}.")
        self.count = len(instants[0])
        if None not in instants[0]:
            self.times, self.is_series = np.array(instants[0]), True
        elif self.count > 1:
            raise self._file.unread(f"{self.keys[0].name} on several grids that are no series")

    def read(self, steps: range) -> list[Values]:
        return [self._values(key, *self._entries[key][steps[0]][1:]) for key in self.keys]

    def _values(self, key: Key, grid: Element, attribute: Element) -> Values:
        mesh, arrays = self._file.mesh(grid), self._file.arrays(attribute)
        count = len(mesh.points if key.location == "points" else mesh.types)
        values = arrays[0]
        if attribute.get("ItemType") == "FiniteElementFunction":
            values = self._from_checkpoint(attribute, arrays, mesh)
        elif values.ndim == 1 and attribute.get("AttributeType", "Scalar") != "Scalar":
            values = values.reshape(count, -1) if values.size % count == 0 else values
        require_rows(values, count, key, self.path)
        values = as_real(values, f"{self.path}, field {key.name}").reshape(count, -1)
        dimensions = dimensions_of(mesh.types)
        is_solid = dimensions == dimensions.max()
        values = values[is_solid] if key.location == "cells" else values
        lower = int((~is_solid).sum())
        return Values(
            values[None, :, 0] if values.shape[1] == 1 else values[None],
            mesh.with_cells(is_solid),
            remark=f"without {lower:,} cells of lower dimension" if lower else "",
        )

    def _from_checkpoint(self, attribute: Element, arrays: list[Any], mesh: VtkMesh) -> Array:
        """FEniCS's write_checkpoint gives the unknowns of each cell, a component after another."""
        element = attribute.get("ElementFamily"), attribute.get("ElementDegree")
        if element not in (("CG", "1"), ("DG", "0")):
            raise InputError(
                f"{self.path} is a checkpoint of {element[0]} elements of degree {element[1]}, and "
                "romkit reads only those of CG 1 and DG 0. Write the function with XDMFFile.write."
            )
        by_cell = arrays[1].ravel()[arrays[0].ravel()].reshape(len(mesh.types), -1)
        if element == ("DG", "0"):
            return np.asarray(by_cell)
        corners = mesh.connectivity.reshape(len(mesh.types), -1)
        by_corner = by_cell.reshape(len(corners), -1, corners.shape[1]).swapaxes(1, 2)
        values = np.full((len(mesh.points), by_corner.shape[2]), np.nan)
        values[corners] = by_corner
        return values


def _key_of(attribute: Element) -> Key | None:
    name, centre = attribute.get("Name", "unnamed"), attribute.get("Center", "Node").lower()
    if attribute.get("ItemType") == "FiniteElementFunction":
        centre = "cell" if attribute.get("ElementDegree") == "0" else "node"
    return {"node": Key(name, "points"), "cell": Key(name, "cells")}.get(centre)
