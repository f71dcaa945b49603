"""One field out of the blocks and pieces that a VTK reader gives for an instant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array, Mask, as_real
from romkit.io.results.sources import Key, Values, require_rows
from romkit.io.vtk_grids import as_numpy, dimensions_of, mesh_of, require_sound

_GHOSTS, _VALID = "vtkGhostType", "vtkValidPointMask"
_COPY = 1  # the flag of a copy of another piece's cell
_REFINED = 8  # of a cell that finer cells replace
_HIDDEN_CELL = 32
_GHOST_CELL = _COPY | _REFINED | _HIDDEN_CELL
_HIDDEN_POINT = 2
_BOOKKEEPING = (_GHOSTS, _VALID, "vtkOriginalPointIds", "vtkOriginalCellIds")


@dataclass(frozen=True, eq=False)
class Block:
    """A VTK data set, with the `name` that its file gives it."""

    dataset: Any
    name: str
    path: Path

    @cached_property
    def arrays(self) -> dict[Key, Any]:
        found = {}
        places = self.dataset.GetPointData(), self.dataset.GetCellData()
        for location, data in zip(("points", "cells"), places, strict=True):
            for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
                name = array.GetName() or "unnamed"
                name = name.decode("cp1252", "replace") if isinstance(name, bytes) else name
                found[Key(name, "points" if location == "points" else "cells")] = array
        return found

    @cached_property
    def mesh(self) -> VtkMesh:
        mesh = mesh_of(self.dataset)
        require_sound(mesh, self.path)
        return mesh

    @cached_property
    def dimensions(self) -> Any:
        return dimensions_of(self.mesh.types)

    @cached_property
    def ghosts(self) -> Mask:
        return self._flags(Key(_GHOSTS, "cells"), _GHOST_CELL, len(self.mesh.types))

    @property
    def own_cells(self) -> Mask:
        """The cells of the highest dimension that are not another piece's."""
        return np.asarray((self.dimensions == self.dimensions.max()) & ~self.ghosts)

    def values(self, key: Key) -> Array:
        """A field on its own cells, or on its points: NaN at those that are hidden or only in ghost cells."""
        values = as_real(as_numpy(self.arrays[key]), f"{self.path}, field {key.name}").copy()
        if key.location == "cells":
            require_rows(values, self.dataset.GetNumberOfCells(), key, self.path)
            return np.asarray(values[self.own_cells])
        require_rows(values, len(self.mesh.points), key, self.path)
        values[self._flags(Key(_GHOSTS, "points"), _HIDDEN_POINT, len(values))] = np.nan
        if (valid := self.arrays.get(Key(_VALID, "points"))) is not None:
            values[as_numpy(valid).view(np.uint8) == 0] = np.nan
        if self.ghosts.any():
            is_own = np.zeros(len(values), dtype=bool)
            is_own[self.mesh.with_cells(~self.ghosts).connectivity] = True
            values[~is_own] = np.nan
        return values

    def _flags(self, key: Key, bits: int, count: int) -> Mask:
        if key not in self.arrays:
            return np.zeros(count, dtype=bool)
        return np.asarray(as_numpy(self.arrays[key]).astype(np.uint8) & bits != 0)


def blocks_of(data: Any, path: Path, name: str = "") -> Iterator[Block]:
    """The data sets in what a reader gave, however deep, that have points."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        if data.GetNumberOfPoints():
            yield Block(data, name or path.name, path)
    elif data.IsA("vtkDataObjectTree"):
        leaves = data.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            own = leaves.HasCurrentMetaData() and leaves.GetCurrentMetaData().Get(data.NAME())
            yield from blocks_of(leaves.GetCurrentDataObject(), path, own or name)
            leaves.GoToNextItem()
    else:
        raise InputError(
            f"{path} holds a {data.GetClassName()}, which romkit does not read. In ParaView, apply "
            "Merge Blocks and save it as .vtu."
        )


def adopt_copies(dataset: Any) -> None:
    """A grid that VTK has put together has each cell once, but may flag it as its last piece did."""
    if dataset is not None and (flags := dataset.GetCellData().GetArray(_GHOSTS)) is not None:
        as_numpy(flags)[:] &= ~np.uint8(_COPY)


def keys_of(blocks: Sequence[Block]) -> list[Key]:
    """The fields that any of them has."""
    keys = (key for block in blocks for key in block.arrays if key.name not in _BOOKKEEPING)
    return list(dict.fromkeys(keys))


def fields_of(
    blocks: Sequence[Block], keys: Sequence[Key], where: str, share_points: bool = False
) -> list[Values]:
    """Each field, on those of its blocks that have the highest dimension, one after another.

    share_points: whether every block has all the points, and all the values on them.
    """
    meshes: dict[tuple[Block, ...], VtkMesh] = {}
    found = []
    for key in keys:
        having = [block for block in blocks if key in block.arrays]
        if not having:
            raise InputError(
                f"{where} has no field {key.name} on {key.location}. Choose the instants that have "
                "it with problem.times."
            )
        dim = max(block.dimensions.max() for block in having)
        used = tuple(block for block in having if block.dimensions.max() == dim)
        if used not in meshes:
            parts = [block.mesh.with_cells(block.own_cells) for block in used]
            meshes[used] = VtkMesh.joined(parts, share_points)
        is_shared = share_points and key.location == "points"
        arrays = [block.values(key) for block in (used[:1] if is_shared else used)]
        if len({array.shape[1:] for array in arrays}) > 1:
            raise InputError(f"In {where}, the blocks of {key.name} differ in their components.")
        remark = _remark(blocks, used)
        found.append(Values(np.concatenate(arrays)[None], meshes[used], remark=remark))
    return found


def _remark(blocks: Sequence[Block], used: Sequence[Block]) -> str:
    remarks = [f"in {len(used)} blocks"] if len(used) > 1 else []
    if others := [block.name for block in blocks if block not in used]:
        remarks.append(f"not on the blocks {first_few(others)}")
    if ghosts := sum(int(block.ghosts.sum()) for block in used):
        remarks.append(f"without {ghosts:,} ghost cells")
    if lower := sum(int((~block.own_cells & ~block.ghosts).sum()) for block in used):
        remarks.append(f"without {lower:,} cells that are blank or of lower dimension")
    return ", ".join(remarks)
