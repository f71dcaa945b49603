"""Projections field by field, so that an approximation has an error for each field.

A frame is the set of orthonormal vectors in whose span the approximations lie. Cut down to one
field, those vectors are no longer orthonormal, so each field gets a basis of its own.
"""

from dataclasses import dataclass

import numpy as np

from romkit.inputs.arrays import Array, row_norms
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows, on_slices
from romkit.snapshots.by_slices import sliced_like, slicing_of
from romkit.snapshots.passes import each_block
from romkit.snapshots.projection import Projection, project
from romkit.space.orthonormal import span
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots


@dataclass(frozen=True, eq=False)
class FieldView:
    """One field of the snapshots, in an orthonormal basis of that field of a frame.

    coordinates, remainders: as in `Projection`, for that basis and the field's own product.
    frame: the coordinates, in that basis, of this field of the frame's vectors.
    """

    coordinates: Array
    remainders: Array
    frame: Array

    def distances(self, approximations: Array) -> Array:
        """This field's errors, for approximations (K, n) on the frame's first n vectors."""
        in_basis = approximations @ self.frame[: approximations.shape[-1]]
        return np.hypot(row_norms(self.coordinates - in_basis), self.remainders)


@dataclass(frozen=True, eq=False)
class ProjectionByField(Projection):
    """A projection that has a view of each field, where there are several."""

    views: dict[str, FieldView]


def project_by_field(
    snapshots: Snapshots, frame: Rows, executor: Executor = INLINE
) -> ProjectionByField:
    """As `project`, with one more pass if the states have several fields."""
    snapshots = sliced_like(snapshots, frame, executor)
    whole = project(snapshots, frame, executor)
    views = {}
    if snapshots.product.by_field and snapshots.slicing:
        views = _views_by_slices(snapshots, frame, executor)
    elif snapshots.product.by_field:
        views = _views(snapshots, np.asarray(frame), executor)
    return ProjectionByField(frame, whole.coordinates, whole.remainders, views)


def field_norms(snapshots: Snapshots, executor: Executor) -> Array:
    """The norms ‖u_f‖, with a row for each snapshot and a column for each of its several fields."""
    product = snapshots.product
    if snapshots.slicing is None:
        return each_block(snapshots, product.field_norms, executor)
    parts = [snapshots.of_field(field, field_product) for field, field_product in product.by_field]
    norms = [project(part, np.empty((0, part.dim)), executor).remainders for part in parts]
    return np.column_stack(norms)


def _views(snapshots: Snapshots, frame: Array, executor: Executor) -> dict[str, FieldView]:
    product = snapshots.product
    bases = [
        span(field_product, frame[:, field.entries]) for field, field_product in product.by_field
    ]
    table = each_block(snapshots, _ProjectFields(product, bases), executor)
    parts = np.hsplit(table, np.cumsum([len(basis) + 1 for basis in bases])[:-1])
    views = {}
    for (field, field_product), basis, part in zip(product.by_field, bases, parts, strict=True):
        in_basis = field_product.inner(frame[:, field.entries], basis)
        views[field.name] = FieldView(part[:, :-1], part[:, -1], in_basis)
    return views


def _views_by_slices(snapshots: Snapshots, frame: Rows, executor: Executor) -> dict[str, FieldView]:
    vectors = on_slices(frame, slicing_of(snapshots, executor))
    views = {}
    for field, field_product in snapshots.product.by_field:
        part = vectors.entries(field.entries)
        basis = span(field_product, part)
        projection = project(snapshots.of_field(field, field_product), basis, executor)
        in_basis = field_product.inner(part, basis)
        views[field.name] = FieldView(projection.coordinates, projection.remainders, in_basis)
    return views


@dataclass(frozen=True, eq=False)
class _ProjectFields:
    """Gives a row for each state: field after field, its coordinates and its remainder's norm."""

    product: InnerProduct
    bases: list[Array]

    def __call__(self, states: Array) -> Array:
        columns = []
        for (field, field_product), basis in zip(self.product.by_field, self.bases, strict=True):
            values = states[:, field.entries]
            coordinates = field_product.inner(values, basis)
            columns += [coordinates, field_product.norms(values - coordinates @ basis)]
        return np.column_stack(columns)
