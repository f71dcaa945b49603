"""Products and geometries of data with gaps: what has no value, or no weight, is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from romkit.domain.geometry import Geometry, as_coordinates
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Mask, as_real
from romkit.space.fields import Field, fields_keeping, kept_entries
from romkit.space.product import InnerProduct


def product_with_gaps(
    given: Any, present: Mapping[str, Mask], what: str = "The inner product"
) -> InnerProduct:
    """The product of the values that are present and have a weight. Its fields say which those are.

    given: None, a product, a matrix or weights; of all the values, or of the present ones alone.
    present: for each field, which of its values exist.
    """
    flags = np.concatenate([each.ravel() for each in present.values()])
    if isinstance(given, InnerProduct) and given.dim == len(flags) > flags.sum():
        kept = np.flatnonzero(flags)
        given = InnerProduct(given.matrix[kept][:, kept], given.name)
    elif given is not None and not isinstance(given, InnerProduct | str):
        given, flags = _where_positive(given, flags, what)
    ends = np.cumsum([each.size for each in present.values()])[:-1]
    kept_by_field = {
        name: part.reshape(each.shape)
        for (name, each), part in zip(present.items(), np.split(flags, ends), strict=True)
    }
    for name, part in kept_by_field.items():
        if not part.any():
            raise InputError(f"The field {name} has no entry with both a value and a weight.")
    product = InnerProduct.of(given, int(flags.sum()), what)
    return replace(product, fields=fields_keeping(kept_by_field))


def _where_positive(given: Any, present: Mask, what: str) -> tuple[Any, Mask]:
    """The weights or the matrix without the absent entries, and without those of weight zero."""
    size = len(present)
    if not sparse.issparse(given):
        given = as_real(given, what)
        if given.size == size:
            kept = present & (given.ravel() != 0)
            return given.ravel()[kept], kept
    if given.shape != (size, size):
        return given, present
    kept = present & (np.ravel(abs(given).sum(axis=1)) != 0)
    if kept.all():
        return given, kept
    places = np.flatnonzero(kept)
    return sparse.csr_array(given)[places][:, places], kept


def placed(
    given: Geometry | ArrayLike, product: InnerProduct, what: str = "The coordinates"
) -> Geometry:
    """The geometry of the states of a product, from itself or from positions.

    Positions may be those of the entries, of all the values with the gaps, or of the places that
    the fields share. They may have the shape of a grid, with the axes last.
    """
    fields = product.fields
    if isinstance(given, Geometry):
        kept = kept_entries(product.fields_or_whole)
        is_whole = given.unknowns == len(kept) and not given.others
        return Geometry.of(given.with_gaps(kept) if is_whole else given, product.dim, what)
    if not fields:
        return Geometry.of(given, product.dim, what)
    points = as_real(given, what)
    if points.ndim > 2:
        for each in fields:
            if len(shape := each.flags.shape) > 1 and shape[: points.ndim - 1] != points.shape[:-1]:
                raise InputError(
                    f"{what}: the grid has the shape {points.shape[:-1]}, but {each.name} has the "
                    f"shape {shape}. Its axes must come in that order, and any components last."
                )
        points = points.reshape(-1, points.shape[-1])
    ends = np.cumsum([each.flags.size for each in fields])
    if ends[-1] in points.shape:
        rows = np.split(as_coordinates(points, ends[-1], what), ends[:-1])
        parts = [Geometry.cloud(each) for each in rows]
    elif shared := _shared_places(points, fields, what):
        parts = shared
    else:
        points = as_coordinates(points, product.dim, what)
        return _joined([Geometry.cloud(points[each.entries]) for each in fields], fields)
    gapped = [part.with_gaps(each.flags.ravel()) for part, each in zip(parts, fields, strict=True)]
    return _joined(gapped, fields)


def bare_geometry(product: InnerProduct) -> Geometry | None:
    """For pictures of states with no place: each value stands at its column and row.

    None where a plain list of the entries says as much.
    """
    parts = []
    fields = product.fields
    for each in fields:
        shape = grid_shape(each)
        nodes = np.indices(shape, dtype=float).reshape(len(shape), -1)[::-1].T
        parts.append(Geometry(nodes, np.arange(len(nodes))[:, None]).with_gaps(each.flags.ravel()))
    if len(parts) == 1 and parts[0].dim == 1 and not parts[0].has_gaps:
        return None
    return Geometry.joined(parts, fields)


def grid_shape(field: Field) -> tuple[int, ...]:
    """The shape of a field with no coordinates, if it looks like a grid; else that of a list."""
    shape = np.squeeze(field.flags).shape
    return shape if 1 < len(shape) <= 3 and min(shape) > 3 else (field.flags.size,)


def _shared_places(points: Array, fields: Sequence[Field], what: str) -> list[Geometry]:
    """Each field on the same points, with its components along its last axis; if that fits."""
    for count in points.shape:
        shapes = [each.flags.shape for each in fields]
        if all(count in (prod(shape), prod(shape[:-1])) for shape in shapes) and count > 3:
            nodes = as_coordinates(points, count, what)
            return [Geometry(nodes, np.arange(prod(shape)).reshape(count, -1)) for shape in shapes]
    return []


def _joined(parts: Sequence[Geometry], fields: Sequence[Field]) -> Geometry:
    geometry = Geometry.joined(parts, fields)
    assert geometry is not None
    return geometry
