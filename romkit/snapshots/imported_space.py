"""The space of imported states: which values are entries, their product, and where they lie."""

import logging
import os
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.errors import InputError
from romkit.inputs.arrays import Mask, as_real
from romkit.io.containers import existing_array, is_container, open_container
from romkit.io.labelled import aligned
from romkit.io.matrices import read_array
from romkit.io.results.datasets import Dataset
from romkit.space.fields import fields_keeping, kept_entries
from romkit.space.gaps import placed, product_with_gaps
from romkit.space.product import InnerProduct

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ImportedSpace:
    """The inner product and the geometry of imported states.

    absent: the values that the first snapshot lacks, and so all must, unless they have no weight.
    is_weighed: whether the user's product already sets the fields against each other.
    """

    product: InnerProduct
    geometry: Geometry | None
    absent: Mask
    is_weighed: bool

    @classmethod
    def of(cls, data: Dataset, inner_product: Any, coordinates: Any) -> Self:
        absent = ~kept_entries(fields_keeping(data.present))
        is_weighed = False
        if isinstance(inner_product, str) and inner_product == "l2":
            product = _l2_product(data)
        else:
            given, what = _from_file(inner_product, "The matrix")
            if isinstance(inner_product, str | os.PathLike) and data.first[0].labels is not None:
                given = _by_their_axes(inner_product, data, given)
            spread = _for_every_field(given, data, what)
            is_weighed = given is not None and spread is None
            given = given if spread is None else spread
            product = product_with_gaps(given, data.present, f"The inner product ({what})")
            if isinstance(given, np.ndarray) and given.size == len(absent):
                absent &= given.ravel() != 0
        if coordinates is None:
            geometry = Geometry.joined(_with_gaps(data, product), product.fields)
        else:
            points, what = _from_file(coordinates, "The coordinates")
            geometry = placed(
                points.toarray() if sparse.issparse(points) else points, product, what
            )
        _note_gaps(data, product)
        return cls(product, geometry, absent, is_weighed)


def _from_file(given: Any, role: str) -> tuple[Any, str]:
    what = role
    if isinstance(given, str | os.PathLike):
        given, what = read_array(given), os.fspath(given)
    is_dense = not (isinstance(given, InnerProduct | Geometry | None) or sparse.issparse(given))
    return as_real(given, what) if is_dense else given, what


def _by_their_axes(path: str | os.PathLike[str], data: Dataset, as_saved: Any) -> Any:
    """Weights whose axes have names may run in another order than the snapshots'."""
    file, member = existing_array(path)
    if not is_container(file):
        return as_saved
    with open_container(file) as container:
        labels = getattr(container[member or container.only_name("")], "labels", None)
        return as_saved if labels is None else aligned(labels, data.first[0].labels, str(path))


def _for_every_field(given: Any, data: Dataset, what: str) -> Any:
    """Weights of the places that the fields share, such as cell volumes, as those of all the values."""
    shapes = [flags.shape for flags in data.present.values()]
    if not isinstance(given, np.ndarray):
        return None
    grid = np.squeeze(given).shape
    for shape in (tuple(side for side in each if side > 1) for each in shapes):
        if len(grid) > 1 and grid != shape and sorted(grid) == sorted(shape):
            raise InputError(
                f"{what} has the shape {grid}, but a snapshot has {shape}: transpose it."
            )
    if given.size == sum(map(prod, shapes)):
        return None
    parts = []
    for shape, each in zip(shapes, data.first, strict=True):
        places = np.arange(prod(shape)).reshape(-1, 1 if given.size == prod(shape) else shape[-1])
        places = places if each.columns is None else each.columns
        if len(places) != given.size or (len(grid) == 2 and grid[0] == grid[1] == prod(shape)):
            return None
        parts.append(np.empty(prod(shape)))
        parts[-1][places] = given.reshape(-1, 1)
    return np.concatenate(parts)


def _l2_product(data: Dataset) -> InnerProduct:
    """Points that lie in no cell have no weight, and are left out."""
    kept, masses = {}, []
    for (name, present), geometry in zip(data.present.items(), data.geometries, strict=True):
        if geometry is None or geometry.mesh is None or geometry.cell_nodes is None:
            raise InputError(
                f"product=l2 needs a mesh, and {data.label} carries none. Give problem.inner_product."
            )
        in_a_cell = np.zeros(present.size, dtype=bool)
        in_a_cell[geometry.columns[geometry.cell_nodes[geometry.mesh.volumes > 0]]] = True
        kept[name] = present & in_a_cell.reshape(present.shape)
        if not kept[name].any():
            raise InputError(f"{name} of {data.label} has no value in a cell with a volume.")
        masses.append(geometry.with_gaps(kept[name].ravel()).mass)
    matrix = masses[0] if len(masses) == 1 else sparse.block_diag(masses, "csr")
    return InnerProduct(sparse.csr_array(matrix), "l2", fields_keeping(kept))


def _with_gaps(data: Dataset, product: InnerProduct) -> list[Geometry | None]:
    pairs = zip(data.geometries, product.fields, strict=True)
    return [geometry and geometry.with_gaps(each.flags.ravel()) for geometry, each in pairs]


def _note_gaps(data: Dataset, product: InnerProduct) -> None:
    for each, present in zip(product.fields, data.present.values(), strict=True):
        reasons = {
            "have no value": int((~present).sum()),
            "have no weight, or lie in no cell": int((present & ~each.flags).sum()),
        }
        if words := [f"{count:,} {reason}" for reason, count in reasons.items() if count]:
            log.warning(
                f"Of the {present.size:,} entries of {each.name}, {' and '.join(words)}. They are "
                "left out of the states, and are gaps in what is written."
            )
