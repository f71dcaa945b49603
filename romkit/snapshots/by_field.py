"""Snapshots seen field by field, so that any approximation in a frame has an error for each."""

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

    frame: the coordinates, in that basis, of this field of the frame's vectors.
    """

    coordinates: Array
    remainders: Array
    frame: Array

    def distances(self, approximations: Array) -> Array:
        """From each snapshot's field to that of its approximation, in the frame's leading vectors."""
        ours = approximations @ self.frame[: approximations.shape[-1]]
        return np.hypot(row_norms(self.coordinates - ours), self.remainders)


@dataclass(frozen=True, eq=False)
class ProjectionByField(Projection):
    """A projection that has a view of each field, where there are several."""

    views: dict[str, FieldView]


def project_by_field(
    snapshots: Snapshots, frame: Rows, executor: Executor = INLINE
) -> ProjectionByField:
    """As `project`, with one more pass if the states have several fields."""
    snapshots, views = sliced_like(snapshots, frame, executor), {}
    whole = project(snapshots, frame, executor)
    if snapshots.product.by_field and snapshots.slicing:
        views = _views_by_slices(snapshots, frame, executor)
    elif snapshots.product.by_field:
        views = _views(snapshots, np.asarray(frame), executor)
    return ProjectionByField(frame, whole.coordinates, whole.remainders, views)


def field_norms(snapshots: Snapshots, executor: Executor) -> Array:
    """A row for each snapshot, and a column for each of its several fields."""
    product = snapshots.product
    if snapshots.slicing is None:
        return each_block(snapshots, product.field_norms, executor)
    parts = [snapshots.of_field(each, own) for each, own in product.by_field]
    norms = [project(part, np.empty((0, part.dim)), executor).remainders for part in parts]
    return np.column_stack(norms)


def _views(snapshots: Snapshots, frame: Array, executor: Executor) -> dict[str, FieldView]:
    product, views = snapshots.product, {}
    bases = [span(own, frame[:, each.entries]) for each, own in product.by_field]
    table = each_block(snapshots, _ProjectFields(product, bases), executor)
    parts = np.hsplit(table, np.cumsum([len(basis) + 1 for basis in bases])[:-1])
    for (each, own), basis, part in zip(product.by_field, bases, parts, strict=True):
        in_basis = own.inner(frame[:, each.entries], basis)
        views[each.name] = FieldView(part[:, :-1], part[:, -1], in_basis)
    return views


def _views_by_slices(snapshots: Snapshots, frame: Rows, executor: Executor) -> dict[str, FieldView]:
    vectors, views = on_slices(frame, slicing_of(snapshots, executor)), {}
    for each, own in snapshots.product.by_field:
        part = vectors.entries(each.entries)
        basis = span(own, part)
        seen = project(snapshots.of_field(each, own), basis, executor)
        views[each.name] = FieldView(seen.coordinates, seen.remainders, own.inner(part, basis))
    return views


@dataclass(frozen=True, eq=False)
class _ProjectFields:
    product: InnerProduct
    bases: list[Array]

    def __call__(self, states: Array) -> Array:
        columns = []
        for (each, own), basis in zip(self.product.by_field, self.bases, strict=True):
            values = states[:, each.entries]
            coordinates = own.inner(values, basis)
            columns += [coordinates, own.norms(values - coordinates @ basis)]
        return np.column_stack(columns)
